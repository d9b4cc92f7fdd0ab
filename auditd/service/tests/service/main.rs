//! The real program, on a real socket in a temporary folder.

#![cfg(test)]

mod auditors;
mod fixture;
mod intake;
mod lifecycle;
mod queries;
mod tampering;
