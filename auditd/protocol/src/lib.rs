//! Audit events, and how they reach the audit service.

mod auditor;
mod batch;
mod delivery;
mod event;
mod record;

pub use auditor::{
    AuditorLink, Enclosed, Enroll, Login, Logout, Page, ReadPage, Request, Session, StartQuery,
    decrypt_message, encrypt_message,
};
pub use batch::{Batch, BatchHeader, MAX_BATCH_EVENTS, SealedBatch, Sender, SenderGrant, events_hash};
pub use delivery::{Delivery, Intake, MAX_DELIVERY_BATCHES, MAX_DELIVERY_BYTES, Receipt, Verdict};
pub use event::{Action, Event, MAX_EVENT_BYTES, Outcome};
pub use record::{Filter, Origin, Record};
