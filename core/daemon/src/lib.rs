//! What Strongroom's daemons share: a database, a socket, limits and logging.

mod connections;
pub mod database;
mod enclosure;
mod http;
mod loopback;
mod serve;
mod startup;
mod throttle;
mod web;

pub use enclosure::Enclosure;
pub use http::{Bearer, Body, Json, Path, Peer, Query, Refusal, Reply, Unrecorded, blocking, blocking_here};
pub use serve::{Listener, termination};
pub use startup::{ServiceFolder, start_logging};
pub use throttle::{Noise, Throttle, Turns};
pub use web::WebListener;
