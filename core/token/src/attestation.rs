//! Checks a token's evidence that it made its keys, with no token and no network.
//!
//! Yubico certifies an attestation key in each YubiKey, and that key certifies only keys that the
//! YubiKey made: <https://developers.yubico.com/PIV/Introduction/PIV_attestation.html>.

use p256::ecdsa::signature::Verifier;
use rsa::{Pkcs1v15Sign, RsaPublicKey};
use sha2::{Digest, Sha256, Sha512};
use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_keys::{Attestation, PublicIdentity};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::asn1::{AnyRef, ObjectIdentifier};
use x509_cert::der::oid::db::rfc5912;
use x509_cert::der::referenced::OwnedToRef;
use x509_cert::der::{Decode, Reader, SliceReader, pem};

use crate::slot;

/// The authorities that certify YubiKeys' PIV attestation keys. The README beside them gives their origin.
const PIV_ISSUERS: &str = include_str!("../yubico/piv-issuers.pem");

const SERIAL: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.41482.3.7");
/// Two bytes, for the PIN and the touch. In each, 1 is "never", and 2 and 3 are ways of requiring it.
const POLICY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.41482.3.8");

/// Checks that Yubico vouches for a YubiKey with this `serial`, which made both `keys` and guards them with its
/// PIN and a touch. Where it vouches for something else, the failure is `Integrity`, and otherwise `Denied`.
pub fn check_attestation(evidence: &Attestation, keys: &PublicIdentity, serial: u32) -> Result<()> {
    check_under(&bundle(PIV_ISSUERS), evidence, keys, serial)
        .context(|| format!("the attestation of YubiKey {serial} does not hold"))
}

fn check_under(
    issuers: &[Certificate],
    evidence: &Attestation,
    keys: &PublicIdentity,
    serial: u32,
) -> Result<()> {
    let token = Certificate::parse(&evidence.token)?;
    if !issuers.iter().any(|issuer| issuer.has_signed(&token)) {
        return Err(refusal("no authority of Yubico's that this release knows has certified it"));
    }
    let attested = |der| attested_key(&token, &Certificate::parse(der)?, serial);
    match slot::identity(attested(&evidence.signing)?, attested(&evidence.decryption)?) == *keys {
        true => Ok(()),
        false => Err(FailureKind::Integrity.because("it is of other keys")),
    }
}

fn attested_key(token: &Certificate, key: &Certificate, serial: u32) -> Result<p256::PublicKey> {
    if !token.has_signed(key) {
        return Err(refusal("the YubiKey did not sign a key's certificate"));
    }
    if key.extension(SERIAL).and_then(|der| u32::from_der(der).ok()) != Some(serial) {
        return Err(refusal("it does not give that serial number"));
    }
    if !matches!(key.extension(POLICY), Some([2 | 3, 2 | 3])) {
        return Err(FailureKind::Integrity.because("a key can be used without the PIN or without a touch"));
    }
    let public = key.parsed.tbs_certificate().subject_public_key_info();
    public.owned_to_ref().try_into().map_err(|_| refusal("a key is not on P-256"))
}

fn refusal(cause: &str) -> Failure {
    FailureKind::Denied.because(cause)
}

fn bundle(text: &str) -> Vec<Certificate> {
    let parse = |block: &str| Certificate::parse(&pem::decode_vec(block.as_bytes()).ok()?.1).ok();
    let blocks = text.split_inclusive("-----END CERTIFICATE-----\n");
    blocks.map(|block| parse(block).expect("the certificates that are built in are well formed")).collect()
}

struct Certificate {
    parsed: CertificateInner<Raw>,
    /// The signed part as it came, since encoding it again need not give the same bytes.
    signed: Vec<u8>,
}

impl Certificate {
    fn parse(der: &[u8]) -> Result<Self> {
        let parse = || -> x509_cert::der::Result<_> {
            let signed = SliceReader::new(AnyRef::from_der(der)?.value())?.tlv_bytes()?.to_vec();
            Ok(Self { parsed: CertificateInner::from_der(der)?, signed })
        };
        parse().map_err(|error| refusal(&format!("a certificate is malformed ({error})")))
    }

    fn extension(&self, id: ObjectIdentifier) -> Option<&[u8]> {
        let found =
            self.parsed.tbs_certificate().extensions()?.iter().find(|extension| extension.extn_id == id)?;
        Some(found.extn_value.as_bytes())
    }

    fn has_signed(&self, other: &Self) -> bool {
        let key = self.parsed.tbs_certificate().subject_public_key_info().owned_to_ref();
        let Some(signature) = other.parsed.signature().as_bytes() else { return false };
        let by_rsa = |scheme, digest: &[u8]| {
            RsaPublicKey::try_from(key.clone()).is_ok_and(|key| key.verify(scheme, digest, signature).is_ok())
        };
        match other.parsed.signature_algorithm().oid {
            rfc5912::SHA_256_WITH_RSA_ENCRYPTION => {
                by_rsa(Pkcs1v15Sign::new::<Sha256>(), &Sha256::digest(&other.signed))
            }
            rfc5912::SHA_512_WITH_RSA_ENCRYPTION => {
                by_rsa(Pkcs1v15Sign::new::<Sha512>(), &Sha512::digest(&other.signed))
            }
            rfc5912::ECDSA_WITH_SHA_256 => {
                p256::ecdsa::Signature::from_der(signature).is_ok_and(|signature| {
                    p256::ecdsa::VerifyingKey::try_from(key.clone())
                        .is_ok_and(|key| key.verify(&other.signed, &signature).is_ok())
                })
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use p256::ecdsa::{DerSignature, SigningKey};
    use p256::elliptic_curve::Generate;
    use x509_cert::TbsCertificate;
    use x509_cert::builder::profile::BuilderProfile;
    use x509_cert::builder::{self, Builder, CertificateBuilder};
    use x509_cert::der::Encode;
    use x509_cert::der::asn1::OctetString;
    use x509_cert::ext::Extension;
    use x509_cert::name::Name;
    use x509_cert::spki::{SubjectPublicKeyInfoOwned, SubjectPublicKeyInfoRef as KeyRef};
    use x509_cert::time::Validity;

    use super::*;

    const NUMBER: u32 = 31_000_001;
    const ONCE_AND_CACHED: [u8; 2] = [2, 3];

    struct Attests(u32, [u8; 2]);

    impl BuilderProfile for Attests {
        fn get_issuer(&self, subject: &Name) -> Name {
            subject.clone()
        }

        fn get_subject(&self) -> Name {
            "CN=Test".parse().unwrap()
        }

        fn build_extensions(
            &self,
            _: KeyRef<'_>,
            _: KeyRef<'_>,
            _: &TbsCertificate,
        ) -> builder::Result<Vec<Extension>> {
            let extension = |(extn_id, value)| Extension {
                extn_id,
                critical: false,
                extn_value: OctetString::new(value).unwrap(),
            };
            Ok([(SERIAL, self.0.to_der()?), (POLICY, self.1.to_vec())].map(extension).into())
        }
    }

    fn certify(key: &SigningKey, by: &SigningKey, claims: Attests) -> Vec<u8> {
        let public = SubjectPublicKeyInfoOwned::from_key(key.verifying_key()).unwrap();
        let builder =
            CertificateBuilder::new(claims, 1u8.into(), Validity::infinity().unwrap(), public).unwrap();
        builder.build::<_, DerSignature>(by).unwrap().to_der().unwrap()
    }

    #[test]
    fn every_link_of_a_chain_is_checked() {
        let [root, token, signing, decryption, stranger] = [(); 5].map(|()| SigningKey::generate());
        let plain = |key, by| certify(key, by, Attests(NUMBER, ONCE_AND_CACHED));
        let issuers = [Certificate::parse(&plain(&root, &root)).unwrap()];
        let keys = slot::identity(signing.verifying_key().into(), decryption.verifying_key().into());
        let good = Attestation {
            token: plain(&token, &root),
            signing: plain(&signing, &token),
            decryption: plain(&decryption, &token),
        };
        check_under(&issuers, &good, &keys, NUMBER).unwrap();
        assert!(
            check_attestation(&good, &keys, NUMBER)
                .unwrap_err()
                .to_string()
                .contains("no authority of Yubico's")
        );

        let mut refused =
            vec![(Attestation { token: plain(&token, &stranger), ..good.clone() }, "no authority")];
        for (key, is_signing) in [(&signing, true), (&decryption, false)] {
            for (certificate, cause) in [
                (plain(key, &stranger), "did not sign"),
                (plain(&stranger, &token), "other keys"),
                (certify(key, &token, Attests(NUMBER + 1, ONCE_AND_CACHED)), "serial number"),
                (certify(key, &token, Attests(NUMBER, [1, 3])), "without the PIN"),
                (certify(key, &token, Attests(NUMBER, [2, 1])), "without a touch"),
                (good.signing[..100].to_vec(), "malformed"),
            ] {
                let mut evidence = good.clone();
                *(if is_signing { &mut evidence.signing } else { &mut evidence.decryption }) = certificate;
                refused.push((evidence, cause));
            }
        }
        for (evidence, cause) in refused {
            let failure = check_under(&issuers, &evidence, &keys, NUMBER).unwrap_err();
            let is_disproved = cause.starts_with("without") || cause.contains("other keys");
            let kind = if is_disproved { FailureKind::Integrity } else { FailureKind::Denied };
            assert!(failure.kind() == kind && failure.to_string().contains(cause), "{cause}: {failure}");
        }
    }

    #[test]
    fn each_issuer_that_is_built_in_leads_to_one_of_yubicos_two_roots() {
        const ABOVE: &str = include_str!("../yubico/above-issuers.pem");
        let fingerprint_of_first = |text: &str| {
            let block = text.split_inclusive("-----END CERTIFICATE-----\n").next().unwrap();
            hex::encode(Sha256::digest(pem::decode_vec(block.as_bytes()).unwrap().1))
        };
        assert_eq!(
            fingerprint_of_first(PIV_ISSUERS),
            "63ece914e54dd87915f34033c85af4c0696ba1512f8add66ced738331207b546"
        );
        assert_eq!(
            fingerprint_of_first(ABOVE),
            "62760c6a6ef91679f454c8902b80fd009825b3f25da90f1fbace2ec6586cd5a8"
        );

        let (issuers, above) = (bundle(PIV_ISSUERS), bundle(ABOVE));
        assert!(issuers[0].has_signed(&issuers[0]) && !issuers[0].has_signed(&issuers[1]));
        assert!(above[1..].iter().all(|intermediate| above[0].has_signed(intermediate)));
        assert!(
            issuers[1..]
                .iter()
                .all(|issuer| above[1..].iter().any(|intermediate| intermediate.has_signed(issuer)))
        );
    }
}
