//! Reports the user's own actions straight to the audit service.

mod courier;
mod reporter;
mod spool;

pub(crate) use reporter::Reporter;
use spool::Spool;
pub use spool::WaitingEvents;
