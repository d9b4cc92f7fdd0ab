//! HTTP on a Unix socket, with limits that keep one Unix user from starving the others.

use std::collections::HashMap;
use std::convert::Infallible;
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::response::IntoResponse;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use strongroom_common::{Context, FailureKind, Result, socket, text};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;

use crate::{Peer, Refusal, Throttle};

const CONNECTIONS_PER_PEER: usize = 1024;
const REQUESTS_PER_PEER_PER_SECOND: u32 = 50_000;
const DEFAULT_BODY_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 32;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// A bound socket. Its file is removed when it is dropped.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Binds `path`, replacing a socket that a crash left behind.
    ///
    /// Every local user may connect, since every route checks its caller. The mode of the
    /// socket's folder can narrow that.
    pub fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            // `/run` is emptied at every boot.
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
                if socket::connect(path).is_ok() {
                    return Err(FailureKind::Conflict.because("another process listens there"));
                }
                fs::remove_file(path)?;
            }
            let listener = Self { socket: socket::bind(path)?, path: path.to_owned() };
            listener.socket.set_nonblocking(true)?;
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            Ok(listener)
        };
        bind().context(|| format!("cannot listen at {}", path.display()))
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub async fn serve(self, routes: Router, stop: impl Future<Output = ()>) -> Result<()> {
        let socket = tokio::net::UnixListener::from_std(self.socket.try_clone()?)?;
        tracing::info!("listening at {}", text::inert(&self.path.to_string_lossy()));
        let no_route = async || Refusal::from(FailureKind::Invalid.because("this release has no such route"));
        let routes = routes
            .fallback(no_route)
            .method_not_allowed_fallback(no_route)
            .layer(DefaultBodyLimit::max(DEFAULT_BODY_BYTES));
        let routes = TowerToHyperService::new(routes);
        let rate = Arc::new(Throttle::new(
            "requests",
            60 * REQUESTS_PER_PEER_PER_SECOND,
            REQUESTS_PER_PEER_PER_SECOND,
        ));
        let mut places: HashMap<Peer, Arc<Semaphore>> = HashMap::new();
        let connections = GracefulShutdown::new();
        let mut stop = std::pin::pin!(stop);
        loop {
            let accepted = tokio::select! {
                accepted = socket.accept() => accepted,
                () = &mut stop => break,
            };
            let (peer, stream) = match accepted.and_then(|(stream, _)| Ok((stream.peer_cred()?, stream))) {
                Ok((credentials, stream)) => (Peer(credentials.uid()), stream),
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let free = places.entry(peer).or_insert_with(|| Arc::new(Semaphore::new(CONNECTIONS_PER_PEER)));
            let Ok(place) = free.clone().try_acquire_owned() else { continue };

            let (routes, rate) = (routes.clone(), rate.clone());
            let service = service_fn(move |mut request: hyper::Request<_>| {
                request.extensions_mut().insert(peer);
                let answer =
                    rate.admit(&peer).map(|()| tokio::time::timeout(REQUEST_TIMEOUT, routes.call(request)));
                async move {
                    let failure = match answer {
                        Ok(answer) => match answer.await {
                            Ok(response) => return response,
                            Err(_) => FailureKind::Unavailable.because("the request took too long"),
                        },
                        Err(failure) => failure,
                    };
                    Ok::<_, Infallible>(Refusal::from(failure).into_response())
                }
            });
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE_TIMEOUT)
                .max_headers(MAX_HEADERS)
                .serve_connection(TokioIo::new(stream), service);
            let connection = connections.watch(connection);
            tokio::spawn(async move {
                // A client that hangs up or idles out is no fault of the service's.
                let _ = connection.await;
                drop(place);
            });
        }
        drop((socket, self));
        if tokio::time::timeout(SHUTDOWN_TIMEOUT, connections.shutdown()).await.is_err() {
            tracing::warn!("stopping with requests unfinished");
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A socket left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

/// A future that completes at SIGTERM or SIGINT. Call it inside the runtime, before binding.
pub fn termination() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
