//! What Strongroom's daemons share: a database, sockets, limits and logging.

mod connections;
pub mod database;
mod doors;
mod enclosure;
mod http;
mod loopback;
mod monitor;
mod renewal;
mod serve;
pub mod setup;
mod startup;
mod throttle;
mod web;

pub use doors::{Daemon, Doors};
pub use enclosure::Enclosure;
pub use http::{Bearer, Body, Json, Path, Peer, Query, Refusal, Reply, Unrecorded, blocking, blocking_here};
pub use monitor::Figure;
pub use serve::termination;
pub use startup::{ServiceFolder, start_logging};
pub use throttle::{Noise, Throttle, Turns};
pub use web::{WebListener, WebSettings};
