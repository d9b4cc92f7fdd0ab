//! What Strongroom's daemons share: a database, a socket, limits and logging.

pub mod database;
mod http;
mod serve;
mod startup;
mod throttle;

pub use http::{Bearer, Body, Json, Path, Peer, Query, Refusal, Reply, Unrecorded, blocking};
pub use serve::{Listener, termination};
pub use startup::{ServiceFolder, start_logging};
pub use throttle::{Noise, Throttle, Turns};
