//! A user's home folder, and their connection to the main service.

mod changes;
mod connection;
mod deposit;
pub mod escrow;
mod home;
mod listing;
mod login;

pub use connection::Client;
pub use home::{Home, Profile, Sockets};
pub use listing::ListOptions;
pub use login::Credentials;
pub use strongroom_transport::{Call, Method};
