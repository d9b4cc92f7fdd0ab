//! The engine on the real store, with nothing mounted.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod against_a_model;
mod apart;
mod bad_sectors;
mod delegates;
mod false_rows;
mod fixture;
mod fragile_disk;
mod groups;
mod hindrances;
mod history;
mod lost_journal;
mod model;
mod operation;
mod power_loss;
mod readers;
mod repair;
mod salvage;
mod service;
mod tampering;
mod the_lock;
mod upkeep;
