//! HTTP on the network: in the clear on loopback, and under TLS anywhere else.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::Router;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::net::sockopt;
use rustls::ServerConfig;
use serde::Deserialize;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::config;
use strongroom_transport::tls;
use tokio_rustls::TlsAcceptor;

use crate::admission::{Allowance, Recognise};
use crate::connections::{self, Accept, Handshake, Stream};
use crate::{Peer, loopback};

/// The kernel would wait for minutes for a peer that is cut off, and for ever for one that does not read.
const UNACKNOWLEDGED_MILLIS: u32 = 60_000;
const FOR_BROWSERS: Allowance = Allowance {
    connections: 64,
    connections_of_all: 1024,
    openings_per_second: 200,
    requests_per_second: 200,
    buffer_bytes: 64 << 10,
    tells_local_users_apart: true,
};

/// A config's table for something that browsers, or other people's programs, connect to.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebSettings {
    /// Where it listens.
    pub listen: SocketAddr,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl WebSettings {
    /// Without TLS, which is only for loopback.
    pub fn plain(listen: SocketAddr) -> Self {
        Self { listen, certificate: None, key: None }
    }

    /// Whether it has a certificate.
    pub fn has_tls(&self) -> bool {
        self.certificate.is_some()
    }

    /// The files that it names.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.certificate.iter().chain(&self.key)
    }

    pub(crate) fn lacks_tls(&self) -> bool {
        self.certificate.is_none() && !self.listen.ip().is_loopback()
    }

    /// Checks what was read from `config`, and resolves its paths. Errors call it `what`.
    pub fn settle(&mut self, what: &str, config: &Path) -> Result<()> {
        if self.certificate.is_some() != self.key.is_some() {
            return Err(FailureKind::Invalid
                .because(format!("{what} needs both a certificate and a key, or neither")))
            .context(|| format!("cannot use {}", config.display()));
        }
        for file in self.certificate.iter_mut().chain(&mut self.key) {
            *file = config::resolve(config, file)?;
        }
        Ok(())
    }

    /// The table `name`, for writing a config. With no settings it is an `example`, commented out.
    pub fn to_toml(settings: Option<&Self>, name: &str, example: &str) -> Result<String> {
        let mut text = match settings {
            Some(Self { listen, .. }) => format!("[{name}]\nlisten = \"{listen}\"\n"),
            None => format!("# [{name}]\n# listen = \"{example}\"\n"),
        };
        text += &match settings.and_then(|settings| settings.certificate.as_ref().zip(settings.key.as_ref()))
        {
            Some((chain, key)) => {
                format!("certificate = {}\nkey = {}\n", config::quote(chain)?, config::quote(key)?)
            }
            None => format!("# certificate = \"{name}.crt\"\n# key = \"{name}.key\"\n"),
        };
        Ok(text)
    }

    /// Binds its address.
    pub fn bind(&self) -> Result<WebListener> {
        let tls = match self.certificate.as_deref().zip(self.key.as_deref()) {
            Some((chain, key)) => from_files(chain, key).map(Some),
            None if self.lacks_tls() => {
                Err(FailureKind::Invalid.because("beyond loopback it needs a TLS certificate and key"))
            }
            None => Ok(None),
        };
        let tls = tls.context(|| format!("cannot listen at {}", self.listen))?;
        WebListener::bind(self.listen, tls, &FOR_BROWSERS)
    }
}

/// A bound TCP socket.
pub struct WebListener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    allowance: &'static Allowance,
    pub(crate) recognise: Option<Recognise>,
}

impl WebListener {
    pub(crate) fn bind(
        address: SocketAddr,
        tls: Option<ServerConfig>,
        allowance: &'static Allowance,
    ) -> Result<Self> {
        let socket =
            TcpListener::bind(address).and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
        let socket = socket.context(|| format!("cannot listen at {address}"))?;
        Ok(Self { socket, tls: tls.map(|config| Arc::new(config).into()), allowance, recognise: None })
    }

    /// Its address, with the port that the system chose if it was 0.
    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    /// The same as a URL.
    pub fn url(&self) -> Result<String> {
        Ok(format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address()?))
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub async fn serve(self, routes: Router, stop: impl Future<Output = ()> + Send) -> Result<()> {
        self.serve_boxed(routes, stop.boxed()).await
    }

    /// An `async fn` would be compiled again in each crate that awaits it.
    pub(crate) fn serve_boxed(self, routes: Router, stop: BoxFuture<'_, ()>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            tracing::info!("listening at {}", self.url()?);
            let socket = Accepting {
                socket: tokio::net::TcpListener::from_std(self.socket)?,
                tls: self.tls,
                tells_local_users_apart: self.allowance.tells_local_users_apart,
            };
            connections::serve(Box::new(socket), routes, self.allowance, self.recognise, stop).await;
            Ok(())
        })
    }
}

struct Accepting {
    socket: tokio::net::TcpListener,
    tls: Option<TlsAcceptor>,
    tells_local_users_apart: bool,
}

impl Accept for Accepting {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Peer, Handshake)>> {
        Box::pin(async {
            let (stream, address) = self.socket.accept().await?;
            let own = stream.local_addr()?;
            let peer = match address.ip().to_canonical().is_loopback() {
                true if self.tells_local_users_apart => {
                    tokio::task::spawn_blocking(move || local_peer(address, own)).await?
                }
                true => Peer::Host(Ipv4Addr::LOCALHOST.into()),
                false => peer_at(address.ip()),
            };
            tune(&stream)?;
            let tls = self.tls.clone();
            let handshake: Handshake = Box::pin(async move {
                let stream: Box<dyn Stream> = match tls {
                    Some(tls) => Box::new(tls.accept(stream).await?),
                    None => Box::new(stream),
                };
                Ok((stream, None))
            });
            Ok((peer, handshake))
        })
    }
}

/// Has an accepted connection send at once, and give up on a peer that is cut off.
pub fn tune(stream: &tokio::net::TcpStream) -> io::Result<()> {
    sockopt::set_tcp_user_timeout(stream, UNACKNOWLEDGED_MILLIS)?;
    stream.set_nodelay(true)
}

/// Any local user can choose among 16 million loopback addresses, so those tell nothing.
fn local_peer(from: SocketAddr, to: SocketAddr) -> Peer {
    loopback::owner(from, to).map_or(Peer::Host(Ipv4Addr::LOCALHOST.into()), Peer::User)
}

/// The host that `address` counts against.
pub fn peer_at(address: IpAddr) -> Peer {
    Peer::Host(match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        other => other,
    })
}

fn from_files(chain: &Path, key_file: &Path) -> Result<ServerConfig> {
    let (key, chain) = (tls::private_key(key_file)?, tls::certificates(chain)?);
    ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            FailureKind::Invalid.because(format!("its certificate and key cannot be used: {error}"))
        })
}
