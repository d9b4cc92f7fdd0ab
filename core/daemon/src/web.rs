//! HTTP on the network: in the clear on loopback, and under TLS anywhere else.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::Path;

use axum::Router;
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use strongroom_common::{Context, FailureKind, Result, files};
use strongroom_transport::tls;
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

use crate::connections::{self, Allowance};
use crate::{Peer, loopback};

const MAX_KEY_BYTES: usize = 64 << 10;
const ALLOWANCE: Allowance =
    Allowance { connections: 64, connections_of_all: 1024, requests_per_second: 200, buffer_bytes: 64 << 10 };

/// A bound TCP socket.
pub struct WebListener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl WebListener {
    /// Binds `address`. `tls` is the PEM files of a certificate chain and of its key.
    pub fn bind(address: SocketAddr, tls: Option<(&Path, &Path)>) -> Result<Self> {
        let bind = || {
            if tls.is_none() && !address.ip().is_loopback() {
                return Err(
                    FailureKind::Invalid.because("beyond loopback it needs a TLS certificate and key")
                );
            }
            let tls = tls.map(|(chain, key)| acceptor(chain, key)).transpose()?;
            let socket = TcpListener::bind(address)?;
            socket.set_nonblocking(true)?;
            Ok(Self { socket, tls })
        };
        bind().context(|| format!("cannot listen at {address}"))
    }

    /// Its address, with the port that the system chose if it was 0.
    pub fn url(&self) -> Result<String> {
        Ok(format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.socket.local_addr()?))
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub async fn serve(self, routes: Router, stop: impl Future<Output = ()>) -> Result<()> {
        tracing::info!("listening at {}", self.url()?);
        let socket = tokio::net::TcpListener::from_std(self.socket)?;
        let accept = async move || {
            let (stream, address) = socket.accept().await?;
            let own = stream.local_addr()?;
            let peer = match address.ip().to_canonical().is_loopback() {
                true => tokio::task::spawn_blocking(move || local_peer(address, own)).await?,
                false => peer_at(address.ip()),
            };
            stream.set_nodelay(true).map(|()| (peer, stream))
        };
        match self.tls {
            Some(tls) => {
                let secure = move |stream| {
                    let handshake = tls.accept(stream);
                    async { handshake.await.map(|stream| (stream, None)) }
                };
                let accept = async move || accept().await.map(|(peer, stream)| (peer, secure(stream)));
                connections::serve(accept, routes, &ALLOWANCE, stop).await;
            }
            None => {
                let accept = async move || {
                    accept().await.map(|(peer, stream)| (peer, std::future::ready(Ok((stream, None)))))
                };
                connections::serve(accept, routes, &ALLOWANCE, stop).await;
            }
        }
        Ok(())
    }
}

/// Any local user can choose among 16 million loopback addresses, so those tell nothing.
fn local_peer(from: SocketAddr, to: SocketAddr) -> Peer {
    loopback::owner(from, to).map_or(Peer::Host(Ipv4Addr::LOCALHOST.into()), Peer::User)
}

fn peer_at(address: IpAddr) -> Peer {
    Peer::Host(match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        other => other,
    })
}

fn acceptor(chain: &Path, key_file: &Path) -> Result<TlsAcceptor> {
    let key = PrivateKeyDer::from_pem_slice(&Zeroizing::new(files::read(key_file, MAX_KEY_BYTES)?)).map_err(
        |_| FailureKind::Invalid.because(format!("{} has no private key in PEM form", key_file.display())),
    )?;
    let chain = tls::certificates(chain)?;
    let config = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            FailureKind::Invalid.because(format!("its certificate and key cannot be used: {error}"))
        })?;
    Ok(std::sync::Arc::new(config).into())
}
