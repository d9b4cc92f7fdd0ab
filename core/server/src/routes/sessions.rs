//! Logging in with a signed challenge and a second factor, and logging out.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::Transaction;
use strongroom_api::{Challenge, LoggedIn, Login, LoginRequest, Session, TotpChange};
use strongroom_audit_protocol::{Event, SenderGrant};
use strongroom_common::{AccountName, FailureKind, RandomId, Result, Timestamp};
use strongroom_daemon::{Json, Refusal, Reply};
use strongroom_keys::Signed;
use strongroom_policy::{AskForSummary, Caller, LogIn};

use super::Call;
use crate::actions;
use crate::escrow::succession::{self, Claim};
use crate::escrow::{Step, deposit};
use crate::registry::accounts;
use crate::registry::sessions::{self, Proof, Purpose};
use crate::service::Entry;

const CHALLENGE_LIFETIME: Duration = Duration::from_secs(60);

/// The challenges handed out and not yet answered. The limit on logins bounds their number.
#[derive(Default)]
pub(super) struct Challenges(Mutex<HashMap<RandomId, Instant>>);

impl Challenges {
    fn issue(&self) -> RandomId {
        let (mut open, challenge) = (self.0.lock(), RandomId::generate());
        open.retain(|_, issued| issued.elapsed() < CHALLENGE_LIFETIME);
        open.insert(challenge, Instant::now());
        challenge
    }

    pub(super) fn take(&self, challenge: RandomId) -> Result<()> {
        match self.0.lock().remove(&challenge) {
            Some(issued) if issued.elapsed() < CHALLENGE_LIFETIME => Ok(()),
            _ => Err(FailureKind::LoginRequired.because("the challenge is used up or too old; log in again")),
        }
    }
}

/// Anyone may ask: a random value tells and changes nothing.
pub(super) async fn challenge(call: Call) -> Reply<Json<Challenge>> {
    call.service.limits.logins.admit(&call.peer).map_err(Refusal::unrecorded)?;
    call.in_turn(|Call { service, peer, .. }| {
        service.record_rationed(*peer, Event::now(actions::CHALLENGE));
        Ok(Challenge { challenge: service.limits.challenges.issue() })
    })
    .await
}

pub(super) async fn log_in(call: Call, Json(request): Json<LoginRequest>) -> Reply<Json<LoggedIn>> {
    call.in_turn(move |call| {
        let claimed = claimed(call, &request)?;
        call.service.audited_for(&claimed.account, call.peer, actions::LOGIN, |db, entry| {
            admit(call, db, entry, &claimed, &request, None)
        })
    })
    .await
}

/// A login with the key that a recovery has been delivered to. Once that has succeeded, it is a login like any other.
pub(super) async fn claim(call: Call, Json(request): Json<LoginRequest>) -> Reply<Json<LoggedIn>> {
    call.in_turn(move |call| {
        let (service, claimed) = (&call.service, claimed(call, &request)?);
        let log_in = || {
            service.audited(call.peer, actions::LOGIN, |db, entry| {
                let claim = Step { service, db, entry, actor: claimed.account.clone() }.claim()?;
                admit(call, db, entry, &claimed, &request, claim.filter(|_| request.totp.is_none()))
            })
        };
        // Only the receiver's own signature starts the step, so that nobody else can have it announced in their name.
        let receiver = service.registry.read(|db| succession::receiver(db, &claimed.account))?;
        match receiver.is_some_and(|key| request.login.verify(service.site.id(), &key).is_ok()) {
            true => service.announced(call.peer, &claimed.account, &actions::RECOVERY_COMPLETE, log_in),
            false => log_in(),
        }
    })
    .await
}

fn claimed(call: &Call, request: &LoginRequest) -> Result<Login> {
    request
        .login
        .unverified()
        .map_err(|failure| call.service.refuse(call.peer, Event::now(actions::LOGIN), failure))
}

fn admit(
    call: &Call,
    db: &Transaction,
    entry: &mut Entry,
    claimed: &Login,
    request: &LoginRequest,
    claim: Option<Claim>,
) -> Result<LoggedIn> {
    let (service, name) = (&call.service, &claimed.account);
    entry.note(|event| event.on(name));
    service.limits.challenges.take(claimed.challenge)?;
    let key = match &claim {
        Some(claim) => Some(claim.key()?),
        None => accounts::find_keys(db, name)?.map(|keys| keys.signing_key),
    };
    let key = key
        .filter(|key| request.login.verify(service.site.id(), key).is_ok())
        .ok_or_else(|| FailureKind::Denied.because("this site has no account with that name and that key"))?;
    entry.note(|event| event.by(name));

    let mut proof = proof(call, db, name, request)?;
    let caller = Caller { name: name.clone(), second_factor: proof != Proof::KeyAlone };
    let totp = request.totp.as_ref().map(|change| matches!(change, TotpChange::Enroll { .. }));
    let welcome =
        call.authorize(&caller, LogIn { totp, claims: claim.is_some() }).inspect_err(|failure| {
            // It is how a client learns to ask for a code, and should not count as a failed login.
            if failure.kind() == FailureKind::CodeRequired {
                entry.event.action = actions::CODE_WANTED;
            }
        })?;
    if let Some(change) = &request.totp {
        service.registry.amend(db, &welcome.amendment)?;
        let event = Event::now(actions::TOTP).by(name).on(name).with("before", proof == Proof::Code);
        entry.consequences.push(event.with("after", totp == Some(true)));
        proof = change_totp(call, db, name, change)?;
    }
    if let Some(claim) = &claim {
        Step { service, db, entry, actor: name.clone() }.succeed(claim)?;
    }
    entry.note(|event| event.with("second-factor", proof != Proof::KeyAlone));

    let (token, expires) = sessions::start(db, &welcome, name, proof)?;
    let grant = SenderGrant {
        account: name.clone(),
        key,
        issued: Timestamp::now(),
        succession: succession::last_succession(db, name)?,
    };
    let grant = Signed::sign(&grant, service.site.id(), &service.identity.signing)?;
    let (state, announcements, flags) = (welcome.state, welcome.announcements.clone(), welcome.flags);
    let (escrow_wanted, mut notices) = (deposit::is_wanted(db, name, state)?, deposit::notices(db, name)?);
    notices.extend(call.authorize(&caller, AskForSummary).ok().and_then(|_| crate::watch::notice(service)));
    Ok(LoggedIn {
        session: Session { token, expires, grant },
        state,
        announcements,
        flags,
        escrow_wanted,
        notices,
    })
}

fn proof(call: &Call, db: &Transaction, name: &AccountName, request: &LoginRequest) -> Result<Proof> {
    let shown = match &request.code {
        Some(code) => {
            // Only the holder of the key gets this far, so nobody else can use up the tries.
            call.service.limits.codes.admit(name)?;
            accounts::spend_code(db, &call.service.identity.decryption, name, code)?.then_some(Proof::Code)
        }
        None if request.totp.is_some() => None,
        None => sessions::vouches(db, call.token.as_ref(), name)?.then_some(Proof::Vouched),
    };
    Ok(shown.unwrap_or(Proof::KeyAlone))
}

/// Whoever held the old factor is logged out. Returns what now stands behind this login.
fn change_totp(call: &Call, db: &Transaction, name: &AccountName, change: &TotpChange) -> Result<Proof> {
    sessions::end_all_of(db, name)?;
    match change {
        TotpChange::Enroll { secret, code } => {
            accounts::enroll(db, &call.service.identity.decryption, name, secret, code).map(|()| Proof::Code)
        }
        TotpChange::Remove => accounts::forget_totp(db, name).map(|()| Proof::KeyAlone),
    }
}

/// Any session may end itself, whatever has become of its account.
pub(super) async fn log_out(call: Call) -> Reply<Json<()>> {
    call.audited(actions::LOGOUT, |call, db, entry| {
        call.caller_for(Purpose::Mount, db, entry)?;
        call.token.iter().try_for_each(|token| sessions::end(db, token))
    })
    .await
}
