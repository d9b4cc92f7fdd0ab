//! Health and metrics.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde_json::json;
use strongroom_common::{FailureKind, RandomId, Result, Timestamp};
use strongroom_keys::Signed;
use strongroom_transport::Pulse;

use crate::daemon::{AnyDaemon, Figure, Monitored};
use crate::{Json, Path, Peer, Reply, Throttle, Turns, blocking};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Of all the process's sockets.
pub(crate) static TRAFFIC: LazyLock<Traffic> = LazyLock::new(Traffic::default);

#[derive(Default)]
pub(crate) struct Traffic {
    responses: Family<[(&'static str, u16); 1], Counter>,
    pub(crate) connections: Gauge,
    pub(crate) refused: Counter,
}

impl Traffic {
    pub(crate) fn count(&self, response: Response) -> Response {
        self.responses.get_or_create(&[("status", response.status().as_u16())]).inc();
        response
    }
}

/// Anyone may ask, so all of them together get one thread.
struct Watched<D: ?Sized = dyn Monitored> {
    daemon: Arc<D>,
    rate: Throttle<Peer>,
    turn: Turns<()>,
}

impl<D: Monitored + ?Sized + 'static> Watched<D> {
    fn new(daemon: Arc<D>) -> Arc<Self> {
        Arc::new(Self { daemon, rate: Throttle::new("health checks", 1200, 600), turn: Turns::new(1) })
    }

    async fn look<T: Send + 'static>(
        &self,
        peer: Peer,
        work: impl FnOnce(&D, Vec<String>) -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        self.rate.admit(&peer)?;
        let (daemon, turn) = (self.daemon.clone(), self.turn.wait(()).await);
        blocking(move || {
            let _turn = turn;
            work(&*daemon, daemon.problems().unwrap_or_else(|failure| vec![failure.to_string()]))
        })
        .await
    }
}

/// For the service's own clients.
pub(crate) fn pulse(daemon: Arc<dyn AnyDaemon>) -> Router {
    let answer = async |State(watched): State<Arc<Watched<dyn AnyDaemon>>>,
                        peer: Peer,
                        Path(nonce): Path<RandomId>| {
        let sign = move |daemon: &(dyn AnyDaemon + 'static), problems: Vec<String>| {
            let (site, identity) = daemon.credentials();
            let pulse = Pulse { nonce, time: Timestamp::now(), healthy: problems.is_empty() };
            Signed::sign(&pulse, site.id(), &identity.signing).map(Json)
        };
        watched.look(peer, sign).await
    };
    Router::new().route(Pulse::ROUTE, get(answer)).with_state(Watched::new(daemon))
}

/// `/health` and `/metrics`, for the operator.
pub fn monitoring(daemon: Arc<dyn Monitored>) -> Router {
    Router::new()
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .with_state(Watched::new(daemon))
}

async fn health(State(watched): State<Arc<Watched>>, peer: Peer) -> Reply<Response> {
    let problems = watched.look(peer, |_, problems| Ok(problems)).await?;
    let status = if problems.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let body = json!({ "service": watched.daemon.name(), "version": VERSION, "healthy": problems.is_empty(), "problems": problems });
    Ok((status, Json(body)).into_response())
}

async fn metrics(State(watched): State<Arc<Watched>>, peer: Peer) -> Reply<Response> {
    let text = watched.look(peer, |daemon, problems| encode(daemon, &problems)).await?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response())
}

fn encode(daemon: &dyn Monitored, problems: &[String]) -> Result<String> {
    let label = ("service".into(), daemon.name().into());
    let mut registry = Registry::with_prefix_and_labels("strongroom", std::iter::once(label));
    registry.register("responses", "Requests answered, by HTTP status", TRAFFIC.responses.clone());
    registry.register("connections", "Open connections", TRAFFIC.connections.clone());
    registry.register(
        "connections_refused",
        "Connections closed for being over a limit",
        TRAFFIC.refused.clone(),
    );
    let problems = Figure("problems", "Problems that /health lists", problems.len() as u64);
    for Figure(name, help, value) in std::iter::once(problems).chain(daemon.figures()?) {
        registry.register(name, help, ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)));
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .map_err(|error| FailureKind::Failed.because(format!("cannot write the metrics: {error}")))?;
    Ok(text)
}
