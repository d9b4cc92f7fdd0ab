//! The words that every part of Strongroom shares: failures, ids, names, times and sizes.

pub mod bell;
pub mod date;
pub mod dialogue;
mod failure;
mod ids;
mod names;
mod reason;
mod remark;
pub mod size;
pub mod spelling;
pub mod text;
mod time;

pub use dialogue::Dialogue;
pub use failure::{Context, Failure, FailureKind, Result};
pub use ids::{Hash, RandomId, SiteId, Token, VaultId, fill_random};
pub use names::{
    AccountName, DelegateName, FullVaultName, FullVmName, GroupName, HostName, ImageName, LevelName,
    ProfileName, ProjectName, RequirementName, SizeName, SnapshotName, TeamName, VaultName, VaultRef, VmName,
    VmRef,
};
pub use reason::Reason;
pub use remark::Remark;
pub use time::{Timestamp, parse_span};
