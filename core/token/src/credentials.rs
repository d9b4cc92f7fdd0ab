//! Replaces whichever of a token's PIN, PUK and management key are still the factory's.

use strongroom_common::{Context, FailureKind, Result};
use yubikey::piv::ManagementSlotId;
use yubikey::{Error, MgmKey};

use crate::card::Card;
use crate::management::ManagementKey;
use crate::model;
use crate::pin::Pin;

const FACTORY_TRIES: u8 = 3;

/// Whether the token can say which of its secrets are the factory's, as it can from firmware 5.3.
pub(crate) fn are_described(card: &mut Card) -> Result<bool> {
    Ok(card.metadata(ManagementSlotId::Pin)?.is_some())
}

/// Leaves the card unlocked, and returns its management key. Nothing changes until every answer is in.
pub(crate) fn replace(card: &mut Card) -> Result<MgmKey> {
    let old_pin = unlock(card)?;
    let mut management = ManagementKey::find(card)?;
    let (serial, is_fips) = (card.serial(), management.awaits_approval);
    let dialogue = card.dialogue.clone();
    let fresh = |what| Pin::fresh(&*dialogue, what, serial, is_fips);
    let pin = (old_pin == Pin::factory_pin()).then(|| fresh("PIN")).transpose()?;
    card.stay_unlocked()?;
    let puk = has_factory_puk(card)?.then(|| fresh("PUK")).transpose();
    let mut puk = puk.context(|| "no new PUK (--puk-file can give one)")?;
    if puk.as_ref() == Some(pin.as_ref().unwrap_or(&old_pin)) {
        return Err(
            FailureKind::Invalid.because("the PUK is for when the PIN is forgotten, so the two must differ")
        );
    }

    card.stay_unlocked()?;
    if let Some(pin) = pin {
        let changed = card.yubikey().change_pin(old_pin.expose(), pin.expose());
        explain_change(card, "PIN", changed)?;
        card.present(pin)?;
    }
    if is_fips {
        change_puk(card, puk.take())?;
        management = management.approve(card)?;
    }
    let key = management.protect(card)?;
    // Last where it can be, since on old firmware each later run would use one of its tries.
    change_puk(card, puk).map(|()| key)
}

/// For a token that [`replace`] has finished with: unlocks it, and finds its management key.
pub(crate) fn recall(card: &mut Card) -> Result<ManagementKey> {
    let (serial, dialogue) = (card.serial(), card.dialogue.clone());
    card.unlock_once(|tries| Pin::existing(&*dialogue, serial, tries))?;
    ManagementKey::find(card)
}

/// Returns the PIN that the card took.
fn unlock(card: &mut Card) -> Result<Pin> {
    let tries = card.pin_tries()?;
    if tries == Some(0) {
        return Err(card.explain(Error::PinLocked));
    }
    let may_be_factory = match card.metadata(ManagementSlotId::Pin)? {
        Some(described) => described.default == Some(true),
        // Guessing costs a try until the right PIN follows, so it is done only when none is missing.
        None => tries.is_none_or(|tries| tries >= FACTORY_TRIES),
    };
    if may_be_factory && card.accepts(Pin::factory_pin())? {
        return Ok(Pin::factory_pin());
    }
    let pin = Pin::existing(&*card.dialogue, card.serial(), tries)?;
    card.pin_tries()?;
    card.present(pin.clone()).map(|()| pin)
}

fn has_factory_puk(card: &mut Card) -> Result<bool> {
    if model::is_bio(card) {
        return Ok(false);
    }
    if let Some(described) = card.metadata(ManagementSlotId::Puk)? {
        let blocked = described.retries.is_some_and(|retries| retries.remaining_count == 0);
        return Ok(described.default == Some(true) && !blocked);
    }
    let factory = Pin::factory_puk();
    match card.yubikey().change_puk(factory.expose(), factory.expose()) {
        Ok(()) => Ok(true),
        Err(Error::PinLocked) => Ok(false),
        Err(Error::WrongPin { tries }) => {
            card.dialogue.notice(&format_args!(
                "The PUK is not the factory's, and stays. Finding out used one of its tries; {tries} left."
            ));
            Ok(false)
        }
        Err(error) => Err(card.explain(error)),
    }
}

fn change_puk(card: &mut Card, new: Option<Pin>) -> Result<()> {
    let Some(new) = new else { return Ok(()) };
    let changed = card.yubikey().change_puk(Pin::factory_puk().expose(), new.expose());
    explain_change(card, "PUK", changed)
}

pub(crate) fn explain_change(card: &mut Card, what: &str, changed: yubikey::Result<()>) -> Result<()> {
    if changed == Err(Error::GenericError) && card.pin_tries().is_ok() {
        return Err(FailureKind::Invalid.because(format!(
            "{card} refused the new {what}; some models refuse a simple or a short one, so choose another of 8 \
             characters"
        )));
    }
    changed.map_err(|error| card.explain(error))
}
