//! A VM host: it runs the VMs that the main service places on it, and lets their users in.
//!
//! `reporter` fetches the orders, and `host` keeps a `run` for each. A run has a `machine`, which is its processes,
//! and a seat for each user who has come in by `entry`.

mod accounts;
mod config;
mod entry;
mod folder;
mod health;
mod host;
pub mod image;
mod machine;
mod reporter;
mod run;
mod service;
#[cfg(test)]
mod testing;
mod tools;

pub use config::{Accelerator, FirstSettings, Offer, USUAL_IDLE_AFTER, USUAL_LISTEN, USUAL_MONITOR};
pub use folder::{Folder, PACKAGED_FOLDER};
pub use service::serve;
pub use tools::Tools;
