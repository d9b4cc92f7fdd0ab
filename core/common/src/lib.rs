//! Errors, ids, names and file handling shared by every Strongroom program.

pub mod ballast;
pub mod bell;
pub mod config;
pub mod date;
mod failure;
pub mod files;
mod ids;
pub mod manual;
mod names;
pub mod passphrase;
pub mod process;
pub mod question;
mod remark;
pub mod size;
pub mod socket;
pub mod spelling;
pub mod text;
mod time;
pub mod versioned;

pub use failure::{Context, Failure, FailureKind, Result};
pub use ids::{Hash, RandomId, SiteId, Token, VaultId, fill_random};
pub use names::{
    AccountName, FullVaultName, GroupName, LevelName, ProfileName, ProjectName, RequirementName,
    SnapshotName, TeamName, VaultName, VaultRef,
};
pub use remark::Remark;
pub use time::{Timestamp, parse_span};
