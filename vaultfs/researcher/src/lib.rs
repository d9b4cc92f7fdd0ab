//! All that a researcher can do, short of mounting, for a command line or an app to show.
//!
//! The way in is [`Researcher`]. It takes the user's Strongroom folder, a
//! [`Dialogue`](strongroom_common::Dialogue) through which it gets secrets and gives notices and
//! progress, and a way to reach the user's mounts, which `strongroom-mount` provides.
//!
//! ```text
//! let researcher = Researcher::new(home, dialogue, Arc::new(NoMounts));
//! researcher.create_group(&"study".parse()?, None, None)?;
//!
//! let request = MemberRequest::Admit { account: "ada".parse()?, rights: Rights::FULL, words: None };
//! let change = researcher.prepare_member_change(&"study".parse()?, request)?;
//! show(change.proposal());
//! change.approve()?;
//!
//! let browser = researcher.browse(&"study".parse()?, false)?;
//! let entries = browser.files().read_directory(Ino::ROOT, 0, 100)?;
//! browser.close()?;
//! ```
//!
//! What a user would want to see before it is signed takes two steps. A `prepare_` method returns a
//! value that says what would be signed, and `approve` consumes that. Dropping it signs nothing.
//!
//! The crate never prints, prompts, exits or reads the environment. A failure that must not stop the
//! work is logged with `tracing`.

mod account;
mod backup;
mod browse;
mod check;
mod colleague;
mod declassify;
mod delegation;
pub mod doctor;
mod found;
mod group;
mod history;
mod kept;
mod mounts;
mod open_vault;
mod progress;
mod recover;
mod rekey;
mod remote;
mod report;
mod researcher;
mod share;
mod snapshot;
mod vault;
mod vm;
mod watch;

pub use account::{AccountStatus, PreparedRegistration, PreparedSecondFactor, Registered};
pub use browse::{
    Browser, Entry, FileReader, FolderPage, Matches, NewFile, USUAL_SCHEDULE, Upload, VaultPath, WhenTaken,
};
pub use check::{CheckReport, Repair, classify_loss, describe_loss};
pub use colleague::PinnedColleague;
pub use declassify::PreparedDeclassification;
pub use delegation::{DelegationFile, DelegationProposal, DelegationRequest, PreparedDelegation, Revoked};
pub use group::{MemberProposal, MemberRequest, PreparedMemberChange};
pub use kept::KeptChanges;
pub use mounts::{LocalMounts, NoMounts};
pub use recover::{AFTER_A_RESTORE, FinishedRecovery, PreparedRecovery, StartedRecovery};
pub use report::WaitingEvents;
pub use researcher::Researcher;
pub use share::{PreparedShare, ShareProposal};
pub use snapshot::{ListedSnapshot, Snapshots};
pub use vm::{PreparedVmChange, Vm, VmRequest, VmStream, VmVisit};

/// What a front end that serves a vault itself, as a mount does, is built from.
pub mod front_end {
    pub use crate::history::writers;
    pub use crate::kept::describe_merge;
    pub use crate::mounts::OpenWork;
    pub use crate::open_vault::{OpenVault, Purpose};
    pub use crate::researcher::Unlocked;
    pub use crate::snapshot::{SnapshotAnswer, SnapshotTask};
    pub use crate::watch::Watch;
}

/// Logs a failure that must not stop what is being done.
pub fn warn_of(outcome: strongroom_common::Result<()>) {
    if let Err(failure) = outcome {
        tracing::warn!("{}", strongroom_common::text::inert(&failure.to_string()));
    }
}
