//! The service on a real socket in a temporary folder. It runs in this process, except where a test
//! needs a signal, the command line or an exit code.

#![cfg(test)]

mod alerts;
mod auditors;
mod console;
mod delegates;
mod fixture;
mod intake;
mod later_changes;
mod lifecycle;
mod proofs;
mod queries;
mod reports;
mod tampering;
mod web;

/// The program's own, so that the service allocates here as it does there.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
