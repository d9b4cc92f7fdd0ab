//! Serves HTTP on any kind of socket, with limits that keep one peer from starving the others.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use strongroom_common::FailureKind;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use crate::admission::{Admission, Allowance, Place, Recognise};
use crate::monitor::TRAFFIC;
use crate::{Bearer, DescriptorSlot, Peer, Refusal};

const DEFAULT_BODY_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 32;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection of any kind. One type for them all has the HTTP server compiled once.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// What makes a connection ready for HTTP. It is awaited apart, so that a slow one delays nobody.
pub(crate) type Handshake = BoxFuture<'static, io::Result<(Box<dyn Stream>, Option<DescriptorSlot>)>>;

/// A listening socket of any kind.
pub(crate) trait Accept: Send + Sync {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Peer, Handshake)>>;
}

/// Serves until `stop` completes, then lets requests in progress finish.
pub(crate) async fn serve(
    socket: Box<dyn Accept>,
    routes: Router,
    allowance: &Allowance,
    recognise: Option<Recognise>,
    mut stop: BoxFuture<'_, ()>,
) {
    let routes = TowerToHyperService::new(routes.layer(DefaultBodyLimit::max(DEFAULT_BODY_BYTES)));
    let admission = Admission::new(allowance, recognise);
    let mut protocol = http1::Builder::new();
    protocol.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    protocol.max_headers(MAX_HEADERS).max_buf_size(allowance.buffer_bytes);
    let connections = GracefulShutdown::new();
    loop {
        let accepted = tokio::select! {
            accepted = socket.accept() => accepted,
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
        let Some(place) = admission.admit(peer) else {
            TRAFFIC.refused.inc();
            continue;
        };
        let (routes, protocol, watcher) = (routes.clone(), protocol.clone(), connections.watcher());
        tokio::spawn(async move {
            let Some(place) = place.await.map(Arc::new) else {
                TRAFFIC.refused.inc();
                return;
            };
            // A client that hangs up or idles out is no fault of the service's.
            let converse = async {
                let Ok(Ok((stream, descriptor))) = timeout(HANDSHAKE_TIMEOUT, handshake).await else {
                    return;
                };
                let place = place.clone();
                let service = service_fn(move |mut request: hyper::Request<Incoming>| {
                    request.extensions_mut().insert(descriptor.clone());
                    answer(routes.clone(), place.clone(), request)
                });
                let _ = watcher.watch(protocol.serve_connection(TokioIo::new(stream), service)).await;
            };
            TRAFFIC.connections.inc();
            tokio::select! {
                () = converse => {}
                () = place.evicted() => {
                    TRAFFIC.refused.inc();
                }
            }
            TRAFFIC.connections.dec();
        });
    }
    drop(socket);
    if timeout(SHUTDOWN_TIMEOUT, connections.shutdown()).await.is_err() {
        tracing::warn!("stopping with requests unfinished");
    }
}

async fn answer(
    routes: TowerToHyperService<Router>,
    place: Arc<Place>,
    mut request: hyper::Request<Incoming>,
) -> Result<Response, Infallible> {
    let peer = place.holder(|| Bearer::among(request.headers()).0);
    request.extensions_mut().insert(peer);
    let failure = match place.count_request(peer).await {
        Ok(()) => match timeout(REQUEST_TIMEOUT, routes.call(request)).await {
            Ok(Ok(response)) => return Ok(TRAFFIC.count(response)),
            Err(_) => FailureKind::Unavailable.because("the request took too long"),
        },
        Err(failure) => failure,
    };
    Ok(TRAFFIC.count(Refusal::from(failure).into_response()))
}
