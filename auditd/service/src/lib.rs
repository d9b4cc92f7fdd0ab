//! The audit service: a hash-chained log with its own key and its own accounts.
//!
//! [`serve`] runs it on the calling thread, and [`start`] in the background. [`invite`], [`back_up`]
//! and [`verify()`] work on its [`Folder`], whether or not it is running.

mod access;
mod actions;
mod alerts;
mod backpressure;
mod backup;
mod batch;
mod calendar;
mod concurrency;
mod config;
mod console;
mod evidence;
mod folder;
mod follower;
mod forwarders;
mod health;
mod index;
mod intake;
mod key_binding;
mod later_changes;
mod limits;
mod log;
mod newest_commit;
mod operator;
mod orders;
mod proofs;
mod query;
mod recorder;
mod report;
mod routes;
mod search;
mod service;
mod tuning;
mod verify;

pub use backup::{Backup, back_up};
pub use config::{Config, DEFAULT_CONSOLE, FirstSettings, USUAL_LISTEN, USUAL_MONITOR};
pub use folder::Folder;
pub use operator::{Verified, invite, verify};
pub use service::{serve, start};
pub use tuning::Tuning;
