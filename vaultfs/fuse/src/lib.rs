//! Serves a vault to the kernel.
//!
//! It only translates: the filesystem's logic is the engine's, and audit events and the cut-off are
//! [`strongroom_access`]'s. `docs/researchers/semantics.md` says how the result behaves.

mod ancestry;
mod caches;
mod caller;
mod convert;
mod handler;
mod listing;
mod pace;
mod reply;
mod session;
mod shown_names;
mod workers;

pub use caller::is_being_ended;
pub use session::{FILESYSTEM_TYPE, Kernel, MountOptions, Mounted};
