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
pub mod loopback;
mod monitor;
mod pace;
mod renewal;
pub mod setup;
mod startup;
mod throttle;
mod unix_socket;
mod web;

pub use daemon::{Daemon, Figure, Monitored};
pub use descriptor_passing::DescriptorSlot;
pub use handler::{ErasedHandler, erased};
pub use http::{
    Bearer, Body, Json, Path, Peer, Query, Refusal, Reply, Unrecorded, blocking, blocking_here,
    blocking_unboxed,
};
pub use lifecycle::{Running, Shutdown, termination};
pub use listeners::Listeners;
pub use monitor::monitoring;
pub use pace::Pace;
pub use renewal::renewing_tls;
pub use startup::{ServiceFolder, check_owner, claim_folder, start_logging};
pub use throttle::{Noise, Throttle, Turns};
pub use web::{WebListener, WebSettings, peer_at, tune};
