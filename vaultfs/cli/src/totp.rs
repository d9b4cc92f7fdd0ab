//! `strongroom totp`.

use std::path::PathBuf;

use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;
use strongroom_api::TotpChange;
use strongroom_client::{Client, Credentials, Home};
use strongroom_common::Result;
use strongroom_common::passphrase::one_time_code;
use strongroom_common::process::say;
use strongroom_keys::TotpSecret;
use zeroize::Zeroizing;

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
        present(&secret, &client)?;
        let code = one_time_code(new_code_file.as_deref(), "The code that the app shows now: ")?;
        client.change_totp(TotpChange::Enroll { secret, code })?;
        say(
            "Logging in now needs a code. If you lose the authenticator, someone else whose role is at least yours must reset it.",
        )
    }
}

fn present(secret: &TotpSecret, client: &Client) -> Result<()> {
    // Names and base 32 need no escaping.
    let (account, secret) = (&client.profile().account, secret.expose());
    let link =
        Zeroizing::new(format!("otpauth://totp/Strongroom:{account}?secret={secret}&issuer=Strongroom"));
    say("Scan this with an authenticator app, or type the key into it. Show it to nobody.")?;
    if let Ok(code) = QrCode::new(link.as_bytes()) {
        // Light on dark, as most terminals are.
        let picture = code.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build();
        Zeroizing::new(picture).lines().try_for_each(say)?;
    }
    say(format_args!("Key: {secret}"))
}
