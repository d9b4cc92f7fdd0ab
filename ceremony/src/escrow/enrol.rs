//! `strongroom-ceremony escrow init`.

use std::path::PathBuf;

use strongroom_client::escrow::custody_of;
use strongroom_client::{Home, Joining};
use strongroom_common::files::{self, Readers};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_escrow::Enrolment;
use strongroom_keys::{
    Algorithm, DecryptionKey, Identity, KeyFile, Keyholder, LockStrength, Signed, SigningKey,
};
use strongroom_token::HardwareToken;

use super::connection::{KEY, SEATS};
use crate::keys::TokenKeys;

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
    /// Keys in a file that is there already are used, never replaced.
    pub(super) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        let offered = self.joining.profile(self.name)?;
        self.out.as_deref().map_or(Ok(()), files::check_free)?;
        let seat = Home::locate()?.within(SEATS).within(offered.account.as_str());
        let earlier = seat.registered_profile()?;
        if earlier.as_ref().is_some_and(|earlier| earlier.site.id() != offered.site.id()) {
            return Err(FailureKind::Conflict.because(format!(
                "{} is for another site; set STRONGROOM_HOME to another folder",
                seat.path().display()
            )));
        }
        let profile = match earlier {
            Some(earlier) => earlier.updated_by(offered)?,
            None => offered,
        };
        let (site, name) = (&profile.site, &profile.account);
        let file = seat.path().join(KEY);
        let (keys, token): (Box<dyn Keyholder>, _) = match self.token {
            Some(serial) => {
                let token = HardwareToken::open(serial, passphrase)?;
                let record = TokenKeys::of(&token, serial)?;
                // Only the record of another token may give way.
                files::optional(TokenKeys::load(&file))?;
                files::create_private_folder(seat.path()).and_then(|()| record.replace(&file))?;
                (Box::new(token), Some(record.token))
            }
            None if file.exists() => (Box::new(Identity::unlock(&file, passphrase, name.as_str())?), None),
            None if self.out.is_none() => {
                return Err(FailureKind::Usage.because(format!(
                    "pass --out to enrol with new keys or, if you are an escrow user already, first copy your key file to {}",
                    file.display()
                )));
            }
            None => {
                let identity = Identity {
                    signing: SigningKey::generate(Algorithm::P256),
                    decryption: DecryptionKey::generate(),
                };
                let locked = identity.lock(passphrase.fresh(name.as_str())?, self.strength)?;
                files::create_private_folder(seat.path())
                    .and_then(|()| files::create(&file, &locked, Readers::Owner))?;
                (Box::new(identity), None)
            }
        };
        let enrolment = Enrolment { name: name.clone(), identity: keys.public_identity(), token };
        let (id, holder) = (site.id(), site.certificate().holder.clone());
        seat.save_profile(&profile)?;
        say(format_args!(
            "This computer is set up for {name}, whose keys are {}.",
            custody_of(enrolment.token.as_ref(), &enrolment.identity)?
        ))?;
        say(format_args!(
            "These words are their fingerprint. They are no secret: {}",
            enrolment.identity.words()
        ))?;
        let Some(out) = self.out else {
            return say("Next, `strongroom-ceremony status` shows what waits for you.");
        };
        Signed::sign(&enrolment, id, &*keys)?.create(&out)?;
        say(format_args!(
            "Next, give {} to a super-admin, and tell {holder} the words, in person or by phone.",
            out.display()
        ))?;
        say("Your keys count for nothing until the site key has signed them into a group.")
    }
}
