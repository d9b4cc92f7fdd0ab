//! The management key, which is kept on the token under its PIN, where Yubico's tools look for it.

use strongroom_common::{FailureKind, Result};
use yubikey::piv::{ManagementSlotId, SlotAlgorithmId};
use yubikey::{Buffer, Error, MgmAlgorithmId, MgmKey, ObjectId};
use zeroize::Zeroizing;

use crate::card::Card;

const FACTORY_KEY: [u8; 24] = [1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 7, 8];
/// A FIPS model keeps nothing under its PIN until its key is not the factory's, and a random key that was not kept
/// would be lost to an interruption. This one bridges the gap. It is no secret, and is replaced as the factory's is.
const INTERIM_KEY: [u8; 24] = *b"Strongroom is setting up";

/// Readable only with the PIN. It holds the key under the two tags below.
const PROTECTED_OBJECT: ObjectId = 0x5f_c109;
const PROTECTED_TAG: u8 = 0x88;
const KEY_TAG: u8 = 0x89;

/// Holds the flag without which Yubico's tools do not look in the protected object.
const MARKS_OBJECT: ObjectId = 0x5f_ff00;
const MARKS_TAG: u8 = 0x80;
const FLAGS_TAG: u8 = 0x81;
const KEY_IS_PROTECTED: u8 = 2;

/// A key that the card has taken.
pub(crate) struct ManagementKey {
    pub(crate) key: MgmKey,
    /// Whether the card withholds its protected object, as a FIPS model does while any secret is the factory's.
    pub(crate) awaits_approval: bool,
}

impl ManagementKey {
    /// A key that everyone knows or the one under the PIN, whichever the unlocked card takes. Wrong guesses are free.
    pub(crate) fn find(card: &mut Card) -> Result<Self> {
        let algorithm =
            match card.metadata(ManagementSlotId::Management)?.map(|described| described.algorithm) {
                Some(SlotAlgorithmId::Management(algorithm)) => algorithm,
                _ => MgmAlgorithmId::ThreeDes,
            };
        let protected = protected_object(card)?;
        let stored = match protected.as_ref().map_or(&[][..], |object| object) {
            [PROTECTED_TAG, _, KEY_TAG, length, key @ ..] if key.len() == usize::from(*length) => key,
            [] | [PROTECTED_TAG, 0] => &[],
            _ => {
                return Err(FailureKind::Conflict.because(format!(
                    "{card} holds another program's data where its management key would go (object 5fc109); use \
                     another YubiKey, or erase all its PIV keys with `ykman piv reset`"
                )));
            }
        };
        for bytes in [&FACTORY_KEY, &INTERIM_KEY, stored] {
            let Ok(key) = MgmKey::from_bytes(bytes, Some(algorithm)) else { continue };
            match card.yubikey().authenticate(&key) {
                Ok(()) => return Ok(Self { key, awaits_approval: protected.is_none() }),
                Err(Error::AuthenticationError) => {}
                Err(error) => return Err(card.explain(error)),
            }
        }
        // A card that has been pulled refuses every key too.
        card.pin_tries()?;
        Err(FailureKind::Denied.because(format!(
            "{card} has a management key of someone's own; whoever knows it can put it under the PIN, with \
             `ykman piv access change-management-key --protect`"
        )))
    }

    /// Takes a FIPS model into its approved mode. Its PIN and its PUK must have been changed.
    pub(crate) fn approve(self, card: &mut Card) -> Result<Self> {
        card.call(|yubikey| {
            yubikey.authenticate(&self.key)?;
            MgmKey::from_bytes(INTERIM_KEY, Some(self.key.algorithm_id()))?.set_manual(yubikey, false)
        })?;
        card.stay_unlocked()?;
        let found = Self::find(card)?;
        if found.awaits_approval {
            return Err(FailureKind::Failed.because(format!(
                "{card} is not in its FIPS approved mode, though each factory secret that can be changed has been; \
                 `ykman piv info` shows its state, and `ykman piv reset` starts afresh"
            )));
        }
        Ok(found)
    }

    /// Returns the key that is now under the PIN: a random one, if everyone knows this one.
    pub(crate) fn protect(self, card: &mut Card) -> Result<MgmKey> {
        if self.is_public() {
            return card.call(|yubikey| {
                yubikey.authenticate(&self.key)?;
                let mut object = Zeroizing::new([0; 28]);
                object[..4].copy_from_slice(&[PROTECTED_TAG, 26, KEY_TAG, 24]);
                strongroom_common::fill_random(&mut object[4..]);
                let new = MgmKey::from_bytes(&object[4..], Some(self.key.algorithm_id()))?;
                // `set_protected` changes the key before it stores it, and an interruption there would lose it for good.
                yubikey.save_object(PROTECTED_OBJECT, object.as_mut())?;
                new.set_protected(yubikey).map(|()| new)
            });
        }
        self.mark(card).map(|_| self.key)
    }

    /// Puts back the flag that an interruption can leave out. Returns whether it was missing.
    pub(crate) fn mark(&self, card: &mut Card) -> Result<bool> {
        if self.is_public() || is_marked(card)? {
            return Ok(false);
        }
        card.call(|yubikey| yubikey.authenticate(&self.key).and_then(|()| self.key.set_protected(yubikey)))?;
        // `set_protected` does not say when it fails to write the flag.
        is_marked(card)?.then_some(true).ok_or_else(|| card.explain(Error::GenericError))
    }

    fn is_public(&self) -> bool {
        [FACTORY_KEY, INTERIM_KEY].iter().any(|public| public == self.key.as_ref())
    }
}

/// `None` if the card withholds it though it is unlocked.
fn protected_object(card: &mut Card) -> Result<Option<Buffer>> {
    match card.yubikey().fetch_object(PROTECTED_OBJECT) {
        Ok(object) => Ok(Some(object)),
        Err(Error::NotFound) => Ok(Some(Buffer::default())),
        Err(Error::GenericError) if card.pin_tries()?.is_none() => Ok(None),
        Err(error) => Err(card.explain(error)),
    }
}

/// The crate's `config` cannot tell, since it says so of any card that has a key in its protected object.
pub(crate) fn is_marked(card: &mut Card) -> Result<bool> {
    let object = card.object(MARKS_OBJECT)?;
    let [MARKS_TAG, _, items @ ..] = object.as_slice() else { return Ok(false) };
    let mut items = items;
    while let [tag, length, rest @ ..] = items {
        if let (FLAGS_TAG, 1.., [flags, ..]) = (*tag, *length, rest) {
            return Ok(flags & KEY_IS_PROTECTED != 0);
        }
        items = rest.get(usize::from(*length)..).unwrap_or_default();
    }
    Ok(false)
}
