//! What Strongroom's daemons share: a database, sockets, limits and logging.

mod admission;
mod connections;
mod daemon;
pub mod database;
mod descriptor_passing;
mod handler;
mod http;
mod lifecycle;
mod listeners;
mod local_disk;
mod loopback;
mod monitor;
mod pace;
mod renewal;
pub mod setup;
mod startup;
mod throttle;
mod unix_socket;
mod web;

pub use daemon::{Daemon, Figure};
pub use descriptor_passing::DescriptorSlot;
pub use handler::{ErasedHandler, erased};
pub use http::{
    Bearer, Body, Json, Path, Peer, Query, Refusal, Reply, Unrecorded, blocking, blocking_here,
    blocking_unboxed,
};
pub use lifecycle::{Running, Shutdown, termination};
pub use listeners::Listeners;
pub use pace::Pace;
pub use startup::{ServiceFolder, start_logging};
pub use throttle::{Noise, Throttle, Turns};
pub use web::{WebListener, WebSettings};
