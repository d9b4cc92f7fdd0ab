//! Audit events, and how they reach the audit service.

mod batch;
mod delivery;
mod event;

pub use batch::{Batch, BatchHeader, MAX_BATCH_EVENTS, SealedBatch, Sender, SenderGrant, events_hash};
pub use delivery::{Delivery, Intake, MAX_DELIVERY_BATCHES, MAX_DELIVERY_BYTES, Receipt, Verdict};
pub use event::{Action, Event, MAX_EVENT_BYTES, Outcome};
