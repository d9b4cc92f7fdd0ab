//! `strongroom-ceremony escrow init`.

use std::path::PathBuf;

use strongroom_ceremony::{Enrolling, KeyPlace};
use strongroom_commands::{Joining, locate_home};
use strongroom_common::{AccountName, Result};
use strongroom_escrow::Enrolment;
use strongroom_keys::LockStrength;
use strongroom_local::files;
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::say;

#[derive(clap::Args)]
pub(super) struct Init {
    /// Your name as an escrow user, which must be no account's
    name: AccountName,
    /// The serial number of your YubiKey, after `strongroom-ceremony token setup`
    #[arg(long, value_name = "SERIAL", required_unless_present = "in_file")]
    token: Option<u32>,
    /// Keep the keys in a file under a passphrase instead, if the site allows that
    #[arg(long, conflicts_with = "token")]
    in_file: bool,
    /// A new file for your enrolment; leave it out if you are an escrow user already
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    joining: Joining,
    #[command(flatten)]
    strength: LockStrength,
}

impl Init {
    pub(super) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        let offered = self.joining.profile(self.name)?;
        self.out.as_deref().map_or(Ok(()), files::check_free)?;
        let place = match (self.token, &self.out) {
            (Some(serial), _) => KeyPlace::Token(serial),
            (None, Some(_)) => KeyPlace::File(self.strength),
            (None, None) => KeyPlace::ExistingFile,
        };
        let enrolling = Enrolling::prepare(&locate_home()?, offered, place, passphrase.dialogue())?;
        let Enrolment { name, identity, .. } = enrolling.enrolment();
        say(format_args!("This computer is set up for {name}, whose keys are {}.", enrolling.custody()))?;
        say(format_args!("These words are their fingerprint. They are no secret: {}", identity.words()))?;
        if let Some(file) = enrolling.key_file() {
            say(format_args!(
                "Back up {}. Without it and its passphrase, your shares are lost.",
                file.display()
            ))?;
        }
        let Some(out) = self.out else {
            return say("Next, `strongroom-ceremony status` shows what waits for you.");
        };
        let holder = enrolling.site().certificate().holder.clone();
        enrolling.approve()?.create(&out)?;
        say(format_args!(
            "Next, give {} to a super-admin, and tell {holder} the words, in person or by phone.",
            out.display()
        ))?;
        say("Your keys count for nothing until the site key has signed them into a group.")
    }
}
