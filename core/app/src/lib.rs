//! What the three apps share. Each is served on loopback by the user's own program.
//!
//! An app is a [`Face`] of its audience's library. A page only reads. Whatever changes something runs
//! as a [`Task`], on a thread of its own, and so can be written as the command line's version is:
//!
//! ```text
//! let change = researcher.prepare_member_change(&group, request)?;
//! task.confirm("Remove Ada?", &show(change.proposal()), "Remove")?;
//! change.approve()?;
//! ```
//!
//! The browser shows the task's present step: a question, a prompt for a secret that the library has
//! asked for, or its progress.

pub mod ceremonies;
mod download;
mod face;
mod launch;
pub mod listing;
pub mod remedy;
mod server;
mod task;
pub mod tokens;

pub use download::Download;
pub use face::{Face, Request, Shown, no_such_page};
pub use launch::{Launch, has_desktop, open_browser};
pub use task::{Done, Step, Task, Tasks};
