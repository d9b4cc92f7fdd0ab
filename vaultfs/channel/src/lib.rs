//! What passes between a user, a VM host and the agent in a guest.
//!
//! A user asks the host for an [`Opening`], and the connection then carries that alone. The host asks the same of the
//! agent, as [`agent`] describes, on one stream of the [`link`] between them.

pub mod agent;
mod frame;
mod guest;
pub mod link;
mod message;
mod opening;
mod pace;
pub mod relay;

pub use frame::{Frame, MAX_FRAME_BYTES};
pub use guest::Guest;
pub use message::{receive, send};
pub use opening::{Opening, TerminalSize};
