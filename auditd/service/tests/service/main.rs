//! The real program, on a real socket in a temporary folder.

#![cfg(test)]

mod alerts;
mod auditors;
mod fixture;
mod intake;
mod lifecycle;
mod proofs;
mod queries;
mod reports;
mod tampering;
mod web;
