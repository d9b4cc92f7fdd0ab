//! Logging in with a signed challenge and a second factor, and logging out.

use std::sync::Arc;

use axum::extract::State;
use rusqlite::Transaction;
use strongroom_api::{LoggedIn, Login, LoginRequest, Session, TotpChange};
use strongroom_audit_protocol::{Event, SenderGrant};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_daemon::{Json, Reply};
use strongroom_keys::{PublicKey, Signed};
use strongroom_policy::{AskForSummary, Caller, LogIn};
use strongroom_vault_format::Delegation;

use super::call::Call;
use super::challenges::Challenges;
use super::escrow::step_by;
use crate::actions;
use crate::escrow::succession::{self, Claim};
use crate::escrow::{deposit, shut_out};
use crate::recorder::AuditEntry;
use crate::registry::sessions::{self, Proof};
use crate::registry::{accounts, delegations};
use crate::watch::AuditStatus;

/// What a login uses, besides what all routes do.
pub(super) struct Logins {
    pub(super) challenges: Arc<Challenges>,
    pub(super) audit_status: Arc<AuditStatus>,
}

pub(super) async fn log_in(
    call: Call,
    State(logins): State<Logins>,
    Json(request): Json<LoginRequest>,
) -> Reply<Json<LoggedIn>> {
    call.in_turn(move |call| {
        let claimed = claimed(call, &request)?;
        call.recorder().audited_for(&claimed.account, call.peer, actions::LOGIN, |db, entry| {
            admit(call, &logins, db, entry, &claimed, &request, None)
        })
    })
    .await
}

/// A login with the key that a recovery has been delivered to. Once that has succeeded, it is a login like any other.
pub(super) async fn claim(
    call: Call,
    State(logins): State<Logins>,
    Json(request): Json<LoginRequest>,
) -> Reply<Json<LoggedIn>> {
    call.in_turn(move |call| {
        let claimed = claimed(call, &request)?;
        let log_in = || {
            call.recorder().audited(call.peer, actions::LOGIN, |db, entry| {
                let claim = step_by(claimed.account.clone(), call, db, entry).claim()?;
                let claim = claim.filter(|_| request.totp.is_none());
                let mut answer = admit(call, &logins, db, entry, &claimed, &request, claim)?;
                // Whoever comes this way is finishing it.
                answer.notices.retain(|notice| notice != deposit::UNFINISHED);
                Ok(answer)
            })
        };
        // Only the receiver's own signature starts the step, so that nobody else can have it announced in their name.
        let receiver = call.registry().read(|db| succession::receiver(db, &claimed.account))?;
        match receiver.is_some_and(|key| request.login.verify(call.site().id(), &key).is_ok()) {
            true => {
                call.recorder().announced(call.peer, &claimed.account, &actions::RECOVERY_COMPLETE, log_in)
            }
            false => log_in(),
        }
    })
    .await
}

fn claimed(call: &Call, request: &LoginRequest) -> Result<Login> {
    request
        .login
        .unverified()
        .map_err(|failure| call.recorder().refuse(call.peer, Event::now(actions::LOGIN), failure))
}

fn admit(
    call: &Call,
    logins: &Logins,
    db: &Transaction,
    entry: &mut AuditEntry,
    claimed: &Login,
    request: &LoginRequest,
    claim: Option<Claim>,
) -> Result<LoggedIn> {
    let name = &claimed.account;
    entry.note(|event| event.on(name));
    logins.challenges.take(claimed.challenge)?;
    let key = match &claim {
        Some(claim) => Some(claim.key()?),
        None => accounts::find_keys(db, name)?.map(|keys| keys.signing_key),
    };
    let key = key
        .filter(|key| request.login.verify(call.site().id(), key).is_ok())
        .ok_or_else(|| FailureKind::Denied.because(deposit::NO_SUCH_KEY))?;
    entry.note(|event| event.by(name));
    call.limits().logins.admit(&(call.peer.origin(), name.clone()))?;
    if claim.is_none() {
        shut_out::check_key_is_let_in(db, name)?;
    }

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
        call.registry().amend(db, &welcome.amendment)?;
        let event = Event::now(actions::TOTP).by(name).on(name).with("before", proof == Proof::Code);
        entry.consequences.push(event.with("after", totp == Some(true)));
        // Whoever held the old factor is logged out.
        entry.consequences.extend(sessions::end_all_of(db, name)?.into_iter().map(|event| event.by(name)));
        proof = change_totp(call, db, name, change)?;
    }
    if let Some(claim) = &claim {
        step_by(name.clone(), call, db, entry).succeed(claim)?;
    }
    entry.note(|event| event.with("second-factor", proof != Proof::KeyAlone));

    let (token, expires) = sessions::start(db, &welcome, name, proof)?;
    let grant = sender_grant(call, db, name, key, None)?;
    let (state, announcements, flags) = (welcome.state, welcome.announcements.clone(), welcome.flags);
    let (escrow_wanted, mut notices) = (deposit::is_wanted(db, name, state)?, deposit::notices(db, name)?);
    notices.extend(
        call.authorize(&caller, AskForSummary).into_iter().flat_map(|_| logins.audit_status.notices()),
    );
    Ok(LoggedIn {
        session: Session { token, expires, grant },
        state,
        announcements,
        flags,
        escrow_wanted,
        notices,
    })
}

pub(super) fn sender_grant(
    call: &Call,
    db: &Transaction,
    account: &AccountName,
    key: PublicKey,
    delegation: Option<Signed<Delegation>>,
) -> Result<Signed<SenderGrant>> {
    let succession = succession::last_succession(db, account)?;
    let grant =
        SenderGrant { account: account.clone(), key, issued: Timestamp::now(), succession, delegation };
    Signed::sign(&grant, call.site().id(), &call.credentials().identity.signing)
}

fn proof(call: &Call, db: &Transaction, name: &AccountName, request: &LoginRequest) -> Result<Proof> {
    let shown = match &request.code {
        Some(code) => {
            // Only the holder of the key gets this far, so nobody else can use up the tries.
            call.limits().codes.admit(name)?;
            accounts::spend_code(db, &call.credentials().identity.decryption, name, code)?
                .then_some(Proof::Code)
        }
        None if request.totp.is_some() => None,
        None => sessions::vouches(db, call.token.as_ref(), name)?.then_some(Proof::Vouched),
    };
    Ok(shown.unwrap_or(Proof::KeyAlone))
}

/// Returns what now stands behind this login.
fn change_totp(call: &Call, db: &Transaction, name: &AccountName, change: &TotpChange) -> Result<Proof> {
    match change {
        TotpChange::Enroll { secret, code } => {
            accounts::enroll(db, &call.credentials().identity.decryption, name, secret, code)
                .map(|()| Proof::Code)
        }
        TotpChange::Remove => accounts::forget_totp(db, name).map(|()| Proof::KeyAlone),
    }
}

/// Any session may end itself, whatever has become of its account.
pub(super) async fn log_out(call: Call) -> Reply<Json<()>> {
    call.audited(actions::LOGOUT, |call, db, entry| {
        let end = match call.caller_or_delegate(db, entry)? {
            (_, Some(_)) => delegations::end_session,
            (_, None) => sessions::end,
        };
        call.token.iter().try_for_each(|token| end(db, token))
    })
    .await
}
