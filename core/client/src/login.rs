//! Logging in, with a one-time code where the account has a second factor.

use std::path::PathBuf;
use std::sync::Once;

use strongroom_api::{Challenge, LoggedIn, Login, LoginRequest, Session, TotpChange, routes};
use strongroom_common::passphrase::{PassphraseSource, one_time_code};
use strongroom_common::process::note;
use strongroom_common::{FailureKind, Result, Token};
use strongroom_keys::Service;
use strongroom_transport::{Call, Method};

use crate::connection::Source;
use crate::{Client, Home};

/// The options that say where a program finds the user's secrets.
#[derive(Clone, Debug, clap::Args)]
pub struct Credentials {
    /// Of the identity.
    #[command(flatten)]
    pub passphrase: PassphraseSource,
    /// Read the one-time code, if one is needed, from FILE instead of asking ('-' is standard input)
    #[arg(long, value_name = "FILE", env = "STRONGROOM_CODE_FILE", global = true)]
    code_file: Option<PathBuf>,
}

impl Credentials {
    /// Has another of our programs look in the same places.
    pub fn pass_to(&self, command: &mut std::process::Command) {
        command.envs(self.passphrase.file().map(|file| ("STRONGROOM_PASSPHRASE_FILE", file)));
        command.envs(self.code_file.as_ref().map(|file| ("STRONGROOM_CODE_FILE", file)));
    }
}

impl Client {
    /// Changes the account's second factor, which ends its other sessions.
    pub fn change_totp(&self, change: TotpChange) -> Result<()> {
        let session = self.log_in_in_person(routes::SESSION, Some(change))?;
        *self.session.lock() = Some(session);
        Ok(())
    }

    pub(crate) fn log_in(&self) -> Result<Session> {
        match &self.source {
            Source::Person(..) => self.log_in_in_person(routes::SESSION, None),
            Source::Unattended(home) => {
                let voucher = home.as_ref().and_then(Home::session);
                self.start_session(
                    routes::SESSION,
                    voucher.as_ref().map(|session| &session.token),
                    None,
                    None,
                )
            }
        }
    }

    pub(crate) fn log_in_in_person(&self, route: &str, totp: Option<TotpChange>) -> Result<Session> {
        match self.start_session(route, None, None, totp.clone()) {
            Err(failure) if failure.kind() == FailureKind::CodeRequired => self.log_in_with_code(route, totp),
            other => other,
        }
    }

    pub(crate) fn log_in_with_code(&self, route: &str, totp: Option<TotpChange>) -> Result<Session> {
        let Source::Person(_, credentials) = &self.source else {
            return Err(
                FailureKind::CodeRequired.because("a one-time code is needed; run `strongroom login`")
            );
        };
        let which = if totp.is_some() {
            "from the authenticator that you have used so far"
        } else {
            "from your authenticator"
        };
        let code = one_time_code(credentials.code_file.as_deref(), &format!("One-time code {which}: "))?;
        self.start_session(route, None, Some(code), totp)
    }

    fn start_session(
        &self,
        route: &str,
        voucher: Option<&Token>,
        code: Option<Token>,
        totp: Option<TotpChange>,
    ) -> Result<Session> {
        // Unlocked first, since a challenge does not wait for a slow typist.
        let (key, profile) = (self.identity()?.public().signing_key, self.profile());
        let Challenge { challenge } = self.anonymous(Method::POST, routes::CHALLENGES).receive_json()?;
        let login = self.sign(&Login { account: profile.account.clone(), challenge })?;
        let call = voucher.into_iter().fold(self.anonymous(Method::POST, route), Call::bearer);
        let answer: LoggedIn = call.json(&LoginRequest { login, code, totp }).receive_json()?;
        // With a false grant the audit service would refuse every event of this user's.
        let grant = answer
            .session
            .grant
            .verify(profile.site.id(), &profile.site.service(Service::Main).signing_key)?;
        if grant.account != profile.account || grant.key != key {
            return Err(
                FailureKind::Integrity.because("the main service's grant is for another account or key")
            );
        }
        self.keep(Some(&answer.session))?;
        // One command may log in twice, and tells the news once.
        static TOLD: Once = Once::new();
        TOLD.call_once(|| tell(&answer));
        if answer.escrow_wanted && self.escrows_at_login {
            self.escrow_key(&answer.session);
        }
        Ok(answer.session)
    }
}

fn tell(LoggedIn { announcements, flags, notices, .. }: &LoggedIn) {
    for announcement in announcements {
        note(format_args!("Announcement from {}, {}:", announcement.author, announcement.sent));
        // The margin keeps its text from passing for the program's own.
        announcement.text.as_str().lines().for_each(|line| note(format_args!("  | {line}")));
    }
    if *flags > 0 {
        note(format_args!("Flags that wait for a super-admin: {flags}. See `strongroom-admin flag list`."));
    }
    notices.iter().for_each(|notice| note(format_args!("Warning: {notice}")));
}
