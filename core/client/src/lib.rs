//! A user's home folder, and their connection to the main service.

mod connection;
mod home;

pub use connection::Client;
pub use home::{Home, Profile};
pub use strongroom_transport::{Call, Method};
