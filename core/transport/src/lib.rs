//! Blocking HTTP calls to a Strongroom service.

mod address;
mod call;
pub mod certificate;
mod network;
mod pulse;
mod stream;
pub mod tls;
mod unix;
mod url;

use std::path::Path;
use std::time::Duration;

use strongroom_common::{Failure, Reason, Result, Token};
use strongroom_keys::{Service, Site};
use ureq::Agent;
pub use ureq::http::Method;
use ureq::unversioned::resolver::DefaultResolver;

pub use crate::address::Address;
pub use crate::call::Call;
pub use crate::pulse::Pulse;
use crate::url::secure_url;
pub use crate::url::{is_local_url, is_this_host};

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
    bearer: Option<Token>,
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
        Self {
            agent,
            base,
            place: address.to_string(),
            service: service.to_string(),
            is_site_network,
            bearer: None,
        }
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
            bearer: None,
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

    /// The same, with `token` in every request.
    #[must_use]
    pub fn showing(&self, token: Token) -> Self {
        Self { bearer: Some(token), ..self.clone() }
    }

    /// Starts a request. `path` may carry a query, and must already be URL-safe.
    pub fn call(&self, method: Method, path: &str) -> Call<'_> {
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.base));
        self.bearer.iter().fold(Call::new(self, request), Call::bearer)
    }

    fn unavailable(&self, cause: impl std::fmt::Display) -> Failure {
        Reason::ServiceUnreachable
            .because(format!("{} does not answer at {}: {cause}", self.service, self.place))
    }
}
