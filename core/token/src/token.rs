//! A token that has been set up, as a holder of keys.

use std::sync::Arc;

use p256::ecdsa::signature::Verifier;
use p256::ecdsa::{Signature, VerifyingKey};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use strongroom_common::{Dialogue, Failure, FailureKind, Result};
use strongroom_keys::{Attestation, Keyholder, PivRecipient, PublicIdentity, PublicKey, Signer};
use yubikey::piv::{self, AlgorithmId};
use yubikey::{Buffer, ObjectId, YubiKey};
use zeroize::Zeroizing;

use crate::card::Card;
use crate::model;
use crate::pin::Pin;
use crate::slot::{self, Contents, DECRYPTION, SIGNING};

/// Holds the certificate that Yubico gave the token's attestation key.
const ATTESTATION_OBJECT: ObjectId = 0x5f_ff01;

/// A YubiKey with Strongroom's two keys on it. Dropping it makes the YubiKey forget its PIN.
pub struct HardwareToken {
    card: Mutex<Card>,
    signing: p256::PublicKey,
    decryption: p256::PublicKey,
}

impl HardwareToken {
    /// Finds the YubiKey and reads its public keys. The PIN is asked for once, when a key is first used.
    pub fn open(serial: u32, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        let mut card = Card::open(serial, dialogue)?;
        match (SIGNING.read(&mut card)?, DECRYPTION.read(&mut card)?) {
            (Contents::Ours(signing), Contents::Ours(decryption)) => {
                Ok(Self { card: Mutex::new(card), signing, decryption })
            }
            (Contents::Ours(_), Contents::Other) | (Contents::Other, Contents::Ours(_)) => {
                Err(FailureKind::Failed.because(format!(
                    "one of Strongroom's two slots on {card} is damaged, or another program has written to it; \
                     `ykman piv info` shows slots 94 and 95"
                )))
            }
            _ => Err(FailureKind::NotFound.because(format!(
                "{card} has no Strongroom keys; run `strongroom-ceremony token setup --serial {serial}`, or the \
                 same with `strongroom`"
            ))),
        }
    }

    /// Gives notice if its firmware lets a signing key be copied.
    pub fn warn_of_firmware(&self) {
        model::warn_of_firmware(&mut self.card.lock());
    }

    /// The token's evidence that it made both keys, if it gives any, for [`check_attestation`](crate::check_attestation).
    pub fn attestation(&self) -> Result<Option<Attestation>> {
        let mut card = self.card.lock();
        // Connects afresh, if the card has been reset since it was opened.
        card.pin_tries()?;
        let both =
            |yubikey: &mut _| Ok(slot::attest(yubikey, SIGNING)?.zip(slot::attest(yubikey, DECRYPTION)?));
        let Some((signing, decryption)) = card.call(both)? else {
            // A card that has been pulled gives none either.
            return card.pin_tries().map(|_| None);
        };
        let object = card.object(ATTESTATION_OBJECT)?;
        Ok(slot::certificate_in(&object).map(|token| Attestation {
            token: token.to_vec(),
            signing,
            decryption,
        }))
    }

    fn use_key(&self, operation: impl Fn(&mut YubiKey) -> yubikey::Result<Buffer>) -> Result<Buffer> {
        let mut card = self.card.lock();
        let (serial, dialogue) = (card.serial(), card.dialogue.clone());
        card.unlock_once(|tries| Pin::existing(&*dialogue, serial, tries))?;
        card.use_key(operation)
    }

    fn open_file(&self, file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        PivRecipient::from(self.decryption).decrypt(file, &|point| {
            self.use_key(|yubikey| piv::decrypt_data(yubikey, point, AlgorithmId::EccP256, DECRYPTION.id))
        })
    }

    fn replaced_key(&self) -> Failure {
        FailureKind::Failed.because(format!(
            "a key on {} is no longer the one in its certificate; another program has replaced it, so treat the \
             YubiKey as lost",
            self.card.lock()
        ))
    }
}

impl Signer for HardwareToken {
    fn public_key(&self) -> PublicKey {
        self.signing.into()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let digest = Sha256::digest(message);
        let der =
            self.use_key(|yubikey| piv::sign_data(yubikey, &digest, AlgorithmId::EccP256, SIGNING.id))?;
        Signature::from_der(&der)
            .ok()
            .filter(|signature| VerifyingKey::from(self.signing).verify(message, signature).is_ok())
            .map(|signature| signature.to_bytes().to_vec())
            .ok_or_else(|| self.replaced_key())
    }
}

impl Keyholder for HardwareToken {
    fn public_identity(&self) -> PublicIdentity {
        slot::identity(self.signing, self.decryption)
    }

    fn decrypt(&self, file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let is_damage = |failure: &Failure| failure.kind() == FailureKind::Integrity;
        match self.open_file(file) {
            // A wrong key in the slot looks just like a damaged file, so the token must first open a good one.
            Err(damage) if is_damage(&damage) => {
                match self.open_file(&self.public_identity().recipient.encrypt(&[])?) {
                    Ok(_) => Err(damage),
                    Err(failure) if is_damage(&failure) => Err(self.replaced_key()),
                    Err(fault) => Err(fault),
                }
            }
            opened => opened,
        }
    }
}
