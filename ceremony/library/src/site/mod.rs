//! The site key, and what it signs.

mod public;
mod request;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use strongroom_common::{
    AccountName, Dialogue, FailureKind, Hash, HostName, ImageName, RandomId, Result, SiteId, Timestamp,
};
use strongroom_keys::{
    Algorithm, HostCertificate, ImageCertificate, Instruction, LockStrength, Order, PublicIdentity,
    PublicKey, Service, ServiceCertificate, Signed, SigningKey, SiteCertificate, Statement,
};
use strongroom_local::versioned::Format;

pub use self::public::{bundle, invitation};
pub use self::request::{GroupsOrder, RecoveryOrder, Requested, RequestedOrder};
use crate::key_file::{KeptKey, KeyAtHand};
use crate::{NewKey, TokenKeys};

/// The site key.
pub struct SiteKey(KeptKey);

/// The site key, with the issuer's certificate of it.
pub struct SiteSigner {
    key: KeptKey,
    site: SiteId,
    certificate: SiteCertificate,
}

/// A statement, before the site key signs it.
#[must_use = "nothing is signed until it is approved"]
pub struct Unsigned<T> {
    statement: T,
    site: SiteId,
    key: KeyAtHand,
    certified_key: PublicKey,
}

impl SiteKey {
    /// What prompts call the key.
    pub const KEY_NAME: &str = "the site key";

    /// The key that is, or is to be, in `file`, or on the token that `file` names.
    pub fn at(file: PathBuf, dialogue: Arc<dyn Dialogue>) -> Self {
        Self(KeptKey { file, whose: Self::KEY_NAME.to_owned(), dialogue })
    }

    /// Makes the key in its file, under a new passphrase. No file is replaced.
    pub fn create(&self, strength: LockStrength) -> Result<NewKey> {
        self.0.create(Algorithm::P256, strength)
    }

    /// Takes the key on a YubiKey that has been set up. The new file only names it, and is no secret.
    pub fn create_on_token(&self, serial: u32) -> Result<TokenKeys> {
        let (_, keys) = TokenKeys::read(serial, &self.0.dialogue)?;
        keys.create(&self.0.file).map(|()| keys)
    }

    /// Asks for the key's passphrase and for a new one, and locks it with that.
    pub fn change_passphrase(&self, strength: LockStrength) -> Result<()> {
        self.0.change_passphrase::<SigningKey>(strength)
    }

    /// Gets ready to sign. The certificate is not checked: a false one makes signatures that nothing accepts.
    pub fn certified_by(self, certificate: &Signed<SiteCertificate>) -> Result<SiteSigner> {
        Ok(SiteSigner {
            key: self.0,
            site: certificate.unverified_site()?,
            certificate: certificate.unverified()?,
        })
    }
}

impl SiteSigner {
    /// The site that it signs for.
    pub fn site(&self) -> SiteId {
        self.site
    }

    /// What the issuer says of the site and its key.
    pub fn certificate(&self) -> &SiteCertificate {
        &self.certificate
    }

    /// Draws up the certificate of a service's keys. The signer checks their fingerprint with its operator.
    pub fn prepare_service_certificate(
        &self,
        service: Service,
        identity: PublicIdentity,
    ) -> Result<Unsigned<ServiceCertificate>> {
        self.prepare(ServiceCertificate { service, identity, issued: Timestamp::now() })
    }

    /// Draws up the certificate of a VM host, which will be given the keys of vaults.
    /// The signer checks the fingerprint with its operator.
    pub fn prepare_host_certificate(
        &self,
        name: HostName,
        identity: PublicIdentity,
    ) -> Result<Unsigned<HostCertificate>> {
        self.prepare(HostCertificate { name, identity, issued: Timestamp::now() })
    }

    /// Draws up the certificate of an image. The signer checks the hash with whoever built it.
    pub fn prepare_image_certificate(
        &self,
        name: ImageName,
        hash: Hash,
    ) -> Result<Unsigned<ImageCertificate>> {
        self.prepare(ImageCertificate { name, hash, issued: Timestamp::now() })
    }

    /// Draws up the order that founds the site. The signer checks the fingerprint with the account's owner.
    pub fn prepare_first_super_admin(
        &self,
        account: AccountName,
        identity: PublicIdentity,
        valid_for: Duration,
    ) -> Result<Unsigned<Order>> {
        let instruction = Instruction::FirstSuperAdmin { account, identity: identity.into() };
        let issued = Timestamp::now();
        self.prepare(Order { id: RandomId::generate(), issued, expires: issued.plus(valid_for), instruction })
    }

    /// Private, since a recovery must not be signed without its words.
    fn prepare<T>(&self, statement: T) -> Result<Unsigned<T>> {
        let certified_key = self.certificate.key.clone();
        Ok(Unsigned { statement, site: self.site, key: self.key.find()?, certified_key })
    }
}

impl<T: Statement> Unsigned<T> {
    /// What would be signed.
    pub fn statement(&self) -> &T {
        &self.statement
    }

    /// Unlocks the key, checks that it is the one in the site's certificate, and signs.
    pub fn approve(self) -> Result<Signed<T>> {
        let file = self.key.file().to_owned();
        let key = self.key.unlock()?;
        if key.public_key() != self.certified_key {
            return Err(FailureKind::Invalid.because(format!(
                "{} is not the key in the site's certificate; nothing was signed",
                file.display()
            )));
        }
        Signed::sign(&self.statement, self.site, &*key)
    }
}
