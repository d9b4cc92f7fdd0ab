//! Logging in, with a one-time code where the account has a second factor.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use strongroom_api::{Challenge, LoggedIn, Login, LoginRequest, Session, TotpChange, routes};
use strongroom_common::dialogue::Authenticator;
use strongroom_common::{Dialogue, Failure, FailureKind, Hash, Result, Token};
use strongroom_keys::{PublicKey, Service, Signed};
use strongroom_transport::{Call, Method};
use strongroom_vault_format::{HeldDelegation, SealedDelegation};

use crate::connection::Source;
use crate::{Client, Home, Profile};

/// How long an unattended client goes without trying the same login again.
const REFUSAL_STANDS: Duration = Duration::from_mins(1);

/// An unattended login that was refused for want of a one-time code.
pub(crate) struct CodeWanted {
    /// The digest of the session that it showed in place of one.
    voucher: Option<Hash>,
    when: Instant,
    refusal: Failure,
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
                self.log_in_unattended(home.as_ref().and_then(Home::session).map(|session| session.token))
            }
            Source::Delegate(held) => self.log_in_as_delegate(held),
        }
    }

    fn log_in_as_delegate(&self, held: &HeldDelegation) -> Result<Session> {
        let (login, path) = (self.answer_challenge()?, routes::fill(routes::DELEGATED_SESSION, &[&held.id]));
        let session: Session = self.anonymous(Method::POST, &path).json(&login).receive_json()?;
        let SealedDelegation { grantor, signed, .. } = held.sealed();
        self.check_grant(&session, &grantor.signing_key, Some(signed.digest())).map(|()| session)
    }

    fn answer_challenge(&self) -> Result<Signed<Login>> {
        let Challenge { challenge } = self.anonymous(Method::POST, routes::CHALLENGES).receive_json()?;
        self.sign(&Login { account: self.profile().account.clone(), challenge })
    }

    /// With a false grant the audit service would refuse every event of this user's.
    fn check_grant(&self, session: &Session, key: &PublicKey, delegation: Option<Hash>) -> Result<()> {
        let Profile { site, account, .. } = self.profile();
        let grant = session.grant.verify(site.id(), &site.service(Service::Main).signing_key)?;
        if (&grant.account, &grant.key, grant.delegation.as_ref().map(Signed::digest))
            != (account, key, delegation)
        {
            return Err(
                FailureKind::Integrity.because("the main service's grant is for another account or key")
            );
        }
        Ok(())
    }

    /// A mount may wait for days until its user gives a code, and must not fill the audit log meanwhile.
    fn log_in_unattended(&self, voucher: Option<Token>) -> Result<Session> {
        let (mut wanted, digest) = (self.code_wanted.lock(), voucher.as_ref().map(Token::digest));
        let stands = |last: &&CodeWanted| last.voucher == digest && last.when.elapsed() < REFUSAL_STANDS;
        if let Some(last) = wanted.as_ref().filter(stands) {
            return Err(last.refusal.clone());
        }
        let outcome = self.start_session(routes::SESSION, voucher.as_ref(), None, None);
        let refusal = outcome.as_ref().err().filter(|failure| failure.kind() == FailureKind::CodeRequired);
        *wanted =
            refusal.cloned().map(|refusal| CodeWanted { voucher: digest, when: Instant::now(), refusal });
        outcome
    }

    pub(crate) fn log_in_in_person(&self, route: &str, totp: Option<TotpChange>) -> Result<Session> {
        match self.start_session(route, None, None, totp.clone()) {
            Err(failure) if failure.kind() == FailureKind::CodeRequired => self.log_in_with_code(route, totp),
            other => other,
        }
    }

    pub(crate) fn log_in_with_code(&self, route: &str, totp: Option<TotpChange>) -> Result<Session> {
        let Source::Person(_) = &self.source else {
            return Err(
                FailureKind::CodeRequired.because("a one-time code is needed; run `strongroom login`")
            );
        };
        let code = self.dialogue.code(if totp.is_some() {
            Authenticator::Outgoing
        } else {
            Authenticator::Present
        })?;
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
        let key = self.identity()?.public().signing_key;
        let login = self.answer_challenge()?;
        let call = voucher.into_iter().fold(self.anonymous(Method::POST, route), Call::bearer);
        let answer: LoggedIn = call.json(&LoginRequest { login, code, totp }).receive_json()?;
        self.check_grant(&answer.session, &key, None)?;
        self.keep(Some(&answer.session))?;
        // One command may log in twice, and tells the news once.
        if !self.has_told_news.swap(true, Ordering::Relaxed) {
            tell(&*self.dialogue, &answer);
        }
        if answer.escrow_wanted && self.escrows_at_login {
            self.escrow_key(&answer.session);
        }
        Ok(answer.session)
    }
}

fn tell(dialogue: &dyn Dialogue, LoggedIn { announcements, flags, notices, .. }: &LoggedIn) {
    for announcement in announcements {
        dialogue.notice(&format_args!("Announcement from {}, {}:", announcement.author, announcement.sent));
        // The margin keeps its text from passing for the program's own.
        announcement.text.as_str().lines().for_each(|line| dialogue.notice(&format_args!("  | {line}")));
    }
    if *flags > 0 {
        dialogue.notice(&format_args!(
            "Flags that wait for a super-admin: {flags}. See `strongroom-admin flag list`."
        ));
    }
    notices.iter().for_each(|notice| dialogue.notice(&format_args!("Warning: {notice}")));
}
