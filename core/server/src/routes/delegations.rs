//! Giving and revoking delegations, and a delegate's login.

use axum::extract::State;
use rusqlite::Transaction;
use strongroom_api::vm::DelegationPurpose;
use strongroom_api::{Login, RevokedDelegation, Session};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, RandomId, Reason, Result, Timestamp};
use strongroom_daemon::{Json, Path, Query, Reply, blocking};
use strongroom_keys::Signed;
use strongroom_policy::{LogIn, Look, UseDrive, UseVault};
use strongroom_vault_format::{Delegation, LONGEST_DELEGATION, SoundKeyring};

use super::access::{Access, Allowed, ReadingInPerson};
use super::call::Call;
use super::sessions::{Logins, sender_grant};
use super::signed::CLOCK_ALLOWANCE;
use crate::actions;
use crate::registry::accounts;
use crate::registry::delegations::{self, attributed};
use crate::registry::runs::{self, RunRow};

/// So that no member can make the owner's list of them too long to fetch.
const MAX_DELEGATION_BYTES: usize = 4 << 10;

pub(super) async fn grant(
    Allowed(access): ReadingInPerson,
    Query(purpose): Query<DelegationPurpose>,
    Json(signed): Json<Signed<Delegation>>,
) -> Reply<()> {
    blocking(move || {
        let Access { call, vault, store, .. } = &access;
        call.recorder().audited(call.peer, actions::GRANT, |db, entry| {
            entry.event = access.event(actions::GRANT);
            // A mount's old session is not enough.
            let caller = call.caller(db, entry)?;
            call.limits().admin_requests.admit(&caller.name)?;
            let terms = entry
                .authentic(signed.verify(call.site().id(), &accounts::keys(db, &caller.name)?.signing_key))?;
            entry.note(|event| {
                let access = if terms.write { "write" } else { "read" };
                let event = event.under(terms.id, &terms.name).with("receiver", &terms.receiver);
                event.with("access", access).with("expires", terms.expires)
            });
            let permit =
                call.authorize(&caller, UseVault { vault: vault.name.clone(), write: terms.write })?;
            let (keyring, now) = (store.soundest_keyring()?.1, Timestamp::now());
            if terms.expires <= now || terms.expires > now.plus(LONGEST_DELEGATION + CLOCK_ALLOWANCE) {
                return Err(FailureKind::Invalid.because(format!(
                    "a delegation ends within 30 days from now, which is {now} at the main service"
                )));
            }
            if terms.keyring != keyring.digest() {
                return Err(
                    FailureKind::Conflict.because("the vault's keyring has changed meanwhile; try again")
                );
            }
            let miscounts =
                keyring.membership().is_some_and(|group| group.epochs().len() != terms.epochs as usize);
            if miscounts || signed.to_json().len() > MAX_DELEGATION_BYTES {
                return Err(
                    FailureKind::Invalid.because("the delegation is padded, or miscounts the vault's epochs")
                );
            }
            if terms.write && keyring.group.as_ref().is_some_and(|group| !group.upgraded) {
                return Err(Reason::UpgradeNeeded.because(format!(
                    "members who have Strongroom's first release could not read what a delegate writes; \
                     once all have a later one, {} runs `strongroom vault upgrade {}`",
                    permit.owner, vault.name
                )));
            }
            if terms.account != caller.name {
                return Err(Reason::NotDelegated.because("a delegation is in the name of whoever gives it"));
            }
            keyring.admit(&signed, call.site().id())?;
            let run = purpose.run.map(|run| entered_run(db, run, &caller.name)).transpose()?;
            if let Some(run) = &run {
                entry.note(|event| event.with("vm", &run.vm).with("run", run.id).with("host", &run.host));
                call.authorize(
                    &caller,
                    UseDrive { vm: run.vm.clone(), vault: vault.name.clone(), is_mounted: false },
                )?;
            }
            delegations::insert(
                db,
                &permit,
                &caller,
                &signed,
                &terms,
                run.as_ref().map(|run| (&run.vm, run.id)),
            )
        })
    })
    .await
}

fn entered_run(db: &Transaction, id: RandomId, user: &AccountName) -> Result<RunRow> {
    let has_entered = runs::seats(db, id)?.iter().any(|(_, seated)| seated == user);
    let run = runs::find(db, id)?.filter(|_| has_entered);
    run.ok_or_else(|| Reason::VmStopped.because("the VM has stopped, or you have not entered it"))
}

/// For the owner, whose next keyring is to keep them.
pub(super) async fn live(Allowed(access): ReadingInPerson) -> Reply<Json<Vec<Signed<Delegation>>>> {
    blocking(move || {
        access.call.limits().admin_requests.admit(&access.caller.name)?;
        let is_owner = access.permit.owner == access.caller.name;
        access.call.registry().read(|db| {
            let rows = delegations::live_in(db, access.vault.id)?;
            let seen = rows.iter().filter(|row| is_owner || row.account == access.caller.name);
            seen.filter_map(|row| delegations::signed(db, row.id).transpose())
                .collect::<Result<_>>()
                .map(Json)
        })
    })
    .await
}

/// By its grantor, whatever has become of their access to the vault, or by a group's owner.
pub(super) async fn revoke(call: Call, Path(id): Path<RandomId>) -> Reply<Json<RevokedDelegation>> {
    call.audited(actions::REVOKE, move |call, db, entry| {
        let caller = call.caller(db, entry)?;
        call.limits().admin_requests.admit(&caller.name)?;
        call.authorize(&caller, Look)?;
        let directory = call.registry().directory();
        let row = delegations::find(db, id)?
            .filter(|row| row.account == caller.name || *directory.owner_of(&row.vault.name) == caller.name)
            .ok_or_else(|| FailureKind::NotFound.because(format!("you have no delegation {id}")))?;
        entry.note(|event| row.describe(event));
        delegations::revoke(db, id)?;
        let owner = directory.owner_of(&row.vault.name).clone();
        Ok(RevokedDelegation {
            vault: row.vault.name,
            owner,
            has_key: row.has_key,
            signed: delegations::signed(db, id)?,
        })
    })
    .await
}

pub(super) async fn log_in(
    call: Call,
    State(logins): State<Logins>,
    Path(id): Path<RandomId>,
    Json(login): Json<Signed<Login>>,
) -> Reply<Json<Session>> {
    call.audited(actions::LOGIN, move |call, db, entry| {
        let (claimed, site) = (login.unverified()?, call.site().id());
        entry.note(|event| event.on(&claimed.account));
        logins.challenges.take(claimed.challenge)?;
        let unknown =
            || Reason::DelegationEnded.because("the site has no such delegation, or has it no longer");
        let row =
            delegations::find(db, id)?.filter(|row| row.account == claimed.account).ok_or_else(unknown)?;
        let (signed, key) = (
            delegations::signed(db, id)?.ok_or_else(unknown)?,
            accounts::keys(db, &row.account)?.signing_key,
        );
        // The registry is not signed, and the grantor may have another key by now.
        let terms = signed.verify(site, &key).map_err(|_| unknown())?;
        login.verify(site, &terms.delegate.signing_key).map_err(|_| unknown())?;
        entry.note(|event| attributed(event, &row.account, Some(&row)).in_vault(row.vault.id));
        call.limits().logins.admit(&(call.peer.origin(), row.account.clone()))?;
        row.check_is_live()?;
        let welcome = call.authorize(&row.grantor(), LogIn { totp: None, claims: false })?;
        Ok(Session {
            token: delegations::start_session(db, &welcome, id)?,
            expires: row.expires,
            grant: sender_grant(call, db, &row.account, key, Some(signed))?,
        })
    })
    .await
}

/// Revokes the delegations that `next` drops, and returns the events for that.
pub(super) fn follow_keyring(
    access: &Access,
    db: &Transaction,
    old: &SoundKeyring,
    next: &SoundKeyring,
) -> Result<Vec<Event>> {
    let keeps = |signed: &Signed<Delegation>| next.admit(signed, access.call.site().id()).is_ok();
    let mut dropped = Vec::new();
    for row in delegations::live_in(db, access.vault.id)? {
        if !delegations::signed(db, row.id)?.is_some_and(|signed| keeps(&signed)) {
            dropped.push(row);
        }
    }
    let epochs = |keyring: &SoundKeyring| keyring.membership().map(|member_list| member_list.epochs().len());
    if epochs(next) > epochs(old) || next.group.is_none() && next.digest() != old.digest() {
        delegations::note_new_epoch(db, access.vault.id, keeps)?;
    }
    delegations::revoke_all(db, &dropped, "keyring")
}
