//! `token setup`. Each step leaves the token in a state from which the same command goes on.

use std::path::PathBuf;

use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;
use strongroom_common::{FailureKind, Result, question};
use strongroom_keys::Keyholder;
use x509_cert::serial_number::SerialNumber;
use x509_cert::time::Validity;
use yubikey::piv::{self, AlgorithmId};
use yubikey::{Certificate, Error, MgmKey, PinPolicy, TouchPolicy};

use crate::card::Card;
use crate::credentials::{self, Sources};
use crate::slot::{Contents, DECRYPTION, SIGNING, Slot};
use crate::{HardwareToken, check_attestation};

#[derive(clap::Args)]
#[command(after_help = "The PIN that the YubiKey is to have is asked for, or read from --passphrase-file.")]
pub struct Setup {
    /// The YubiKey's serial number, which `token list` shows
    #[arg(long, value_name = "N")]
    serial: u32,
    /// Read the new PUK from the first line of FILE instead of asking
    #[arg(long, value_name = "FILE")]
    puk_file: Option<PathBuf>,
    /// Destroy what another program keeps in slot 94 or 95
    #[arg(long)]
    overwrite: bool,
    /// Go ahead without asking
    #[arg(long)]
    yes: bool,
}

impl Setup {
    pub(crate) fn run(self, pin: &PassphraseSource) -> Result<()> {
        let mut card = Card::open(self.serial)?;
        let mut slots = vec![(SIGNING, SIGNING.read(&mut card)?), (DECRYPTION, DECRYPTION.read(&mut card)?)];
        // The factory's secrets are gone before the first slot is claimed.
        let begun = slots.iter().any(|(_, found)| matches!(found, Contents::Ours(_) | Contents::Unfinished));
        slots.retain(|(_, found)| !matches!(found, Contents::Ours(_)));
        if slots.is_empty() {
            say(format_args!("{card} is set up already; nothing was changed."))?;
        } else {
            self.agree(&mut card, &slots, begun)?;
            let management_key = match begun {
                true => credentials::recall(&mut card, pin)?,
                false => credentials::replace(
                    &mut card,
                    &Sources { pin, puk: &PassphraseSource::new(self.puk_file) },
                )?,
            };
            slots.iter().try_for_each(|(slot, _)| make_key(&mut card, *slot, &management_key))?;
            say(format_args!("{card} is set up."))?;
        }
        drop(card);
        report(self.serial, &HardwareToken::open(self.serial, pin)?)
    }

    fn agree(&self, card: &mut Card, slots: &[(Slot, Contents)], begun: bool) -> Result<()> {
        if let Some((slot, _)) = slots.iter().find(|(_, found)| *found == Contents::Other && !self.overwrite)
        {
            return Err(FailureKind::Conflict.because(format!(
                "{card} has no room for {slot}, which is in use; nothing was changed. `ykman piv info` shows what \
                 is there, and --overwrite destroys it"
            )));
        }
        say(format_args!("About to set up {card}:"))?;
        if !begun {
            say(
                "  Replace its factory PIN, and its factory PUK, which unblocks the PIN, with ones that you choose.",
            )?;
            say("  Replace its factory management key with a random one, kept on it under the PIN.")?;
            say("  Any of these three that is not the factory's stays as it is.")?;
            if !credentials::are_described(card)? {
                say(
                    "  Its firmware cannot say which those are, so the factory PIN and PUK are each tried once.",
                )?;
            }
        }
        for (slot, found) in slots {
            let loss = if *found == Contents::Other { ", DESTROYING what is there now" } else { "" };
            say(format_args!("  Make {slot}{loss}."))?;
        }
        say(
            "  The keys never leave it, and need the PIN and a touch. Its other slots and uses are left alone.",
        )?;
        if self.yes { Ok(()) } else { question::confirm("Type yes to go ahead:", "nothing was changed") }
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

fn report(serial: u32, token: &HardwareToken) -> Result<()> {
    let keys = token.public_identity();
    say(format_args!("  Signing key:  {}", keys.signing_key))?;
    say(format_args!("  Recipient:    {}", keys.recipient))?;
    say(format_args!("  Fingerprint:  {}", keys.fingerprint()))?;
    match token.attestation()?.map(|evidence| check_attestation(&evidence, &keys, serial)) {
        Some(Ok(())) => say("  Attestation:  Yubico's certificates show that it made both keys")?,
        Some(Err(failure)) => say(format_args!("  Attestation:  none that holds: {failure}"))?,
        None => say("  Attestation:  it gives none")?,
    }
    say(
        "Write the PUK down, and keep it apart from the YubiKey. Nobody can copy these keys or bring them back.",
    )?;
    say(
        "Next, a site-key admin runs `strongroom-ceremony site init --token`, and an escrow user `strongroom-ceremony escrow init --token`.",
    )?;
    say(format_args!(
        "A researcher locks their identity to it, with `strongroom passphrase --token {serial}`."
    ))
}
