//! DSSE envelopes: every signature in Strongroom is typed, versioned and bound to one site.

use std::marker::PhantomData;
use std::ops::Deref;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize};
use strongroom_common::{Context, Failure, FailureKind, Hash, Result, SiteId, text};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::check_version;

use crate::{PublicKey, Signer};

const MAX_FILE_BYTES: usize = 1 << 20;

/// Something that can be signed.
pub trait Statement: Serialize + DeserializeOwned {
    /// Its name in the payload type. No two statements share one.
    const KIND: &'static str;
    /// The newest version that this release reads.
    const VERSION: u32;

    /// The version that this one is written as: the oldest that can hold it.
    fn version(&self) -> u32 {
        Self::VERSION
    }
}

/// A statement with one signature that has not been checked.
#[derive(Debug, Serialize, Deserialize)]
#[serde(bound = "", rename_all = "camelCase")]
pub struct Signed<T> {
    payload_type: String,
    #[serde(serialize_with = "base64_text::serialize", deserialize_with = "any_base64")]
    payload: Vec<u8>,
    signatures: [Signature; 1],
    #[serde(skip)]
    statement: PhantomData<fn() -> T>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Signature {
    #[serde(serialize_with = "base64_text::serialize", deserialize_with = "any_base64")]
    sig: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Payload<T> {
    site: SiteId,
    statement: T,
}

/// A statement whose signature, type and site have been checked. Only [`Signed::verify`] makes one.
#[derive(Clone, Debug)]
pub struct Verified<T>(T);

impl<T: Statement> Signed<T> {
    /// Signs `statement` for `site`.
    pub fn sign(statement: &T, site: SiteId, signer: &dyn Signer) -> Result<Self> {
        let payload_type = format!("{}{}", Self::type_prefix(), statement.version());
        let payload = serde_json::to_vec(&Payload { site, statement }).map_err(Self::malformed)?;
        let sig = signer.sign(&signed_bytes(&payload_type, &payload))?;
        Ok(Self { payload_type, payload, signatures: [Signature { sig }], statement: PhantomData })
    }

    /// Checks that it is signed by the key that it names. That shows only that its sender holds that key.
    pub fn verify_by_own_key(&self, site: SiteId, key: impl FnOnce(T) -> PublicKey) -> Result<Verified<T>> {
        self.verify(site, &key(self.unverified()?))
    }

    /// Checks that `key` signed this statement for `site`.
    pub fn verify(&self, site: SiteId, key: &PublicKey) -> Result<Verified<T>> {
        if !key.accepts(&signed_bytes(&self.payload_type, &self.payload), &self.signatures[0].sig) {
            return Err(FailureKind::Integrity.because(format!("the {} is not signed by {key}", T::KIND)));
        }
        let (signed_for, statement) = self.parse()?;
        if signed_for != site {
            return Err(FailureKind::Integrity
                .because(format!("the {} is for site {signed_for}, not for this site, {site}", T::KIND)));
        }
        Ok(Verified(statement))
    }

    /// What the envelope claims, to find the key that should have signed it.
    pub fn unverified(&self) -> Result<T> {
        Ok(self.parse()?.1)
    }

    /// The site that the envelope claims to be for.
    pub fn unverified_site(&self) -> Result<SiteId> {
        Ok(self.parse()?.0)
    }

    /// The hash of exactly what is signed. It names the statement in a chain.
    pub fn digest(&self) -> Hash {
        Hash::of(&signed_bytes(&self.payload_type, &self.payload))
    }

    /// The envelope as compact JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("an envelope is a JSON object")
    }

    /// Parses an envelope.
    pub fn from_json(json: &[u8]) -> Result<Self> {
        serde_json::from_slice(json).map_err(Self::malformed)
    }

    /// Reads an envelope from a file of at most 1 MiB.
    pub fn load(path: &Path) -> Result<Self> {
        let bytes = files::read(path, MAX_FILE_BYTES)?;
        let parse = || -> Result<Self> {
            let signed = Self::from_json(text::decode(&bytes)?.as_bytes())?;
            signed.parse()?;
            Ok(signed)
        };
        parse().context(|| format!("cannot use {}", path.display()))
    }

    /// Writes the envelope to a file that must not exist yet.
    pub fn create(&self, path: &Path) -> Result<()> {
        files::create(path, (self.to_json() + "\n").as_bytes(), Readers::Everyone)
    }

    fn parse(&self) -> Result<(SiteId, T)> {
        let version = self.payload_type.strip_prefix(&Self::type_prefix()).and_then(|rest| rest.parse().ok());
        let version =
            version.ok_or_else(|| Self::malformed(format!("its type is {:.100}", self.payload_type)))?;
        check_version(T::KIND, version, T::VERSION)?;
        let Payload { site, statement } = serde_json::from_slice(&self.payload).map_err(Self::malformed)?;
        Ok((site, statement))
    }

    fn type_prefix() -> String {
        format!("application/vnd.strongroom.{}+json; version=", T::KIND)
    }

    fn malformed(cause: impl std::fmt::Display) -> Failure {
        FailureKind::Invalid.because(format!("not a signed {}: {cause}", T::KIND))
    }
}

impl<T> Clone for Signed<T> {
    fn clone(&self) -> Self {
        Self {
            payload_type: self.payload_type.clone(),
            payload: self.payload.clone(),
            signatures: self.signatures.clone(),
            statement: PhantomData,
        }
    }
}

impl<T> Verified<T> {
    /// The statement itself.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// DSSE's pre-authentication encoding.
fn signed_bytes(payload_type: &str, payload: &[u8]) -> Vec<u8> {
    let prefix = format!("DSSEv1 {} {payload_type} {} ", payload_type.len(), payload.len());
    [prefix.as_bytes(), payload].concat()
}

/// DSSE lets a signer use either alphabet. So an envelope has many texts, and only [`Signed::digest`] names it.
fn any_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let text = String::deserialize(deserializer)?;
    STANDARD_PAD_INDIFFERENT
        .decode(&text)
        .or_else(|error| URL_SAFE_PAD_INDIFFERENT.decode(&text).or(Err(error)))
        .map_err(de::Error::custom)
}

/// Bytes as base64 text, for `#[serde(with)]`.
pub mod base64_text {
    use serde::{Deserializer, Serializer, de};

    use super::{Deserialize, Engine, STANDARD};

    /// Writes `bytes` in standard, padded base64.
    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(bytes))
    }

    /// Reads standard, padded base64.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;
    use crate::{Algorithm, SigningKey};

    macro_rules! statement {
        ($name:ident, $kind:literal, $version:literal) => {
            #[derive(Debug, PartialEq, Serialize, Deserialize)]
            struct $name(u32);

            impl Statement for $name {
                const KIND: &'static str = $kind;
                const VERSION: u32 = $version;
            }
        };
    }
    statement!(Payment, "payment", 1);
    statement!(LaterPayment, "payment", 2);
    statement!(Refund, "refund", 1);

    fn reread<From: Statement, To: Statement>(signed: &Signed<From>) -> Signed<To> {
        Signed::from_json(signed.to_json().as_bytes()).unwrap()
    }

    #[test]
    fn the_signed_bytes_match_the_dsse_specification() {
        assert_eq!(
            signed_bytes("http://example.com/HelloWorld", b"hello world"),
            b"DSSEv1 29 http://example.com/HelloWorld 11 hello world"
        );
    }

    #[test]
    fn a_signature_holds_for_one_key_site_type_and_payload() {
        let (key, site) = (SigningKey::generate(Algorithm::Ed25519), SiteId::generate());
        let public = key.public_key();
        let mut signed = Signed::sign(&Payment(5), site, &key).unwrap();
        assert_eq!(*reread::<_, Payment>(&signed).verify(site, &public).unwrap(), Payment(5));

        assert_fails_with(signed.verify(SiteId::generate(), &public), "not for this site");
        assert_fails_with(
            signed.verify(site, &SigningKey::generate(Algorithm::Ed25519).public_key()),
            "is not signed by",
        );
        assert_fails_with(reread::<_, Refund>(&signed).verify(site, &public), "not a signed refund");
        signed.payload = Signed::sign(&Payment(6), site, &key).unwrap().payload;
        assert_eq!(signed.verify(site, &public).unwrap_err().kind(), FailureKind::Integrity);
    }

    #[test]
    fn each_spelling_of_base64_gives_the_same_envelope() {
        let bytes = [0xfb, 0xff, 0xfe, 0xff];
        let read = |text: &str| {
            let json =
                format!(r#"{{"payloadType":"t","payload":"{text}","signatures":[{{"sig":"{text}"}}]}}"#);
            Signed::<Payment>::from_json(json.as_bytes())
        };
        let standard = read("+//+/w==").unwrap();
        for text in ["+//+/w", "-__-_w==", "-__-_w"] {
            let other = read(text).unwrap();
            assert_eq!((&other.payload[..], &other.signatures[0].sig[..]), (&bytes[..], &bytes[..]));
            assert_eq!((other.digest(), other.to_json()), (standard.digest(), standard.to_json()));
        }
        // Mixed alphabets, spare bits that are set, and a space.
        for text in ["-//+/w==", "-__-_x", "-__- _w"] {
            assert_eq!(read(text).unwrap_err().kind(), FailureKind::Invalid, "{text}");
        }
    }

    #[test]
    fn a_newer_version_is_refused_by_name() {
        let (key, site) = (SigningKey::generate(Algorithm::P256), SiteId::generate());
        let later = Signed::sign(&LaterPayment(5), site, &key).unwrap();
        let failure = reread::<_, Payment>(&later).verify(site, &key.public_key()).unwrap_err();
        assert!(failure.to_string().contains("payment version 2 is newer"), "{failure}");
    }
}
