//! Runs Strongroom's real programs for a test, in a trial site of the test's own.
//!
//! ```text
//! let trial = trial!();
//! fs::write(trial.vault().join("notes"), "first result").unwrap();
//! trial.run("researcher2", "strongroom-admin settings show").fails(DENIED, "for admins");
//! trial.await_record("--actor researcher1 --action file.create --path /notes");
//! ```
//!
//! Everything here panics when it fails. Nothing waits without a deadline, and no deadline is
//! short enough to measure speed.

mod app;
mod audit;
mod browser;
mod client;
mod command;
mod container;
mod data;
mod founded;
mod holder;
mod monitor;
mod mounts;
mod needs;
mod network;
mod process;
mod programs;
mod relay;
mod root;
mod s3;
mod seat;
mod store;
mod suites;
mod tokens;
mod trial;
mod vms;
mod wait;

pub use audit::Record;
pub use browser::Browser;
pub use command::{DENIED, FAILED, INTEGRITY, Outcome, Run, Running, UNAVAILABLE, USAGE, spawn};
pub use container::Container;
pub use data::{
    Seeded, assert_errno, assert_holds, assert_same_tree, conflict_copy, copy_over, files_holding, names_in,
    paths_under, save,
};
pub use holder::Holder;
pub use mounts::{assert_takes_no_file, is_mounted};
pub use needs::{machine_has, skip};
pub use network::{Host, Network};
pub use process::{Process, Signal};
pub use programs::{cargo, checkout, program, python, rescue_script};
pub use relay::{Relay, Weather};
pub use root::{as_root, can_be_root, mount_small_disk};
pub use s3::S3Server;
pub use seat::Seat;
pub use store::flip_byte;
pub use suites::Suite;
pub use tokens::{Mishap, Model, Tokens};
pub use trial::{AUDITD, MOUNT, SERVER, Trial};
pub use wait::{SOON, StopOnDrop, wait_for, wait_until};
