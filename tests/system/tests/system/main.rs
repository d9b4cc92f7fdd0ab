//! The programs together, on a kernel mount. One binary, since each more would cost a link.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod access;
mod accounts;
mod applications;
mod audit;
mod audit_outage;
mod backup;
mod boundaries;
mod compaction;
mod conformance;
mod crashes;
mod damage;
mod files;
mod full_disk;
mod interruptions;
mod locking;
mod mounting;
mod orders;
mod rescue;
mod rollback;
mod secrecy;
mod snapshots;
mod system_calls;
mod trial_site;
