//! Blocking HTTP calls to a Strongroom service.

mod address;
pub mod certificate;
mod network;
mod pulse;
mod stream;
pub mod tls;
mod unix;

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_common::{Failure, FailureKind, Result, Token};
use strongroom_keys::{Service, Site};
use ureq::Agent;
pub use ureq::http::Method;
use ureq::http::Uri;
use ureq::unversioned::resolver::DefaultResolver;
use zeroize::Zeroizing;

pub use crate::address::Address;
pub use crate::pulse::Pulse;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);
/// On a network, a call gets more time while its bytes move at least this fast.
const SLOWEST_BYTES_PER_SECOND: u64 = 64 << 10;
/// What has been written may still be in the kernel.
const LONGEST_DRAIN: Duration = Duration::from_secs(10);
const MAX_JSON_BYTES: usize = 32 << 20;
const MAX_FAILURE_BYTES: usize = 16 << 10;

/// A service's address, and the open connections to it. Clones share them.
#[derive(Clone)]
pub struct Endpoint {
    agent: Agent,
    /// What a call's path is appended to. It may hold a secret.
    base: String,
    /// Where it is, for errors.
    place: String,
    service: String,
    is_site_network: bool,
}

impl Endpoint {
    /// One of `site`'s services. On the network it must prove that it holds its certified key.
    pub fn of(site: &Site, service: Service, address: &Address) -> Self {
        let config = Self::config()
            .max_idle_connections(16)
            .max_idle_connections_per_host(16)
            .input_buffer_size(256 << 10)
            .output_buffer_size(256 << 10)
            .build();
        let (agent, base) = match address {
            Address::Socket(path) => (
                Agent::with_parts(config, unix::SocketConnector(path.clone()), unix::NoResolver),
                "http://strongroom".to_owned(),
            ),
            Address::Network(place) => (
                Agent::with_parts(
                    config,
                    network::SiteConnector(site.clone(), service),
                    DefaultResolver::default(),
                ),
                format!("https://{place}"),
            ),
        };
        let is_site_network = matches!(address, Address::Network(_));
        Self { agent, base, place: address.to_string(), service: service.to_string(), is_site_network }
    }

    /// The service at `url`, which must use TLS unless it is on this host. See [`tls`] for `authorities`.
    pub fn web(service: &str, url: &str, authorities: Option<&Path>) -> Result<Self> {
        let parsed = secure_url(service, url)?;
        let host = parsed.host().unwrap_or_default();
        let config = match parsed.scheme_str() {
            Some("https") => Self::config().tls_config(tls::for_http(authorities)?),
            _ => Self::config(),
        };
        let place = parsed.port().map_or_else(|| host.to_owned(), |port| format!("{host}:{port}"));
        Ok(Self {
            agent: config.build().into(),
            base: url.to_owned(),
            place,
            service: service.to_owned(),
            is_site_network: false,
        })
    }

    fn config() -> ureq::config::ConfigBuilder<ureq::typestate::AgentScope> {
        Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            // Shorter than a daemon keeps an idle connection, so that none closes under a request.
            .max_idle_age(Duration::from_secs(15))
    }

    /// Starts a request. `path` may carry a query, and must already be URL-safe.
    pub fn call(&self, method: Method, path: &str) -> Call<'_> {
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.base));
        Call { endpoint: self, request, body: Body::None, timeout: DEFAULT_TIMEOUT }
    }

    fn unavailable(&self, cause: impl std::fmt::Display) -> Failure {
        FailureKind::Unavailable
            .because(format!("{} does not answer at {}: {cause}", self.service, self.place))
    }
}

fn secure_url(service: &str, url: &str) -> Result<Uri> {
    let refuse = |why: &str| FailureKind::Invalid.because(format!("the address of {service} {why}"));
    let parsed: Uri = url.parse().map_err(|_| refuse("is not a URL"))?;
    match parsed.scheme_str() {
        Some("https") => Ok(parsed),
        Some("http") if parsed.host().is_some_and(is_this_host) => Ok(parsed),
        _ => Err(refuse("must start with https://, unless it is on this host")),
    }
}

/// Whether the URL of `service` is on this host. Any other must use TLS.
pub fn is_local_url(service: &str, url: &str) -> Result<bool> {
    Ok(secure_url(service, url)?.host().is_some_and(is_this_host))
}

/// Whether a URL's host is the loopback interface.
pub fn is_this_host(host: &str) -> bool {
    let address = host.trim_start_matches('[').trim_end_matches(']').parse::<std::net::IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}

/// A request being put together.
#[must_use]
pub struct Call<'a> {
    endpoint: &'a Endpoint,
    request: ureq::http::request::Builder,
    body: Body<'a>,
    timeout: Duration,
}

enum Body<'a> {
    None,
    Bytes(&'a [u8]),
    Json(serde_json::Result<Zeroizing<Vec<u8>>>),
}

impl<'a> Call<'a> {
    /// Shows a session's token.
    pub fn bearer(mut self, token: &Token) -> Self {
        self.request = self.request.header("authorization", format!("Bearer {}", token.expose()));
        self
    }

    /// Sends `body` as JSON.
    pub fn json(mut self, body: &impl Serialize) -> Self {
        self.request = self.request.header("content-type", "application/json");
        Self { body: Body::Json(serde_json::to_vec(body).map(Zeroizing::new)), ..self }
    }

    /// Sends `body` as it is.
    pub fn bytes(self, body: &'a [u8]) -> Self {
        Self { body: Body::Bytes(body), ..self }
    }

    /// Gives up after `timeout` instead of 20 seconds. On a network, time in which bytes move does not count.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sends the request and ignores the body of a success.
    pub fn send(self) -> Result<()> {
        self.receive_bytes(MAX_JSON_BYTES).map(drop)
    }

    /// Sends the request and parses an answer of at most 32 MiB.
    pub fn receive_json<T: DeserializeOwned>(self) -> Result<T> {
        self.receive_json_up_to(MAX_JSON_BYTES)
    }

    /// Sends the request and parses an answer of at most `limit` bytes.
    pub fn receive_json_up_to<T: DeserializeOwned>(self, limit: usize) -> Result<T> {
        let service = &self.endpoint.service;
        serde_json::from_slice(&Zeroizing::new(self.receive_bytes(limit)?)).map_err(|error| {
            FailureKind::Failed.because(format!("{service} gave a malformed answer: {error}"))
        })
    }

    /// Like [`Call::receive_bytes`], with the file that came with the answer, if one did.
    pub fn receive_with_file(self, limit: usize) -> Result<(Vec<u8>, Option<std::fs::File>)> {
        unix::ENCLOSED.take();
        let (answer, file) = (self.receive_bytes(limit), unix::ENCLOSED.take());
        Ok((answer?, file.map(Into::into)))
    }

    /// Sends the request and returns an answer of at most `limit` bytes.
    pub fn receive_bytes(self, limit: usize) -> Result<Vec<u8>> {
        let endpoint = self.endpoint;
        let malformed = |cause: &dyn std::fmt::Display| {
            FailureKind::Invalid.because(format!("cannot form a request to {}: {cause}", endpoint.service))
        };
        let body = match &self.body {
            Body::None => &[][..],
            Body::Bytes(bytes) => bytes,
            Body::Json(json) => json.as_ref().map_err(|error| malformed(error))?,
        };
        let request = self.request.body(body).map_err(|error| malformed(&error))?;
        let mut deadline = self.timeout;
        if endpoint.is_site_network {
            let time_for = |bytes: usize| Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND);
            network::LONGEST_SILENCE.set(self.timeout + time_for(body.len()).min(LONGEST_DRAIN));
            deadline += time_for(body.len().saturating_add(limit));
        }
        let request = endpoint.agent.configure_request(request).timeout_global(Some(deadline)).build();
        let response = endpoint.agent.run(request).map_err(|error| match error {
            ureq::Error::Io(cause) => endpoint.unavailable(cause),
            ureq::Error::Timeout(_) => endpoint.unavailable(format!("nothing came in {:?}", self.timeout)),
            other => endpoint.unavailable(other),
        })?;

        let status = response.status();
        let limit = if status.is_success() { limit } else { MAX_FAILURE_BYTES };
        let announced = response.body().content_length().and_then(|length| usize::try_from(length).ok());
        let mut answer = Vec::with_capacity(announced.unwrap_or(0).min(limit));
        let mut reader = response.into_body().into_reader().take(limit as u64 + 1);
        reader.read_to_end(&mut answer).map_err(|error| endpoint.unavailable(error))?;
        if !status.is_success() {
            return Err(serde_json::from_slice(&answer).unwrap_or_else(|_| {
                FailureKind::Failed.because(format!("{} answered with status {status}", endpoint.service))
            }));
        }
        if answer.len() > limit {
            let message = format!("{} answered with more than the limit of {limit} bytes", endpoint.service);
            return Err(FailureKind::Failed.because(message));
        }
        Ok(answer)
    }
}
