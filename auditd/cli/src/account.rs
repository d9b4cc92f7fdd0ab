//! Enrolling, logging in and logging out.

use std::path::{Path, PathBuf};

use secrecy::{ExposeSecret, SecretString};
use strongroom_audit_protocol::{AuditorLink, Enroll, Login, Logout, Session};
use strongroom_common::passphrase::{self, PassphraseSource};
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, Context, FailureKind, Result, Timestamp, Token};
use strongroom_keys::{PublicKey, SiteBundle};
use zeroize::Zeroizing;

use crate::home::{Home, Settings};

const INVITATION_DIGITS: usize = 64;

#[derive(clap::Args)]
pub(crate) struct Enrolment {
    /// The account name that you were invited under
    name: AccountName,
    /// The site's certificates
    #[arg(long, value_name = "SITE_JSON")]
    site: PathBuf,
    /// The issuer's public key, from a source that you trust
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// Where the audit service listens
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// The file that `strongroom-auditd invite` wrote
    #[arg(long, value_name = "FILE")]
    invitation_file: PathBuf,
}

impl Enrolment {
    pub(crate) fn complete(self, home: &Home, passphrase: &PassphraseSource) -> Result<AccountName> {
        let settings = Settings {
            name: self.name,
            site: SiteBundle::load(&self.site)?.verify(&self.issuer)?,
            socket: std::path::absolute(&self.socket).context(|| "cannot resolve the socket's path")?,
        };
        let request = Enroll {
            name: settings.name.clone(),
            invitation: read_invitation(&self.invitation_file)?,
            password: for_sending(&passphrase.fresh(&format!("auditor {}", settings.name))?),
        };
        home.save_after(&settings, || AuditorLink::new(&settings.socket, &settings.site).ask(&request))?;
        Ok(settings.name)
    }
}

fn read_invitation(path: &Path) -> Result<Token> {
    let line = passphrase::first_line(path)?;
    let digits = Zeroizing::new(line.expose_secret().trim().to_ascii_lowercase());
    if digits.len() != INVITATION_DIGITS || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(FailureKind::Invalid.because(format!(
            "{} is not an invitation, whose first line is {INVITATION_DIGITS} hex digits",
            path.display()
        )));
    }
    Ok(Token::presented(&digits))
}

fn for_sending(password: &SecretString) -> Zeroizing<String> {
    Zeroizing::new(password.expose_secret().to_owned())
}

/// An auditor who has enrolled.
pub(crate) struct Auditor {
    home: Home,
    name: AccountName,
    pub(crate) link: AuditorLink,
}

impl Auditor {
    pub(crate) fn load(home: Home) -> Result<Self> {
        let Settings { name, site, socket } = home.settings()?;
        Ok(Self { home, name, link: AuditorLink::new(&socket, &site) })
    }

    pub(crate) fn login(&self, passphrase: &PassphraseSource) -> Result<Session> {
        let password = for_sending(&passphrase.existing(&format!("auditor {}", self.name))?);
        self.home.keep_session(self.link.ask(&Login { name: self.name.clone(), password })?)
    }

    /// Returns whether there was a session to end. If the service is away, it is kept for another try.
    pub(crate) fn logout(&self) -> Result<bool> {
        let ended = self.in_stored_session(|token| self.link.ask(&Logout { session: token.clone() }))?;
        self.home.forget_session()?;
        Ok(ended.is_some())
    }

    /// Runs `work` in the stored session or, if that has ended, in a new one.
    pub(crate) fn in_session<T>(
        &self,
        passphrase: &PassphraseSource,
        work: impl Fn(&Token) -> Result<T>,
    ) -> Result<T> {
        match self.in_stored_session(&work)? {
            Some(done) => Ok(done),
            None => work(&self.login(passphrase)?.token),
        }
    }

    fn in_stored_session<T>(&self, work: impl FnOnce(&Token) -> Result<T>) -> Result<Option<T>> {
        let live = self.home.session().filter(|session| session.expires > Timestamp::now());
        match live.map(|session| work(&session.token)).transpose() {
            Err(failure) if failure.kind() == FailureKind::LoginRequired => Ok(None),
            other => other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(saved: &str) -> Result<Token> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), saved).unwrap();
        read_invitation(file.path())
    }

    #[test]
    fn an_invitation_survives_being_pasted_but_not_being_cut() {
        let token = Token::generate();
        let pasted = format!("\u{feff}  {}\t\r\n", token.expose().to_uppercase());
        assert_eq!(read(&pasted).unwrap().digest(), token.digest());
        let message = read(&token.expose()[1..]).unwrap_err().to_string();
        assert!(message.contains("64 hex digits") && !message.contains(&token.expose()[1..]), "{message}");
    }
}
