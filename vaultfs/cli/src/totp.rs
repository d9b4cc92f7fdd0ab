//! `strongroom totp`.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_common::dialogue::Authenticator;
use strongroom_researcher::Researcher;
use strongroom_terminal::passphrase::{one_time_code, show_authenticator_key};
use strongroom_terminal::process::say;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Set up an authenticator app, in place of any earlier one
    Enroll {
        /// Read the new authenticator's first code from FILE instead of asking ('-' is standard input)
        #[arg(long, value_name = "FILE")]
        new_code_file: Option<PathBuf>,
    },
    /// Log in without a code from now on, if the site allows that
    Remove,
}

impl Command {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let Self::Enroll { new_code_file } = self else {
            researcher.remove_second_factor()?;
            return say("Removed your second factor.");
        };
        let factor = researcher.prepare_second_factor()?;
        show_authenticator_key(
            &factor.secret().text_picture("Strongroom", factor.account())?,
            factor.secret().expose(),
        )?;
        factor.approve(one_time_code(new_code_file.as_deref(), Authenticator::New)?)?;
        say(
            "Logging in now needs a code. If you lose the authenticator, someone else whose role is at least yours must reset it.",
        )
    }
}
