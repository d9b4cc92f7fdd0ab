//! The issuer, whose key everyone pins.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use strongroom_common::{AccountName, Dialogue, Failure, FailureKind, Result, SiteId, Timestamp, text};
use strongroom_keys::{
    Algorithm, Custody, LockStrength, PublicKey, Signed, SigningKey, SiteBundle, SiteCertificate,
};

use crate::key_file::{KeptKey, KeyAtHand};
use crate::{NewKey, TokenKeys};

const MAX_NAME_CHARACTERS: usize = 100;

/// The issuer's key.
pub struct Issuer(KeptKey);

/// What people call a site: one line of at most 100 characters.
#[derive(Clone, Debug)]
pub struct SiteName(String);

/// The public half of a site key, as its holder hands it to the issuer.
#[derive(Clone, Debug)]
pub enum SitePublicKey {
    /// The private half is in a file.
    InFile(PublicKey),
    /// It is on a token.
    OnToken(Box<TokenKeys>),
}

/// What the issuer is asked to certify.
pub struct SiteKeyDetails {
    /// The site's name. It may be left out where a key is replaced, and then stays.
    pub name: Option<SiteName>,
    /// The site whose key this one replaces. Without it, a new site is founded.
    pub replaces: Option<SiteBundle>,
    /// The key.
    pub key: SitePublicKey,
    /// The site-key admin's account.
    pub holder: AccountName,
}

/// The certificate of a site key, before it is signed.
#[must_use = "nothing is signed until it is approved"]
pub struct Certification {
    key: KeyAtHand,
    certificate: SiteCertificate,
    replaces: Option<(SiteBundle, SiteCertificate)>,
}

impl Issuer {
    /// What prompts call the key.
    pub const KEY_NAME: &str = "the issuer's key";

    /// The key that is, or is to be, in `file`.
    pub fn at(file: PathBuf, dialogue: Arc<dyn Dialogue>) -> Self {
        Self(KeptKey { file, whose: Self::KEY_NAME.to_owned(), dialogue })
    }

    /// Makes the key, under a new passphrase. No file is replaced.
    pub fn create(&self, strength: LockStrength) -> Result<NewKey> {
        self.0.create(Algorithm::Ed25519, strength)
    }

    /// Asks for the key's passphrase and for a new one, and locks it with that.
    pub fn change_passphrase(&self, strength: LockStrength) -> Result<()> {
        self.0.change_passphrase::<SigningKey>(strength)
    }

    /// Draws up the certificate of a site key.
    pub fn prepare_certificate(&self, details: SiteKeyDetails) -> Result<Certification> {
        let SiteKeyDetails { name, replaces, key, holder } = details;
        let (custody, key) = match key {
            SitePublicKey::InFile(key) => (Custody::File, key),
            SitePublicKey::OnToken(keys) => (keys.custody()?, keys.identity.signing_key),
        };
        if key.algorithm() != Algorithm::P256 {
            return Err(
                FailureKind::Invalid.because("a site key starts with `p256:`; this is some other key")
            );
        }
        let old = replaces.as_ref().map(|bundle| bundle.site.unverified()).transpose()?;
        let name = name.map(|SiteName(name)| name).or_else(|| Some(old.as_ref()?.name.clone()));
        let name = name.ok_or_else(|| FailureKind::Usage.because("a new site needs a name"))?;
        let generation = old.as_ref().map_or(1, |old| old.generation + 1);
        let certificate =
            SiteCertificate { name, key, custody, holder, generation, issued: Timestamp::now() };
        Ok(Certification { key: self.0.find()?, certificate, replaces: replaces.zip(old) })
    }
}

impl Certification {
    /// What would be signed. The issuer checks its key with its holder, in person or by phone.
    pub fn certificate(&self) -> &SiteCertificate {
        &self.certificate
    }

    /// The certificate of the key that would then sign nothing new. It is checked on approval.
    pub fn replaces(&self) -> Option<&SiteCertificate> {
        self.replaces.as_ref().map(|(_, old)| old)
    }

    /// Unlocks the issuer's key, and signs. It replaces the key of no site that another issuer has certified.
    pub fn approve(self) -> Result<Signed<SiteCertificate>> {
        let key = self.key.unlock()?;
        let site = match self.replaces {
            Some((bundle, _)) => bundle.verify(&key.public_key())?.id(),
            None => SiteId::generate(),
        };
        Signed::sign(&self.certificate, site, &*key)
    }
}

impl FromStr for SiteName {
    type Err = Failure;

    fn from_str(name: &str) -> Result<Self> {
        if name.trim().is_empty()
            || name.chars().count() > MAX_NAME_CHARACTERS
            || name.chars().any(text::is_active)
        {
            let message = format!("a site's name is one line of 1 to {MAX_NAME_CHARACTERS} characters");
            return Err(FailureKind::Invalid.because(message));
        }
        Ok(Self(name.trim().to_owned()))
    }
}
