//! Audit events, and how they reach the audit service.

mod auditor;
mod backlog;
mod batch;
mod delivery;
mod event;
mod newest_commit;
mod record;

pub use auditor::{
    AuditorLink, Enclosed, Enroll, Login, Logout, Page, ReadPage, Request, Session, StartQuery,
    decrypt_message, encrypt_message,
};
pub use backlog::Backlog;
pub use batch::{Batch, BatchHeader, MAX_BATCH_EVENTS, SealedBatch, Sender, SenderGrant, events_hash};
pub use delivery::{Delivery, Intake, MAX_DELIVERY_BATCHES, MAX_DELIVERY_BYTES, Receipt, Verdict};
pub use event::{Action, Event, MAX_EVENT_BYTES, MAX_LONG_DETAIL_BYTES, Outcome};
pub use newest_commit::{CommitAnswer, CommitQuestion, CommitRequest, RecordedCommit};
pub use record::{Filter, Origin, Record};

/// Where the audit service listens unless its config says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/strongroom-audit/audit.sock";

/// How much may wait in a sender for the audit service, unless its config says otherwise: 64 MiB.
pub const DEFAULT_BACKLOG_KIB: std::num::NonZeroU32 = std::num::NonZeroU32::new(64 << 10).unwrap();
