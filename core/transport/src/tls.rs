//! TLS under an ordinary authority. `authorities` is a PEM file of those to trust; without one, the system's are.

use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use strongroom_common::{FailureKind, Result, files};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

const MAX_PEM_BYTES: usize = 4 << 20;

/// The certificates in a PEM file, of which there must be one.
pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = files::read(file, MAX_PEM_BYTES)?;
    let found = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| {
        FailureKind::Invalid.because(format!("{} has no certificate in PEM form", file.display()))
    })
}

fn roots(authorities: Option<&Path>) -> Result<Vec<CertificateDer<'static>>> {
    authorities.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)
}

pub(crate) fn for_http(authorities: Option<&Path>) -> Result<TlsConfig> {
    let roots: Vec<_> = roots(authorities)?.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
    let config = TlsConfig::builder().root_certs(RootCerts::new_with_certs(&roots));
    Ok(config
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .build())
}

/// Secures connections to one host.
pub struct Connector(Arc<ClientConfig>, ServerName<'static>);

impl Connector {
    /// The certificate must be for `host`.
    pub fn new(host: &str, authorities: Option<&Path>) -> Result<Self> {
        let unusable = |cause: &dyn std::fmt::Display| {
            FailureKind::Invalid.because(format!("cannot use TLS to {host}: {cause}"))
        };
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots(authorities)?);
        let config =
            ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()
                .map_err(|error| unusable(&error))?;
        let name = ServerName::try_from(host.to_owned()).map_err(|error| unusable(&error))?;
        Ok(Self(config.with_root_certificates(store).with_no_client_auth().into(), name))
    }

    /// The handshake takes place at the first use.
    pub fn secure(&self, stream: TcpStream) -> std::io::Result<StreamOwned<ClientConnection, TcpStream>> {
        let connection =
            ClientConnection::new(self.0.clone(), self.1.clone()).map_err(std::io::Error::other)?;
        Ok(StreamOwned::new(connection, stream))
    }
}
