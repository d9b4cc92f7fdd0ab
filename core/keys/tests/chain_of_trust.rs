//! A site is trusted only if every link leads to the pinned issuer.

use strongroom_common::{FailureKind, SiteId};
use strongroom_keys::{Algorithm, Service, Signer, SigningKey};
use strongroom_test_site::TestSite;

#[test]
fn a_whole_chain_gives_the_services_keys() {
    let made = TestSite::generate();
    let site = made.site.bundle().verify(&made.issuer.public_key()).unwrap();
    assert_eq!(*site.service(Service::Main), made.main.public());
    assert_eq!(*site.service(Service::Audit), made.audit.public());
}

#[test]
fn another_issuers_site_is_refused() {
    let stranger = SigningKey::generate(Algorithm::Ed25519).public_key();
    let failure = TestSite::generate().site.bundle().verify(&stranger).unwrap_err();
    assert_eq!(failure.kind(), FailureKind::Integrity);
}

#[test]
fn a_service_certificate_must_be_the_site_keys_for_this_site_and_this_service() {
    let made = TestSite::generate();
    let (id, keys) = (made.site.id(), made.audit.public());
    for wrong in [
        TestSite::certify(Service::Audit, &keys, id, &made.issuer),
        TestSite::certify(Service::Audit, &keys, SiteId::generate(), &made.site_key),
        TestSite::certify(Service::Main, &keys, id, &made.site_key),
    ] {
        let mut bundle = made.site.bundle().clone();
        bundle.audit = wrong;
        assert_eq!(bundle.verify(&made.issuer.public_key()).unwrap_err().kind(), FailureKind::Integrity);
    }
}
