//! A site's keys and certificates, made in memory for tests.

use strongroom_common::{SiteId, Timestamp};
use strongroom_keys::{
    Algorithm, Custody, Identity, PublicIdentity, Service, ServiceCertificate, Signed, Signer, SigningKey,
    Site, SiteBundle, SiteCertificate,
};

/// A whole chain of trust, with its private keys.
pub struct TestSite {
    /// The issuer's key.
    pub issuer: SigningKey,
    /// The site key.
    pub site_key: SigningKey,
    /// The main service's keys.
    pub main: Identity,
    /// The audit service's keys.
    pub audit: Identity,
    /// The verified site.
    pub site: Site,
}

impl TestSite {
    /// A new site with new keys.
    pub fn generate() -> Self {
        let (issuer, site_key) =
            (SigningKey::generate(Algorithm::Ed25519), SigningKey::generate(Algorithm::P256));
        let (main, audit, id) = (Identity::generate(), Identity::generate(), SiteId::generate());
        let certificate = SiteCertificate {
            name: "Test site".to_owned(),
            key: site_key.public_key(),
            custody: Custody::File,
            holder: "sitekey".parse().expect("a valid name"),
            generation: 1,
            issued: Timestamp::now(),
        };
        let bundle = SiteBundle {
            replaced: Vec::new(),
            site: Signed::sign(&certificate, id, &issuer).expect("a key in memory signs"),
            main: Self::certify(Service::Main, &main.public(), id, &site_key),
            audit: Self::certify(Service::Audit, &audit.public(), id, &site_key),
        };
        let site = bundle.verify(&issuer.public_key()).expect("a new chain verifies");
        Self { issuer, site_key, main, audit, site }
    }

    /// A service certificate, by any signer and for any site.
    pub fn certify(
        service: Service,
        identity: &PublicIdentity,
        site: SiteId,
        signer: &SigningKey,
    ) -> Signed<ServiceCertificate> {
        let certificate =
            ServiceCertificate { service, identity: identity.clone(), issued: Timestamp::now() };
        Signed::sign(&certificate, site, signer).expect("a key in memory signs")
    }
}
