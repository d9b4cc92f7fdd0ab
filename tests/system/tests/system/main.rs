//! The programs together, on a kernel mount. One binary, since each more would cost a link.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod access;
mod accounts;
mod applications;
mod audit;
mod audit_outage;
mod audit_proof;
mod backup;
mod boundaries;
mod bulk;
mod compaction;
mod conformance;
mod console;
mod crashes;
mod cut_off;
mod damage;
mod escrow;
mod files;
mod full_disk;
mod groups;
mod interruptions;
mod lending;
mod listings;
mod locking;
mod mounting;
mod orders;
mod quotas;
mod rescue;
mod rollback;
mod routes;
mod rules;
mod secrecy;
mod snapshots;
mod syslog;
mod system_calls;
mod tokens;
mod totp;
mod trial_site;
mod vaults;
mod why;
