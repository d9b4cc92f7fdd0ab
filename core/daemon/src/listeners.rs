//! Every way in to a daemon: its socket, TLS for other hosts, and the port for monitoring.

use std::marker::PhantomData;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use axum::Router;
use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{FutureExt, TryFutureExt};
use strongroom_common::{FailureKind, Result};
use strongroom_transport::certificate;

use crate::admission::Allowance;
use crate::daemon::{AnyDaemon, Daemon};
use crate::renewal::renewing_tls;
use crate::unix_socket::Listener;
use crate::{Refusal, WebListener, WebSettings, monitor};

/// For each account on a host, and again for all there who have not been recognised.
const FOR_HOSTS: Allowance = Allowance {
    connections: 1024,
    connections_of_all: 16 << 10,
    openings_per_second: 500,
    requests_per_second: 50_000,
    buffer_bytes: 64 << 10,
    tells_local_users_apart: false,
};

/// A daemon's bound sockets.
pub struct Listeners<D>(Bound, PhantomData<D>);

impl<D: Daemon> Listeners<D> {
    /// Binds them all, the Unix socket last, so that it is there only if the others are.
    pub fn open(
        daemon: Arc<D>,
        socket: &Path,
        network: Option<SocketAddr>,
        monitor: Option<&WebSettings>,
    ) -> Result<Self> {
        Bound::open(daemon, socket, network, monitor).map(|bound| Self(bound, PhantomData))
    }

    /// Where other hosts connect, with the port that the system chose if it was 0.
    pub fn network_url(&self) -> Result<Option<String>> {
        self.0.network.as_ref().map(WebListener::url).transpose()
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub async fn serve(self, routes: Router, stop: impl Future<Output = ()> + Send) -> Result<()> {
        self.0.serve(routes, stop.boxed()).await
    }
}

struct Bound {
    daemon: Arc<dyn AnyDaemon>,
    socket: Listener,
    network: Option<WebListener>,
    monitor: Option<WebListener>,
}

impl Bound {
    fn open(
        daemon: Arc<dyn AnyDaemon>,
        socket: &Path,
        network: Option<SocketAddr>,
        monitor: Option<&WebSettings>,
    ) -> Result<Self> {
        let secure = |address| -> Result<_> {
            let (issuer, recogniser) = (daemon.clone(), daemon.clone());
            let issue = move |now| {
                let (site, identity) = issuer.credentials();
                certificate::issue(site, issuer.service(), &identity.signing, now)
            };
            let tls = renewing_tls(issue)?;
            let mut listener = WebListener::bind(address, Some(tls), &FOR_HOSTS)?;
            listener.recognise = Some(Arc::new(move |token| recogniser.recognise(token)));
            Ok(listener)
        };
        let (network, monitor) =
            (network.map(secure).transpose()?, monitor.map(WebSettings::bind).transpose()?);
        Ok(Self { socket: Listener::bind(socket)?, daemon, network, monitor })
    }

    /// It is boxed because an `async fn` would be compiled again in each crate that awaits it.
    fn serve(self, routes: Router, stop: BoxFuture<'_, ()>) -> BoxFuture<'_, Result<()>> {
        let no_route = async || Refusal::from(FailureKind::Invalid.because("this release has no such route"));
        let routes = routes.merge(monitor::pulse(self.daemon.clone()));
        let routes = routes.fallback(no_route).method_not_allowed_fallback(no_route);
        let stop = stop.shared();
        let mut all = vec![self.socket.serve(routes.clone(), stop.clone().boxed()).boxed()];
        all.extend(self.network.map(|network| network.serve_boxed(routes, stop.clone().boxed())));
        all.extend(self.monitor.map(|port| port.serve_boxed(monitor::monitoring(self.daemon), stop.boxed())));
        try_join_all(all).map_ok(drop).boxed()
    }
}
