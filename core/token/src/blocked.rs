//! Giving a blocked YubiKey a new PIN, with its PUK.

use std::sync::Arc;

use secrecy::SecretString;
use strongroom_common::dialogue::Secret;
use strongroom_common::{Dialogue, FailureKind, Result};
use yubikey::Error;

use crate::card::Card;
use crate::credentials::explain_change;
use crate::pin::Pin;
use crate::{model, survey};

/// The serial numbers of the YubiKeys whose PIN is blocked, and that have a PUK.
pub fn blocked(dialogue: &Arc<dyn Dialogue>) -> Result<Vec<u32>> {
    let is_blocked = |serial: &u32| {
        Card::open(*serial, dialogue.clone())
            .is_ok_and(|mut card| card.pin_tries() == Ok(Some(0)) && !model::is_bio(&mut card))
    };
    Ok(survey()?.0.into_iter().filter(is_blocked).collect())
}

/// Sets a new PIN, and keeps the keys. A wrong PUK uses one of its own tries.
pub fn unblock(serial: u32, puk: SecretString, pin: SecretString, dialogue: Arc<dyn Dialogue>) -> Result<()> {
    Secret::NewPin { serial, is_fips: false }.check(&pin)?;
    let (puk, pin) = (Pin::checked(puk, "PUK")?, Pin::checked(pin, "PIN")?);
    if pin == puk {
        return Err(
            FailureKind::Invalid.because("the PUK is for when the PIN is forgotten, so the two must differ")
        );
    }
    let mut card = Card::open(serial, dialogue)?;
    match card.yubikey().unblock_pin(puk.expose(), pin.expose()) {
        Err(Error::WrongPin { tries: 0 } | Error::PinLocked) => Err(FailureKind::Denied
            .because(format!("the PUK of {card} is blocked too; treat the YubiKey as lost"))),
        Err(Error::WrongPin { tries }) => Err(FailureKind::Denied
            .because(format!("wrong PUK for {card}; tries left before its keys are lost for good: {tries}"))),
        changed => explain_change(&mut card, "PIN", changed),
    }
}
