//! Errors, ids, names and file handling shared by every Strongroom program.

pub mod ballast;
pub mod bell;
pub mod config;
mod failure;
pub mod files;
mod ids;
mod names;
pub mod passphrase;
pub mod process;
pub mod socket;
pub mod text;
mod time;
pub mod versioned;

pub use failure::{Context, Failure, FailureKind, Result};
pub use ids::{Hash, RandomId, SiteId, Token, VaultId};
pub use names::{AccountName, SnapshotName, VaultName, VaultRef};
pub use time::{Timestamp, parse_span};
