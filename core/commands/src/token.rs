//! The `token` subcommand.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_common::dialogue::Secret;
use strongroom_keys::Keyholder;
use strongroom_terminal::passphrase::{self, PassphraseSource};
use strongroom_terminal::process::{note, say};
use strongroom_terminal::question;
use strongroom_token::{Condition, HardwareToken, Needs, Slots, check_attestation};

/// What can be done to a token by itself.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the YubiKeys that are plugged in
    List,
    /// Replace a YubiKey's factory PIN, PUK and management key, and make Strongroom's two keys on it
    Setup(Setup),
}

impl Command {
    /// Runs it. `pin` gives the PIN that the token has, or is to have.
    pub fn run(self, pin: &PassphraseSource) -> Result<()> {
        match self {
            Self::List => list(pin),
            Self::Setup(setup) => setup.run(pin),
        }
    }
}

fn list(pin: &PassphraseSource) -> Result<()> {
    let (serials, obstacle) = strongroom_token::survey()?;
    serials.iter().try_for_each(|&serial| say(describe(Condition::of(serial, pin.dialogue())?)))?;
    if serials.is_empty() && obstacle.is_none() {
        note("No YubiKey is plugged in, or none has its PIV application turned on.");
    }
    obstacle.map_or(Ok(()), Err)
}

fn describe(Condition { serial, firmware, pin_tries, slots }: Condition) -> String {
    let pin = match pin_tries {
        None => "PIN entered".to_owned(),
        Some(0) => "PIN blocked".to_owned(),
        Some(tries) => format!("PIN tries left: {tries}"),
    };
    let state = match slots {
        Slots::SetUp(keys) => format!("set up, fingerprint {}", keys.fingerprint()),
        Slots::Foreign => "slot 94 or 95 holds something else".to_owned(),
        Slots::Empty => "not set up".to_owned(),
        Slots::Unfinished => "set-up unfinished".to_owned(),
    };
    format!("{serial}  firmware {firmware}  {pin}  {state}")
}

#[allow(missing_docs, reason = "clap would print them")]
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
    fn run(self, pin: &PassphraseSource) -> Result<()> {
        let Self { serial, puk_file, overwrite, yes } = self;
        let confirm =
            || if yes { Ok(()) } else { question::confirm("Type yes to go ahead:", "nothing was changed") };
        let dialogue =
            passphrase::except(pin.dialogue(), |wanted| matches!(wanted, Secret::NewPuk { .. }), puk_file);
        let setup = strongroom_token::Setup::prepare(serial, overwrite, dialogue)?;
        let is_bio = setup.is_bio();
        let outcome = match setup.needs() {
            Needs::Nothing => setup.approve().map(|()| " already; nothing was changed")?,
            Needs::Mark => {
                say(format_args!(
                    "YubiKey {serial} lacks the mark by which `ykman` finds a management key that is under the PIN."
                ))?;
                // The token works without the mark, so a refusal is only noted.
                let restored = confirm().and_then(|()| setup.approve());
                restored
                    .inspect_err(|failure| note(format_args!("It stays unmarked: {failure}.")))
                    .map_or(" already; nothing was changed", |()| " already; the mark is back")
            }
            Needs::Keys(steps) => {
                say(format_args!("About to set up YubiKey {serial}:"))?;
                steps.iter().try_for_each(|step| say(format_args!("  {step}")))?;
                confirm().and_then(|()| setup.approve()).map(|()| "")?
            }
        };
        say(format_args!("YubiKey {serial} is set up{outcome}."))?;
        report(serial, &HardwareToken::open(serial, pin.dialogue())?, is_bio)
    }
}

fn report(serial: u32, token: &HardwareToken, is_bio: bool) -> Result<()> {
    let keys = token.public_identity();
    say(format_args!("  Signing key:  {}", keys.signing_key))?;
    say(format_args!("  Recipient:    {}", keys.recipient))?;
    say(format_args!("  Fingerprint:  {}", keys.fingerprint()))?;
    match token.attestation()?.map(|evidence| check_attestation(&evidence, &keys, serial)) {
        Some(Ok(())) => say("  Attestation:  Yubico's certificates show that it made both keys")?,
        Some(Err(failure)) => say(format_args!("  Attestation:  none that holds: {failure}"))?,
        None => say("  Attestation:  it gives none")?,
    }
    let secret = if is_bio { "PIN" } else { "PUK" };
    say(format_args!(
        "Write the {secret} down, and keep it apart from the YubiKey. These keys have no copy, and nobody can bring them back."
    ))?;
    say(
        "Next, a site-key admin runs `strongroom-ceremony site init --token`, and an escrow user `strongroom-ceremony escrow init --token`.",
    )?;
    say(format_args!(
        "A researcher locks their identity to it, with `strongroom passphrase --token {serial}`."
    ))
}
