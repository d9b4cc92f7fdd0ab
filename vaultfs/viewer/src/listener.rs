//! A port on loopback that takes connections from this Unix user alone, and knows whether any is in use.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::{Context, Result, fill_random};
use strongroom_daemon::loopback;
use tokio::net::{TcpListener, TcpStream};

/// Below the ports that the kernel gives to apps, so that nothing which a guest's page leaves in the browser, such as
/// a service worker, ever meets an app on the same origin.
pub(crate) const PAGE_PORTS: Range<u16> = 20_000..26_000;
/// Apart from those too.
pub(crate) const FORWARDED_PORTS: Range<u16> = 26_000..32_000;
const TRIES: usize = 50;

pub(crate) fn bind(ports: Range<u16>) -> Result<std::net::TcpListener> {
    let any = || {
        let mut bytes = [0; 2];
        fill_random(&mut bytes);
        std::net::TcpListener::bind((
            Ipv4Addr::LOCALHOST,
            ports.start + u16::from_ne_bytes(bytes) % (ports.end - ports.start),
        ))
    };
    let socket = (1..TRIES).find_map(|_| any().ok()).map_or_else(any, Ok);
    let socket = socket.and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
    socket.context(|| format!("cannot listen on port {} of this computer", ports.start))
}

pub(crate) fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub(crate) struct OwnListener(pub(crate) TcpListener);

impl axum::serve::Listener for OwnListener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            let (stream, from) = axum::serve::Listener::accept(&mut self.0).await;
            let Ok(to) = stream.local_addr() else { continue };
            let owner = tokio::task::spawn_blocking(move || loopback::owner(from, to)).await;
            if owner.is_ok_and(|owner| owner == Some(own_uid())) && stream.set_nodelay(true).is_ok() {
                return (stream, from);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// Each open stream holds an [`InUse`].
#[derive(Clone)]
pub(crate) struct Usage(Arc<Mutex<(usize, Instant)>>);

pub(crate) struct InUse(Usage);

impl Usage {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new((0, Instant::now()))))
    }

    pub(crate) fn begin(&self) -> InUse {
        self.0.lock().0 += 1;
        InUse(self.clone())
    }

    pub(crate) fn idle_for(&self) -> Duration {
        let (open, last_closed) = *self.0.lock();
        if open > 0 { Duration::ZERO } else { last_closed.elapsed() }
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let mut usage = self.0.0.lock();
        *usage = (usage.0 - 1, Instant::now());
    }
}
