//! Commands about the user's account and identity.

use std::path::PathBuf;

use strongroom_commands::Joining;
use strongroom_common::{AccountName, Result};
use strongroom_keys::LockStrength;
use strongroom_researcher::{Registered, Researcher};
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::{note, say};

#[derive(clap::Args)]
pub(crate) struct Register {
    /// The account name that you want
    name: AccountName,
    #[command(flatten)]
    joining: Joining,
    #[command(flatten)]
    strength: LockStrength,
}

impl Register {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let registration = researcher.prepare_registration(self.name, self.joining.invited()?)?;
        let site = registration.profile().site.clone();
        let site_name = &site.certificate().name;
        note(format_args!("Joining \"{site_name}\", whose issuer is {}.", site.issuer()));
        let Registered { standing, identity } = registration.approve(self.strength)?;
        say(format_args!(
            "Registered {} at \"{site_name}\". Its state is {}.",
            standing.name, standing.state
        ))?;
        say(format_args!(
            "An administrator activates a new account, after checking its fingerprint with you: {}",
            identity.fingerprint()
        ))?;
        say(format_args!(
            "Back up {}. Unless it is escrowed, nobody can open your vault without it and its passphrase.",
            researcher.home().identity_file().display()
        ))
    }
}

pub(crate) fn log_in(researcher: &Researcher) -> Result<()> {
    let expires = researcher.log_in()?;
    say(format_args!("Logged in as {} until {expires}.", researcher.home().profile()?.account))
}

pub(crate) fn log_out(researcher: &Researcher) -> Result<()> {
    researcher.log_out()?;
    say("Logged out.")
}

#[derive(clap::Args)]
pub(crate) struct ChangePassphrase {
    /// Lock the identity to this YubiKey, in place of a passphrase
    #[arg(long, value_name = "SERIAL", conflicts_with = "work_factor")]
    token: Option<u32>,
    /// Read the new passphrase, or that YubiKey's PIN, from the first line of FILE instead of asking
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    strength: LockStrength,
}

impl ChangePassphrase {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let new = PassphraseSource::new(self.new_passphrase_file);
        let mut said = Ok(());
        match self.token {
            None => researcher.change_passphrase(&new, self.strength, || {
                said = say(
                    "Changed the passphrase. Copies of the identity made before still open with the old one.",
                );
            }),
            Some(serial) => researcher.lock_to_token(serial, new.dialogue(), || {
                said = say(format_args!(
                    "Locked your identity to YubiKey {serial}. Copies made before still open as they did. \
                     `strongroom passphrase` goes back to a passphrase."
                ));
            }),
        }?;
        said
    }
}
