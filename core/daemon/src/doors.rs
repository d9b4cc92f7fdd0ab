//! Every way in to a daemon: its socket, TLS for other hosts, and the port for monitoring.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use futures_util::FutureExt;
use sd_notify::NotifyState;
use strongroom_common::{FailureKind, Result};
use strongroom_keys::{Identity, Service, Site};
use strongroom_transport::certificate;

use crate::connections::Allowance;
use crate::renewal::Renewal;
use crate::serve::Listener;
use crate::{Figure, Refusal, WebListener, WebSettings, monitor};

/// One host may have many users, each with several mounts.
const FOR_HOSTS: Allowance = Allowance {
    connections: 1024,
    connections_of_all: 16 << 10,
    openings_per_second: 500,
    requests_per_second: 50_000,
    buffer_bytes: 64 << 10,
    tells_local_users_apart: false,
};

/// A running service.
pub trait Daemon: Send + Sync + 'static {
    /// Which it is.
    const SERVICE: Service;

    /// Its site and its keys.
    fn credentials(&self) -> (&Site, &Identity);

    /// What its operator should see to now. None names a user, a vault or a file.
    fn problems(&self) -> Result<Vec<String>>;

    /// Its own metrics.
    fn figures(&self) -> Result<Vec<Figure>>;
}

/// A daemon's bound sockets.
pub struct Doors<D> {
    daemon: Arc<D>,
    socket: Listener,
    network: Option<WebListener>,
    monitor: Option<WebListener>,
}

impl<D: Daemon> Doors<D> {
    /// Binds them all, the Unix socket last, so that it is there only if the others are.
    pub fn open(
        daemon: Arc<D>,
        socket: &Path,
        network: Option<SocketAddr>,
        monitor: Option<&WebSettings>,
    ) -> Result<Self> {
        let secure = |address| {
            let daemon = daemon.clone();
            let issue = move |now| {
                let (site, identity) = daemon.credentials();
                certificate::issue(site, D::SERVICE, &identity.signing, now)
            };
            WebListener::bind(
                address,
                Some(Renewal::new(issue, SystemTime::now())?.into_config()?),
                &FOR_HOSTS,
            )
        };
        let (network, monitor) =
            (network.map(secure).transpose()?, monitor.map(WebSettings::bind).transpose()?);
        Ok(Self { socket: Listener::bind(socket)?, daemon, network, monitor })
    }

    /// Where other hosts connect, with the port that the system chose if it was 0.
    pub fn network_url(&self) -> Result<Option<String>> {
        self.network.as_ref().map(WebListener::url).transpose()
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub async fn serve(self, routes: Router, stop: impl Future<Output = ()>) -> Result<()> {
        let no_route = async || Refusal::from(FailureKind::Invalid.because("this release has no such route"));
        let routes = routes.merge(monitor::pulse(self.daemon.clone()));
        let routes = routes.fallback(no_route).method_not_allowed_fallback(no_route);
        let stop = stop.map(|()| tell_systemd(NotifyState::Stopping)).shared();
        tell_systemd(NotifyState::Ready);
        let serve = |listener: Option<WebListener>, routes, stop| async move {
            match listener {
                Some(listener) => listener.serve(routes, stop).await,
                None => Ok(()),
            }
        };
        tokio::try_join!(
            self.socket.serve(routes.clone(), stop.clone()),
            serve(self.network, routes, stop.clone()),
            serve(self.monitor, monitor::routes(self.daemon), stop),
        )
        .map(drop)
    }
}

fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
