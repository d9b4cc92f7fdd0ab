//! `strongroom recover`.

use strongroom_commands::Joining;
use strongroom_common::{AccountName, Result};
use strongroom_keys::LockStrength;
use strongroom_researcher::{AFTER_A_RESTORE, Researcher, StartedRecovery};
use strongroom_terminal::process::{note, say};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a new identity for your old key to be recovered to
    Start(Box<Start>),
    /// Once the escrow users are done, take over your account and your vaults with it
    Finish,
}

#[derive(clap::Args)]
pub(crate) struct Start {
    /// Your account, if your whole Strongroom folder is lost too
    name: Option<AccountName>,
    #[command(flatten)]
    joining: Joining,
    #[command(flatten)]
    strength: LockStrength,
}

impl Command {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        match self {
            Self::Start(start) => start.run(researcher),
            Self::Finish => finish(researcher),
        }
    }
}

impl Start {
    fn run(self, researcher: &Researcher) -> Result<()> {
        let StartedRecovery { identity, public_file } =
            researcher.start_recovery(self.name, || self.joining.invited(), self.strength)?;
        say("You have a new identity. These words are its fingerprint. They are no secret:")?;
        say(format_args!("  {}", identity.words()))?;
        say(format_args!("Next, give {} to a super-admin, who requests the order.", public_file.display()))?;
        say("The site-key admin and each escrow user must hear the words from you, in person or by phone.")?;
        say(
            "From the order's execution on, your old key is shut out, so unmount anything that it has mounted.",
        )?;
        say("When they are done, run `strongroom recover finish`.")
    }
}

fn finish(researcher: &Researcher) -> Result<()> {
    let finished = researcher.prepare_recovery()?.approve()?;
    say(format_args!(
        "Your old identity is retired, and your own vaults are under the new one. Back up {}.",
        researcher.home().identity_file().display()
    ))?;
    if finished.is_rolled_back {
        note(format_args!(
            "Warning: one of your vaults is older than this folder has seen it. {AFTER_A_RESTORE}"
        ));
    }
    for (name, failure) in &finished.left_out {
        note(format_args!(
            "Warning: cannot rejoin {name} yet: {failure}. That is tried again whenever you open it."
        ));
    }
    finished.verdict()?;
    if finished.is_rolled_back || !finished.left_out.is_empty() {
        Ok(())
    } else {
        say("Next, mount them as before.")
    }
}
