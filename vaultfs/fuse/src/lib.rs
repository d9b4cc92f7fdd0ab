//! Serves a vault to the kernel, and reports what is done in it.
//!
//! It only translates: the filesystem's logic is the engine's. `docs/semantics.md` says how the
//! result behaves.

mod audit;
mod caches;
mod convert;
mod crew;
mod handler;
mod listing;
mod pace;
mod reply;
mod session;
mod usage;

pub use audit::{FILE_INTEGRITY, Recorder};
pub use session::{FILESYSTEM_TYPE, Kernel, MountOptions, Mounted};
