//! Reports the user's own actions straight to the audit service.

mod reporter;
mod spool;

pub(crate) use reporter::Reporter;
pub(crate) use spool::Spool;
