//! `strongroom totp`.

use std::path::PathBuf;

use strongroom_api::TotpChange;
use strongroom_client::{Client, Credentials, Home};
use strongroom_common::Result;
use strongroom_common::passphrase::one_time_code;
use strongroom_common::process::say;
use strongroom_keys::TotpSecret;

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
    pub(crate) fn run(self, home: Home, credentials: Credentials) -> Result<()> {
        let client = Client::at_home(home, credentials)?;
        client.identity()?;
        let Self::Enroll { new_code_file } = self else {
            client.change_totp(TotpChange::Remove)?;
            return say("Removed your second factor.");
        };
        let secret = TotpSecret::generate();
        secret.present("Strongroom", &client.profile().account)?;
        let code = one_time_code(new_code_file.as_deref(), "The code that the app shows now: ")?;
        client.change_totp(TotpChange::Enroll { secret, code })?;
        say(
            "Logging in now needs a code. If you lose the authenticator, someone else whose role is at least yours must reset it.",
        )
    }
}
