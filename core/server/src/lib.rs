//! The main service: accounts, rules and ciphertext.
//!
//! [`serve`] and [`start`] run it. The other functions are the operator's commands, each of which
//! works on the folder that [`service_folder`] names. None prints or prompts.

mod actions;
mod activity;
mod backup;
mod config;
mod credentials;
mod differences;
mod envelopes;
mod escrow;
mod folder;
mod health;
mod hosts;
mod listing;
mod lockout;
mod metering;
mod packs;
mod quotas;
mod recorder;
mod registry;
mod routes;
mod serve;
mod setup;
mod store_lock;
mod stores;
mod waker;
mod watch;

pub use backup::restore::{RestoreNotice, RestoreOptions, Restored, restore};
pub use backup::review::waive_review;
pub use backup::take::{Backup, Tally, back_up};
pub use config::{Settings, USUAL_LISTEN, USUAL_MONITOR};
pub use folder::service_folder;
pub use lockout::deactivate_only_super_admin;
pub use packs::{check_packs, move_packs};
pub use serve::{serve, start};
pub use setup::{init, likely_audit_socket};
