//! The programs together, on a kernel mount. One binary, since each more would cost a link.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod access;
mod accounts;
mod applications;
mod audit;
mod audit_outage;
mod boundaries;
mod files;
mod mounting;
mod orders;
mod secrecy;
mod trial_site;
