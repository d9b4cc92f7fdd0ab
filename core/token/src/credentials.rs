//! Replaces whichever of a token's PIN, PUK and management key are still the factory's.

use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::note;
use strongroom_common::{Context, FailureKind, Result};
use yubikey::piv::{self, ManagementSlotId, SlotAlgorithmId, SlotId, SlotMetadata};
use yubikey::{Error, MgmAlgorithmId, MgmKey, MgmType, ObjectId};
use zeroize::Zeroizing;

use crate::card::Card;
use crate::pin::Pin;

const FACTORY_TRIES: u8 = 3;
const FACTORY_MANAGEMENT_KEY: [u8; 24] =
    [1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 7, 8];
/// Readable only with the PIN. Yubico's tools keep the management key in it, under the two tags below.
const PROTECTED_OBJECT: ObjectId = 0x5f_c109;
const PROTECTED_TAG: u8 = 0x88;
const KEY_TAG: u8 = 0x89;

pub(crate) struct Sources<'a> {
    /// The PIN that the token is to have, which it may have already.
    pub(crate) pin: &'a PassphraseSource,
    pub(crate) puk: &'a PassphraseSource,
}

/// Whether the token can say which of its secrets are the factory's, as it can from firmware 5.3.
pub(crate) fn are_described(card: &mut Card) -> Result<bool> {
    Ok(metadata(card, ManagementSlotId::Pin)?.is_some())
}

/// Leaves the card unlocked, and returns its management key. Nothing changes until every answer is in.
pub(crate) fn replace(card: &mut Card, sources: &Sources<'_>) -> Result<MgmKey> {
    let serial = card.serial();
    let (pin, pin_is_new) = match unlock(card, sources.pin)? {
        pin if pin == Pin::factory_pin() => (Pin::fresh(sources.pin, "PIN", serial)?, true),
        pin => (pin, false),
    };
    card.stay_unlocked()?;
    let old_key = management_key(card)?;
    let puk = match has_factory_puk(card)? {
        true => {
            Some(Pin::fresh(sources.puk, "PUK", serial).context(|| "no new PUK (--puk-file can give one)")?)
        }
        false => None,
    };
    if puk.as_ref() == Some(&pin) {
        return Err(
            FailureKind::Invalid.because("the PUK is for when the PIN is forgotten, so the two must differ")
        );
    }

    card.stay_unlocked()?;
    if pin_is_new {
        let changed = card.yubikey().change_pin(Pin::factory_pin().expose(), pin.expose());
        explain_change(card, "PIN", changed)?;
        card.present(pin)?;
    }
    let key = protect(card, old_key)?;
    if let Some(puk) = puk {
        let changed = card.yubikey().change_puk(Pin::factory_puk().expose(), puk.expose());
        explain_change(card, "PUK", changed)?;
    }
    Ok(key)
}

/// For a token that [`replace`] has finished with: unlocks it, and returns its management key.
pub(crate) fn recall(card: &mut Card, pin: &PassphraseSource) -> Result<MgmKey> {
    let serial = card.serial();
    card.unlock_once(|| Pin::existing(pin, serial))?;
    management_key(card)
}

/// Returns the PIN that the card took.
fn unlock(card: &mut Card, source: &PassphraseSource) -> Result<Pin> {
    let tries = card.pin_tries()?;
    if tries == Some(0) {
        return Err(card.explain(Error::PinLocked));
    }
    let may_be_factory = match metadata(card, ManagementSlotId::Pin)? {
        Some(described) => described.default == Some(true),
        // Guessing costs a try until the right PIN follows, so it is done only when none is missing.
        None => tries.is_none_or(|tries| tries >= FACTORY_TRIES),
    };
    if may_be_factory && card.accepts(Pin::factory_pin())? {
        return Ok(Pin::factory_pin());
    }
    let pin = Pin::existing(source, card.serial())?;
    card.pin_tries()?;
    card.present(pin.clone()).map(|()| pin)
}

fn has_factory_puk(card: &mut Card) -> Result<bool> {
    if let Some(described) = metadata(card, ManagementSlotId::Puk)? {
        let blocked = described.retries.is_some_and(|retries| retries.remaining_count == 0);
        return Ok(described.default == Some(true) && !blocked);
    }
    let factory = Pin::factory_puk();
    match card.yubikey().change_puk(factory.expose(), factory.expose()) {
        Ok(()) => Ok(true),
        Err(Error::PinLocked) => Ok(false),
        Err(Error::WrongPin { tries }) => {
            note(format_args!(
                "The PUK is not the factory's, and stays. Finding out used one of its tries; {tries} left."
            ));
            Ok(false)
        }
        Err(error) => Err(card.explain(error)),
    }
}

fn explain_change(card: &mut Card, what: &str, changed: yubikey::Result<()>) -> Result<()> {
    if changed == Err(Error::GenericError) && card.pin_tries().is_ok() {
        return Err(FailureKind::Invalid.because(format!(
            "{card} refused the new {what}; some models refuse a simple one, so choose another"
        )));
    }
    changed.map_err(|error| card.explain(error))
}

/// The factory's key or the one under the PIN, whichever the card takes. Wrong guesses at it are free.
fn management_key(card: &mut Card) -> Result<MgmKey> {
    let algorithm = match metadata(card, ManagementSlotId::Management)?.map(|described| described.algorithm) {
        Some(SlotAlgorithmId::Management(algorithm)) => algorithm,
        _ => MgmAlgorithmId::ThreeDes,
    };
    let protected = card.object(PROTECTED_OBJECT)?;
    let stored = match protected.as_slice() {
        [PROTECTED_TAG, _, KEY_TAG, length, key @ ..] if key.len() == usize::from(*length) => key,
        [] | [PROTECTED_TAG, 0] => &[],
        _ => {
            return Err(FailureKind::Conflict.because(format!(
                "{card} holds another program's data where its management key would go (object 5fc109); use \
                 another YubiKey, or erase all its PIV keys with `ykman piv reset`"
            )));
        }
    };
    for bytes in [&FACTORY_MANAGEMENT_KEY, stored] {
        let Ok(key) = MgmKey::from_bytes(bytes, Some(algorithm)) else { continue };
        match card.yubikey().authenticate(&key) {
            Ok(()) => return Ok(key),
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

/// Returns the key that is now under the PIN: a random one, if `old` is the factory's.
fn protect(card: &mut Card, old: MgmKey) -> Result<MgmKey> {
    card.call(|yubikey| {
        yubikey.authenticate(&old)?;
        if old.as_ref() != FACTORY_MANAGEMENT_KEY {
            // An interruption can leave out the flag that tells Yubico's tools where the key is.
            if yubikey.config()?.mgm_type != MgmType::Protected {
                old.set_protected(yubikey)?;
            }
            return Ok(old);
        }
        let mut object = Zeroizing::new([0; 28]);
        object[..4].copy_from_slice(&[PROTECTED_TAG, 26, KEY_TAG, 24]);
        strongroom_common::fill_random(&mut object[4..]);
        let new = MgmKey::from_bytes(&object[4..], Some(old.algorithm_id()))?;
        // `set_protected` changes the key before it stores it, and an interruption there would lose it for good.
        yubikey.save_object(PROTECTED_OBJECT, object.as_mut())?;
        new.set_protected(yubikey).map(|()| new)
    })
}

fn metadata(card: &mut Card, slot: ManagementSlotId) -> Result<Option<SlotMetadata>> {
    match piv::metadata(card.yubikey(), SlotId::Management(slot)) {
        Err(Error::NotSupported) => Ok(None),
        described => described.map(Some).map_err(|error| card.explain(error)),
    }
}
