//! Binds TLS to the site's chain of trust.
//!
//! The site key has certified the signing key of each service and each VM host. That key is the one
//! authority for its X.509 certificates, which are short-lived and for keys that never leave its memory.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair, PKCS_ED25519,
    PublicKeyData, SignatureAlgorithm,
};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore};
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_keys::{HostCertificate, PublicKey, Service, Signer, Site, Verified};
use zeroize::Zeroizing;

/// How long a service shows one certificate.
pub const RENEW_AFTER: Duration = Duration::from_hours(24);
/// How wrong a client's clock may be, either way.
const CLOCK_ALLOWANCE: Duration = Duration::from_hours(24);

/// A service or a VM host, whose key the site key has certified.
#[derive(Clone, Copy)]
pub enum Certified<'a> {
    /// One of the site's two services.
    Service(Service),
    /// A VM host.
    Host(&'a Verified<HostCertificate>),
}

impl From<Service> for Certified<'_> {
    fn from(service: Service) -> Self {
        Self::Service(service)
    }
}

impl<'a> From<&'a Verified<HostCertificate>> for Certified<'a> {
    fn from(host: &'a Verified<HostCertificate>) -> Self {
        Self::Host(host)
    }
}

impl<'a> Certified<'a> {
    fn key(self, site: &'a Site) -> &'a PublicKey {
        match self {
            Self::Service(service) => &site.service(service).signing_key,
            Self::Host(host) => &host.identity.signing_key,
        }
    }
}

impl std::fmt::Display for Certified<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Service(service) => service.fmt(f),
            Self::Host(_) => f.write_str("a VM host"),
        }
    }
}

/// A certificate for a new key, signed with the service's own.
pub fn issue<'a>(
    site: &Site,
    service: impl Into<Certified<'a>>,
    signer: &dyn Signer,
    now: SystemTime,
) -> Result<CertifiedKey> {
    let service = service.into();
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + now.duration_since(SystemTime::UNIX_EPOCH).map_err(unusable)?;
    let mut wanted = CertificateParams::new([name(site, service)]).map_err(unusable)?;
    wanted.distinguished_name = called(&service.to_string());
    wanted.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    (wanted.not_before, wanted.not_after) = (now - CLOCK_ALLOWANCE, now + RENEW_AFTER + CLOCK_ALLOWANCE);

    let key = Zeroizing::new(KeyPair::generate_for(&PKCS_ED25519).map_err(unusable)?);
    let issuer = Issuer::new(authority(), Signing(ServiceKey::of(site, service)?, signer));
    let certificate = wanted.signed_by(&*key, &issuer).map_err(unusable)?;
    let key = aws_lc_rs::sign::any_supported_type(&PrivateKeyDer::Pkcs8(key.serialized_der().into()));
    Ok(CertifiedKey::new(vec![certificate.into()], key.map_err(unusable)?))
}

/// What accepts that service's certificates and no others, whatever its host is called.
pub fn client<'a>(
    site: &Site,
    service: impl Into<Certified<'a>>,
) -> Result<(Arc<ClientConfig>, ServerName<'static>)> {
    let service = service.into();
    let mut config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(unusable)?
        .with_root_certificates(roots(site, service)?)
        .with_no_client_auth();
    // The name would tell the network the site's id.
    config.enable_sni = false;
    config.resumption = rustls::client::Resumption::disabled();
    Ok((config.into(), name(site, service).try_into().map_err(unusable)?))
}

fn roots(site: &Site, service: Certified) -> Result<RootCertStore> {
    // A root is a name and a key, which `rustls` takes from a certificate without checking its signature.
    let anyone = Issuer::new(authority(), KeyPair::generate_for(&PKCS_ED25519).map_err(unusable)?);
    let root = authority().signed_by(&ServiceKey::of(site, service)?, &anyone).map_err(unusable)?;
    let mut roots = RootCertStore::empty();
    roots.add(root.into()).map_err(unusable).map(|()| roots)
}

fn name(site: &Site, service: Certified) -> String {
    // The key tells one host from another.
    let label = match service {
        Certified::Service(service) => service.name(),
        Certified::Host(_) => "vm-host",
    };
    format!("{label}.{}.strongroom.invalid", site.id())
}

fn authority() -> CertificateParams {
    let mut authority = CertificateParams::default();
    authority.distinguished_name = called("Strongroom service key");
    authority
}

fn called(common_name: &str) -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::CommonName, common_name);
    name
}

fn unusable(cause: impl std::fmt::Display) -> Failure {
    FailureKind::Failed.because(format!("cannot set up TLS: {cause}"))
}

struct ServiceKey([u8; 32]);

impl ServiceKey {
    fn of(site: &Site, service: Certified) -> Result<Self> {
        let key = service.key(site).ed25519_bytes();
        key.map(Self).ok_or_else(|| unusable(format_args!("the key of {service} is not Ed25519")))
    }
}

impl PublicKeyData for ServiceKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}

/// What it signs is DER, which cannot pass for an envelope or a checkpoint: those begin with letters.
struct Signing<'a>(ServiceKey, &'a dyn Signer);

impl PublicKeyData for Signing<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0.der_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl rcgen::SigningKey for Signing<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.1.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}

#[cfg(test)]
mod tests {
    use rustls::client::WebPkiServerVerifier;
    use rustls::client::danger::ServerCertVerifier;
    use rustls::pki_types::UnixTime;
    use strongroom_test_site::TestSite;

    use super::*;

    fn passes_for_main(site: &Site, shown: &CertifiedKey, at: SystemTime) -> bool {
        let (roots, provider) = (roots(site, Service::Main.into()).unwrap(), aws_lc_rs::default_provider());
        let verifier =
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider.into()).build().unwrap();
        let at = UnixTime::since_unix_epoch(at.duration_since(SystemTime::UNIX_EPOCH).unwrap());
        let name = client(site, Service::Main).unwrap().1;
        verifier.verify_server_cert(&shown.cert[0], &[], &name, &[], at).is_ok()
    }

    #[test]
    fn only_the_services_own_key_makes_its_certificate() {
        let (ours, other, now) = (TestSite::generate(), TestSite::generate(), SystemTime::now());
        let passes = |site, service, signer| {
            passes_for_main(&ours.site, &issue(site, service, signer, now).unwrap(), now)
        };
        assert!(passes(&ours.site, Service::Main, &ours.main.signing));
        assert!(!passes(&ours.site, Service::Main, &ours.audit.signing));
        assert!(!passes(&ours.site, Service::Main, &other.main.signing));
        assert!(!passes(&ours.site, Service::Audit, &ours.main.signing));
        assert!(!passes(&other.site, Service::Main, &ours.main.signing));
    }

    #[test]
    fn a_certificate_holds_while_it_is_shown_and_for_a_day_either_side() {
        let (made, now, minute) = (TestSite::generate(), SystemTime::now(), Duration::from_mins(1));
        let shown = issue(&made.site, Service::Main, &made.main.signing, now).unwrap();
        let (first, last) = (now - CLOCK_ALLOWANCE, now + RENEW_AFTER + CLOCK_ALLOWANCE);
        let verdicts = [first - minute, first + minute, last - minute, last + minute]
            .map(|at| passes_for_main(&made.site, &shown, at));
        assert_eq!(verdicts, [false, true, true, false]);
    }
}
