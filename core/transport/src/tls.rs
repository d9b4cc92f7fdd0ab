//! TLS under an ordinary authority. `authorities` is a PEM file of those to trust; without one, the system's are.

use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use strongroom_common::{FailureKind, Result};
use strongroom_local::files;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use zeroize::Zeroizing;

const MAX_PEM_BYTES: usize = 4 << 20;
const MAX_KEY_BYTES: usize = 64 << 10;

/// The certificates in a PEM file, of which there must be one.
pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = files::read(file, MAX_PEM_BYTES)?;
    let found = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| {
        FailureKind::Invalid.because(format!("{} has no certificate in PEM form", file.display()))
    })
}

/// The first private key in a PEM file.
pub fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&Zeroizing::new(files::read(file, MAX_KEY_BYTES)?)).map_err(|_| {
        FailureKind::Invalid.because(format!("{} has no private key in PEM form", file.display()))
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
    /// Its certificate must be for `host`. `own` has the files of a chain and its key, to show if it asks for one.
    pub fn new(host: &str, authorities: Option<&Path>, own: Option<(&Path, &Path)>) -> Result<Self> {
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
        let config = config.with_root_certificates(store);
        let config = match own {
            None => config.with_no_client_auth(),
            Some((chain, key)) => config
                .with_client_auth_cert(certificates(chain)?, private_key(key)?)
                .map_err(|error| match error {
                    rustls::Error::InconsistentKeys(_) => {
                        unusable(&format_args!("{} is not the key of {}", key.display(), chain.display()))
                    }
                    other => unusable(&other),
                })?,
        };
        Ok(Self(config.into(), name))
    }

    /// The handshake takes place at the first use.
    pub fn secure(&self, stream: TcpStream) -> std::io::Result<StreamOwned<ClientConnection, TcpStream>> {
        let connection =
            ClientConnection::new(self.0.clone(), self.1.clone()).map_err(std::io::Error::other)?;
        Ok(StreamOwned::new(connection, stream))
    }
}
