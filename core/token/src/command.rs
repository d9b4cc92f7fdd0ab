//! The `token` subcommand of the programs that use tokens.

use strongroom_common::Result;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{note, say};

use crate::card::Card;
use crate::fault::explain;
use crate::readers::Survey;
use crate::setup::Setup;
use crate::slot::{self, Contents, DECRYPTION, SIGNING};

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
            Self::List => list(),
            Self::Setup(setup) => setup.run(pin),
        }
    }
}

fn list() -> Result<()> {
    let Survey { mut serials, obstacle } = Survey::take()?;
    serials.sort_unstable();
    for &serial in &serials {
        say(describe(&mut Card::open(serial)?)?)?;
    }
    if serials.is_empty() && obstacle.is_none() {
        note("No YubiKey is plugged in, or none has its PIV application turned on.");
    }
    obstacle.map_or(Ok(()), |error| Err(explain("a card that is not listed", error)))
}

fn describe(card: &mut Card) -> Result<String> {
    let pin = match card.pin_tries()? {
        None => "PIN entered".to_owned(),
        Some(0) => "PIN blocked".to_owned(),
        Some(tries) => format!("PIN tries left: {tries}"),
    };
    let state = match (SIGNING.read(card)?, DECRYPTION.read(card)?) {
        (Contents::Ours(signing), Contents::Ours(decryption)) => {
            format!("set up, fingerprint {}", slot::identity(signing, decryption).fingerprint())
        }
        (Contents::Other, _) | (_, Contents::Other) => "slot 94 or 95 holds something else".to_owned(),
        (Contents::Empty, Contents::Empty) => "not set up".to_owned(),
        _ => "set-up unfinished".to_owned(),
    };
    Ok(format!("{}  firmware {}  {pin}  {state}", card.serial(), card.yubikey().version()))
}
