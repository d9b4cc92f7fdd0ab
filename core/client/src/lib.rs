//! A user's home folder, and their connection to the main service.

mod changes;
mod connection;
mod deposit;
pub mod escrow;
mod home;
mod invitation;
mod listing;
mod login;
mod profile;

pub use connection::Client;
pub use home::Home;
pub use invitation::{Invitation, Invited};
pub use profile::Profile;
pub use strongroom_transport::{Call, Method};
