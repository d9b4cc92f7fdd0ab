//! Sets a token up. Each step leaves it in a state from which another attempt goes on.

use std::sync::Arc;

use strongroom_common::{Dialogue, FailureKind, Result};
use x509_cert::serial_number::SerialNumber;
use x509_cert::time::Validity;
use yubikey::piv::{self, AlgorithmId};
use yubikey::{Certificate, Error, MgmKey, PinPolicy, TouchPolicy};

use crate::card::Card;
use crate::slot::{Contents, DECRYPTION, SIGNING, Slot};
use crate::{credentials, management, model};

/// What would be done to one YubiKey, which has only been read so far.
pub struct Setup {
    card: Card,
    /// Those that lack Strongroom's key.
    slots: Vec<(Slot, Contents)>,
    /// The factory's secrets are gone before the first slot is claimed.
    is_begun: bool,
    is_bio: bool,
    needs: Needs,
}

/// What a YubiKey lacks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Needs {
    /// It is set up.
    Nothing,
    /// It works, but lacks the mark by which `ykman` finds a management key that is under the PIN.
    Mark,
    /// Its keys, which take these steps, each a sentence for its holder.
    Keys(Vec<String>),
}

impl Setup {
    /// Reads the YubiKey. What another program keeps in its two slots is refused, unless it is to be overwritten.
    pub fn prepare(serial: u32, overwrite: bool, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        let mut card = Card::open(serial, dialogue)?;
        model::warn_of_firmware(&mut card);
        let is_bio = model::is_bio(&mut card);
        let mut slots = vec![(SIGNING, SIGNING.read(&mut card)?), (DECRYPTION, DECRYPTION.read(&mut card)?)];
        let is_begun =
            slots.iter().any(|(_, found)| matches!(found, Contents::Ours(_) | Contents::Unfinished));
        slots.retain(|(_, found)| !matches!(found, Contents::Ours(_)));
        if let Some((slot, _)) = slots.iter().find(|(_, found)| *found == Contents::Other && !overwrite) {
            return Err(FailureKind::Conflict.because(format!(
                "{card} has no room for {slot}, which is in use; nothing was changed. `ykman piv info` shows what \
                 is there, and --overwrite destroys it"
            )));
        }
        let mut setup = Self { card, slots, is_begun, is_bio, needs: Needs::Nothing };
        if !setup.slots.is_empty() {
            setup.needs = Needs::Keys(setup.steps()?);
        } else if !management::is_marked(&mut setup.card)? {
            setup.needs = Needs::Mark;
        }
        Ok(setup)
    }

    /// What [`Setup::approve`] would do.
    pub fn needs(&self) -> &Needs {
        &self.needs
    }

    /// Whether it is a YubiKey Bio, which has no PUK.
    pub fn is_bio(&self) -> bool {
        self.is_bio
    }

    /// Does it.
    pub fn approve(self) -> Result<()> {
        let Self { mut card, slots, is_begun, needs, .. } = self;
        if needs == Needs::Nothing {
            return Ok(());
        }
        let management_key = match is_begun {
            true => {
                let found = credentials::recall(&mut card)?;
                if !found.mark(&mut card)? && needs == Needs::Mark {
                    return Err(FailureKind::Failed.because("its management key is one that everyone knows"));
                }
                found.key
            }
            false => credentials::replace(&mut card)?,
        };
        slots.iter().try_for_each(|(slot, _)| make_key(&mut card, *slot, &management_key))
    }

    fn steps(&mut self) -> Result<Vec<String>> {
        let mut secrets = Vec::new();
        if !self.is_begun {
            secrets.push(match self.is_bio {
                true => "Replace its factory PIN, which is its FIDO PIN too, with one that you choose.",
                false => "Replace its factory PIN, and its factory PUK, which unblocks the PIN, with ones that you choose.",
            });
            secrets.push("Replace its factory management key with a random one, kept on it under the PIN.");
            secrets.push("Any of these that is not the factory's stays as it is.");
            if !credentials::are_described(&mut self.card)? {
                secrets.push("Its firmware cannot say which those are, so the factory PIN and PUK are each tried once.");
            }
        }
        let keys = self.slots.iter().map(|(slot, found)| {
            let loss = if *found == Contents::Other { ", DESTROYING what is there now" } else { "" };
            format!("Make {slot}{loss}.")
        });
        let mut outlook = vec![
            "The keys never leave it, and need the PIN and a touch. Its other slots and uses are left alone.",
        ];
        outlook.extend(self.is_bio.then_some(
            "A YubiKey Bio has no PUK, so if its PIN is forgotten or blocked, the keys are lost.",
        ));
        Ok(secrets
            .into_iter()
            .map(str::to_owned)
            .chain(keys)
            .chain(outlook.into_iter().map(str::to_owned))
            .collect())
    }
}

fn make_key(card: &mut Card, slot: Slot, management_key: &MgmKey) -> Result<()> {
    card.stay_unlocked()?;
    card.call(|yubikey| yubikey.authenticate(management_key))?;
    slot.claim(card)?;
    let public = card.call(|yubikey| {
        piv::generate(yubikey, slot.id, AlgorithmId::EccP256, PinPolicy::Once, TouchPolicy::Cached)
    })?;
    card.use_key(|yubikey| {
        yubikey.authenticate(management_key)?;
        let (number, subject) = (SerialNumber::from(u8::from(slot.id)), slot.subject().parse()?);
        let made = Certificate::generate_self_signed::<_, p256::NistP256>(
            yubikey,
            slot.id,
            number,
            Validity::infinity()?,
            subject,
            public.clone(),
            |_| Ok(()),
        );
        // The crate turns every failure to sign into `KeyError`. `use_key` finds out which it was.
        made.map(drop)
            .map_err(|error| if error == Error::KeyError { Error::AuthenticationError } else { error })
    })
}
