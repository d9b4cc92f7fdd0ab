//! Audit events, and how they reach the audit service.

mod alert;
pub mod auditor;
mod backlog;
mod batch;
mod chain;
mod checkpoint;
mod delivery;
mod event;
mod evidence;
mod export;
mod filter;
mod later_changes;
mod link;
mod newest_commit;
mod orders;
mod pass;
mod record;
pub mod report;
pub mod when;
mod witness;

pub use alert::{Acknowledgement, Alert, Severity};
pub use backlog::Backlog;
pub use batch::{Batch, BatchHeader, MAX_BATCH_EVENTS, SealedBatch, Sender, SenderGrant, events_hash};
pub use chain::{Chain, Columns};
pub use checkpoint::{Checkpoint, Extension, ExtensionQuery};
pub use delivery::{Delivery, Intake, MAX_DELIVERY_BATCHES, MAX_DELIVERY_BYTES, Receipt, Verdict};
pub use event::{Action, Event, MAX_EVENT_BYTES, MAX_LONG_DETAIL_BYTES, Outcome};
pub use evidence::{Evidence, Exhibit};
pub use export::ExportFormat;
pub use filter::Filter;
pub use later_changes::{AskLaterChanges, ChangesQuestion, LaterChanges};
pub use link::{AuditorLink, Enclosed, Request, decrypt_message, encrypt_message};
pub use newest_commit::{
    CommitAnswer, CommitQuestion, CommitRequest, RecordedCommit, RecordedMemberList, Witnesses,
};
pub use orders::{Cancellation, OrderAnswer, OrderQuestion};
pub use pass::holder_of_pass;
pub use record::{Origin, Record};
pub use witness::{Sighting, Witness};

/// Where the audit service listens unless its config says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/strongroom-audit/audit.sock";

/// How much may wait in a sender for the audit service, unless its config says otherwise: 64 MiB.
pub const DEFAULT_BACKLOG_KIB: std::num::NonZeroU32 = std::num::NonZeroU32::new(64 << 10).unwrap();
