//! Offers a running VM on this computer's loopback interface, to this Unix user alone.
//!
//! All that a guest sends is untrusted, so none of it is shown on an app's origin. A [`Portal`] has a port of its own,
//! with either the pages of the screen and the shell, or the bytes of one port in the guest.

mod assets;
mod forward;
mod listener;
mod pages;
mod portal;
mod sockets;

pub use pages::View;
pub use portal::Portal;
