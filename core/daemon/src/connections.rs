//! Serves HTTP on any kind of socket, with limits that keep one peer from starving the others.

use std::convert::Infallible;
use std::io;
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
use strongroom_common::FailureKind;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use crate::monitor::TRAFFIC;
use crate::{Enclosure, Peer, Refusal, Throttle, Turns};

const DEFAULT_BODY_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 32;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// What one peer may use.
pub(crate) struct Allowance {
    pub(crate) connections: usize,
    pub(crate) connections_of_all: usize,
    /// Each costs a handshake.
    pub(crate) openings_per_second: u32,
    pub(crate) requests_per_second: u32,
    /// Of each connection. It bounds a request's line and headers.
    pub(crate) buffer_bytes: usize,
    /// Over TCP that takes a search of the kernel's tables, during which nobody else is accepted.
    pub(crate) tells_local_users_apart: bool,
}

/// Serves until `stop` completes, then lets requests in progress finish.
///
/// `accept` gives a peer and its handshake, which is awaited apart so that a slow one delays nobody.
pub(crate) async fn serve<Handshake, Stream>(
    accept: impl AsyncFn() -> io::Result<(Peer, Handshake)>,
    routes: Router,
    allowance: &Allowance,
    stop: impl Future<Output = ()>,
) where
    Handshake: Future<Output = io::Result<(Stream, Option<Enclosure>)>> + Send + 'static,
    Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let routes = TowerToHyperService::new(routes.layer(DefaultBodyLimit::max(DEFAULT_BODY_BYTES)));
    let per_second = allowance.requests_per_second;
    let rate = Arc::new(Throttle::new("requests", 60 * per_second, per_second));
    let openings =
        Throttle::new("connections", 60 * allowance.openings_per_second, allowance.openings_per_second);
    let (places, all_places) = (Turns::new(allowance.connections), Turns::new(allowance.connections_of_all));
    let mut protocol = http1::Builder::new();
    protocol.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    protocol.max_headers(MAX_HEADERS).max_buf_size(allowance.buffer_bytes);
    let connections = GracefulShutdown::new();
    let mut stop = std::pin::pin!(stop);
    loop {
        let accepted = tokio::select! {
            accepted = accept() => accepted,
            () = &mut stop => break,
        };
        let (peer, handshake) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let place = openings.admit(&peer).ok().and_then(|()| places.take(peer).zip(all_places.take(())));
        let Some(place) = place else {
            TRAFFIC.turned_away.inc();
            continue;
        };

        let (routes, rate) = (routes.clone(), rate.clone());
        let service = move |enclosure: Option<Enclosure>| {
            service_fn(move |mut request: hyper::Request<_>| {
                request.extensions_mut().insert(peer);
                request.extensions_mut().insert(enclosure.clone());
                let answer = rate.admit(&peer).map(|()| timeout(REQUEST_TIMEOUT, routes.call(request)));
                async move {
                    let failure = match answer {
                        Ok(answer) => match answer.await {
                            Ok(Ok(response)) => return Ok(TRAFFIC.count(response)),
                            Err(_) => FailureKind::Unavailable.because("the request took too long"),
                        },
                        Err(failure) => failure,
                    };
                    Ok::<_, Infallible>(TRAFFIC.count(Refusal::from(failure).into_response()))
                }
            })
        };
        let (protocol, watcher) = (protocol.clone(), connections.watcher());
        tokio::spawn(async move {
            TRAFFIC.connections.inc();
            // A client that hangs up or idles out is no fault of the service's.
            if let Ok(Ok((stream, enclosure))) = timeout(HANDSHAKE_TIMEOUT, handshake).await {
                let _ =
                    watcher.watch(protocol.serve_connection(TokioIo::new(stream), service(enclosure))).await;
            }
            TRAFFIC.connections.dec();
            drop(place);
        });
    }
    drop(accept);
    if timeout(SHUTDOWN_TIMEOUT, connections.shutdown()).await.is_err() {
        tracing::warn!("stopping with requests unfinished");
    }
}
