//! What can be learnt of the YubiKeys that are plugged in, without a PIN.

use std::sync::Arc;

use strongroom_common::{Dialogue, Failure, Result};
use strongroom_keys::PublicIdentity;

use crate::card::Card;
use crate::fault::explain;
use crate::model;
use crate::readers::Survey;
use crate::slot::{self, Contents, DECRYPTION, SIGNING};

/// One YubiKey, as it is now.
#[derive(Clone, Debug)]
pub struct Condition {
    /// Its serial number.
    pub serial: u32,
    /// Its firmware's version.
    pub firmware: String,
    /// How many wrong PINs would block it. It does not say once its PIN has been entered.
    pub pin_tries: Option<u8>,
    /// What is in Strongroom's two slots.
    pub slots: Slots,
}

/// What is in Strongroom's two slots.
#[derive(Clone, Debug)]
pub enum Slots {
    /// Nothing.
    Empty,
    /// What an interrupted set-up left.
    Unfinished,
    /// These keys.
    SetUp(Box<PublicIdentity>),
    /// Something of another program's.
    Foreign,
}

/// The serial numbers in order, and what kept any other card from answering.
pub fn survey() -> Result<(Vec<u32>, Option<Failure>)> {
    let Survey { mut serials, obstacle } = Survey::take()?;
    serials.sort_unstable();
    Ok((serials, obstacle.map(|error| explain("a card that is not listed", error))))
}

impl Condition {
    /// Reads it, and gives notice if its firmware is weak.
    pub fn of(serial: u32, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        let mut card = Card::open(serial, dialogue)?;
        let pin_tries = card.pin_tries()?;
        let slots = match (SIGNING.read(&mut card)?, DECRYPTION.read(&mut card)?) {
            (Contents::Ours(signing), Contents::Ours(decryption)) => {
                Slots::SetUp(slot::identity(signing, decryption).into())
            }
            (Contents::Other, _) | (_, Contents::Other) => Slots::Foreign,
            (Contents::Empty, Contents::Empty) => Slots::Empty,
            _ => Slots::Unfinished,
        };
        model::warn_of_firmware(&mut card);
        Ok(Self { serial, firmware: card.yubikey().version().to_string(), pin_tries, slots })
    }
}
