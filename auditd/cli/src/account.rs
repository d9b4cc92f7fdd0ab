//! Enrolling, logging in and logging out.

use std::path::{Path, PathBuf};

use secrecy::{ExposeSecret, SecretString};
use strongroom_audit_protocol::auditor::{AUTHENTICATOR_LABEL, Enroll, Login, Logout, Session};
use strongroom_audit_protocol::{AuditorLink, Intake, Request, Sighting, Witness};
use strongroom_common::dialogue::{Authenticator, Dialogue, Secret};
use strongroom_common::{AccountName, Failure, FailureKind, Result, Timestamp, Token};
use strongroom_keys::{PublicKey, Site, SiteBundle, TotpSecret};
use strongroom_local::secret_line;
use strongroom_local::versioned::Format;
use strongroom_terminal::passphrase::{self, one_time_code};
use strongroom_terminal::process::{note, say};
use strongroom_transport::Address;
use zeroize::Zeroizing;

use crate::Secrets;
use crate::home::{Home, Settings};

const TOKEN_DIGITS: usize = 64;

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
    /// Where the audit service listens: HOST:PORT, or its socket's path
    #[arg(long, value_name = "ADDRESS", default_value = strongroom_audit_protocol::DEFAULT_SOCKET)]
    audit_service: Address,
    /// The file with your invitation; leave it out if you have enrolled already, in the console or elsewhere
    #[arg(long, value_name = "FILE")]
    invitation_file: Option<PathBuf>,
    /// Use an authenticator that has its key already, such as a hardware token; FILE has that key, in base 32
    #[arg(long, value_name = "FILE", requires = "invitation_file")]
    totp_key_file: Option<PathBuf>,
}

impl Enrolment {
    pub(crate) fn complete(self, home: &Home, secrets: &Secrets) -> Result<()> {
        let settings = Settings {
            name: self.name,
            site: SiteBundle::load(&self.site)?.verify(&self.issuer)?,
            audit_service: self.audit_service.absolute()?,
        };
        let (name, link) = (settings.name.clone(), AuditorLink::new(&settings.audit_service, &settings.site));
        let Some(invitation) = self.invitation_file else {
            home.save_after(&settings, || link.ask(&secrets.login(&name)?))?;
            return say(format_args!("This folder is set up for {name}."));
        };
        let invitation = read_token(&invitation, "an invitation")?;
        let password = for_sending(&secrets.passphrase.new_passphrase(&format!("auditor {name}"))?);
        let secret = match self.totp_key_file {
            Some(file) => {
                let mut key = Zeroizing::new(secret_line::read(&file)?.expose_secret().to_ascii_uppercase());
                key.retain(|c| !" \t=".contains(c));
                TotpSecret::from_secret_text(key.as_bytes())
            }
            None => {
                let secret = TotpSecret::generate();
                passphrase::show_authenticator_key(
                    &secret.text_picture(AUTHENTICATOR_LABEL, &name)?,
                    secret.expose(),
                )
                .map(|()| secret)?
            }
        };
        let code = one_time_code(secrets.code_file.as_deref(), Authenticator::New)?;
        home.save_after(&settings, || {
            link.ask(&Enroll { name: name.clone(), invitation, password, secret, code })
        })?;
        say(format_args!("Enrolled {name}. Try `strongroom-audit query --since 1h`."))
    }
}

/// `what` names it, as in "an invitation".
pub(crate) fn read_token(path: &Path, what: &str) -> Result<Token> {
    let line = secret_line::read(path)?;
    let digits = Zeroizing::new(line.expose_secret().trim().to_ascii_lowercase());
    if digits.len() != TOKEN_DIGITS || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        let message =
            format!("{} is not {what}, whose first line is {TOKEN_DIGITS} hex digits", path.display());
        return Err(FailureKind::Invalid.because(message));
    }
    Ok(Token::presented(&digits))
}

impl Secrets {
    fn login(&self, name: &AccountName) -> Result<Login> {
        let password =
            for_sending(&self.passphrase.secret(Secret::Passphrase { whose: &format!("auditor {name}") })?);
        let code = one_time_code(self.code_file.as_deref(), Authenticator::Present)?;
        Ok(Login { name: name.clone(), password, code })
    }
}

fn for_sending(password: &SecretString) -> Zeroizing<String> {
    Zeroizing::new(password.expose_secret().to_owned())
}

/// An auditor who has enrolled.
pub(crate) struct Auditor {
    home: Home,
    secrets: Secrets,
    intake: Intake,
    pub(crate) name: AccountName,
    pub(crate) site: Site,
    pub(crate) link: AuditorLink,
    pub(crate) witness: Witness,
}

impl Auditor {
    pub(crate) fn load(home: Home, secrets: Secrets) -> Result<Self> {
        let Settings { name, site, audit_service } = home.settings()?;
        let (link, intake) =
            (AuditorLink::new(&audit_service, &site), Intake::new(&audit_service, site.clone()));
        Ok(Self { witness: home.witness(&site), home, secrets, intake, name, site, link })
    }

    pub(crate) fn login(&self) -> Result<Session> {
        self.home.keep_session(self.link.ask(&self.secrets.login(&self.name)?)?)
    }

    pub(crate) fn look(&self) -> Result<Sighting> {
        self.witness.look(&self.site, |from| self.intake.extension(from))
    }

    pub(crate) fn alarm(&self, contradiction: &Failure) -> Failure {
        FailureKind::Integrity.because(format!(
            "ALARM: {contradiction}. The checkpoint in {} proves it. If the log was restored from a backup, run `strongroom-audit checkpoint --accept`",
            self.witness.file().display()
        ))
    }

    /// Holds the log to the last checkpoint. If that fails, `work` is still done, since someone has to investigate.
    pub(crate) fn watching(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let (doubt, failure) = match self.look() {
            Ok(Sighting::Contradiction(_, failure)) => {
                ("contradicts what was seen here before", self.alarm(&failure))
            }
            // Nor may a full home folder keep a leaked token from being revoked.
            Err(failure) if failure.kind() != FailureKind::Unavailable => ("cannot be proved", failure),
            looked => return looked.and_then(|_| work()),
        };
        note(format_args!("Warning: what follows is from a log that {doubt}."));
        work().unwrap_or_else(note);
        Err(failure)
    }

    /// Returns whether there was a session to end. If the service is away, it is kept for another try.
    pub(crate) fn logout(&self) -> Result<bool> {
        let ended = self.in_stored_session(|token| self.link.ask(&Logout { session: token.clone() }))?;
        self.home.forget_session()?;
        Ok(ended.is_some())
    }

    /// Asks for something that an API token will do for.
    pub(crate) fn read<R: Request>(&self, request: impl Fn(Token) -> R) -> Result<R::Answer> {
        self.as_reader(|token| self.link.ask(&request(token.clone())))
    }

    /// Asks for something that takes a session.
    pub(crate) fn change<R: Request>(&self, request: impl Fn(Token) -> R) -> Result<R::Answer> {
        self.in_session(|token| self.link.ask(&request(token.clone())))
    }

    pub(crate) fn as_reader<T>(&self, work: impl Fn(&Token) -> Result<T>) -> Result<T> {
        match &self.secrets.token_file {
            Some(file) => work(&read_token(file, "an API token")?),
            None => self.in_session(work),
        }
    }

    /// Runs `work` in the stored session or, if that has ended, in a new one.
    fn in_session<T>(&self, work: impl Fn(&Token) -> Result<T>) -> Result<T> {
        self.in_stored_session(&work)?.map_or_else(|| work(&self.login()?.token), Ok)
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
        read_token(file.path(), "an invitation")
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
