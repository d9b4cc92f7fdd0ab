//! The TLS certificate that a service shows to its own clients, which it renews by itself.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use strongroom_common::{FailureKind, Result};
use strongroom_transport::certificate::RENEW_AFTER;

/// TLS 1.3 with a certificate from `issue`, which is called again whenever that is a day old.
pub fn renewing_tls(
    issue: impl Fn(SystemTime) -> Result<CertifiedKey> + Send + Sync + 'static,
) -> Result<ServerConfig> {
    Renewal::new(issue, SystemTime::now())?.into_config()
}

struct Renewal<F> {
    issue: F,
    current: Mutex<(SystemTime, Arc<CertifiedKey>)>,
}

impl<F: Fn(SystemTime) -> Result<CertifiedKey> + Send + Sync + 'static> Renewal<F> {
    fn new(issue: F, now: SystemTime) -> Result<Self> {
        Ok(Self { current: Mutex::new((now, issue(now)?.into())), issue })
    }

    fn into_config(self) -> Result<ServerConfig> {
        let mut config =
            ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_protocol_versions(&[&rustls::version::TLS13])
                .map_err(|error| FailureKind::Failed.because(format!("cannot set up TLS: {error}")))?
                .with_no_client_auth()
                .with_cert_resolver(Arc::new(self));
        // A resumed connection would not be held to the certificate's dates.
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    fn at(&self, now: SystemTime) -> Result<Arc<CertifiedKey>> {
        let mut current = self.current.lock();
        // A clock that was set back gets a new one too.
        if !now.duration_since(current.0).is_ok_and(|age| age < RENEW_AFTER) {
            *current = (now, (self.issue)(now)?.into());
            tracing::info!("renewed the TLS certificate");
        }
        Ok(current.1.clone())
    }
}

impl<F: Fn(SystemTime) -> Result<CertifiedKey> + Send + Sync + 'static> ResolvesServerCert for Renewal<F> {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        self.at(SystemTime::now()).inspect_err(|failure| tracing::error!("{failure}")).ok()
    }
}

impl<F> fmt::Debug for Renewal<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Renewal")
    }
}

#[test]
fn a_new_key_is_shown_after_a_day_and_after_the_clock_goes_back() {
    use std::time::Duration;

    let (made, start, second) =
        (strongroom_test_site::TestSite::generate(), SystemTime::now(), Duration::from_secs(1));
    let issue = move |now| {
        strongroom_transport::certificate::issue(
            &made.site,
            strongroom_keys::Service::Main,
            &made.main.signing,
            now,
        )
    };
    let renewal = Renewal::new(issue, start).unwrap();
    let keys =
        [start, start + RENEW_AFTER - second, start + RENEW_AFTER, start + RENEW_AFTER + second, start]
            .map(|now| renewal.at(now).unwrap().key.public_key().unwrap().to_vec());
    assert_eq!(Vec::from_iter(keys.windows(2).map(|pair| pair[0] != pair[1])), [false, true, false, true]);
}
