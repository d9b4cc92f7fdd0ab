//! Changes that their author has signed.

use std::cell::LazyCell;
use std::sync::Arc;

use axum::extract::{self, FromRequest, Request};
use rusqlite::Transaction;
use strongroom_api::{AdminAction, Effect, MAX_CHANGES, Refused, Report};
use strongroom_audit_protocol::Event;
use strongroom_common::{Failure, FailureKind, Result, Timestamp};
use strongroom_daemon::{Json, Reply};
use strongroom_keys::Signed;
use strongroom_policy::{Administer, Amendment, Caller, Change, Edit, Refusals, State, UseVault, authorize};

use super::call::Call;
use super::signed::verify;
use super::vm_changes;
use crate::hosts::Hosts;
use crate::quotas::{self, Quotas};
use crate::recorder::AuditEntry;
use crate::registry::{self, accounts, sessions, vaults};
use crate::stores::Stores;
use crate::{actions, differences, envelopes};

/// The action's own record counts the rest.
const MAX_REFUSALS_RECORDED: usize = 100;

pub(super) async fn act(
    call: Call,
    extract::State(stores): extract::State<Arc<Stores>>,
    extract::State(hosts): extract::State<Arc<Hosts>>,
    request: Request,
) -> Reply<Json<Report>> {
    // The body may be large, so only an account gets as far as sending one.
    let account = call.logged_in(actions::ADMIN).await?.name;
    let turn = call.limits().action_bodies.wait(account).await;
    let Json(signed) = Json::<Signed<AdminAction>>::from_request(request, &()).await?;
    call.audited(actions::ADMIN, move |call, db, entry| {
        let (_turn, caller) = (turn, call.caller(db, entry)?);
        let action = verify(call, entry, &signed, &accounts::keys(db, &caller.name)?.signing_key)?;
        let AdminAction { id, expires, dry_run, ref changes } = *action;
        entry.note(|event| event.on(id).with("changes", changes.len()).with("dry-run", dry_run));
        if changes.len() > MAX_CHANGES {
            return Err(FailureKind::Invalid.because(format!("an action has at most {MAX_CHANGES} changes")));
        }
        registry::spend(db, "action", id, expires)?;

        let mut report = Report { id, applied: false, refusals: Vec::new(), effects: Vec::new() };
        let mut events = Vec::new();
        match call
            .authorize(&caller, Administer(changes))?
            .into_inner()
            .and_then(|made| within_quotas(&stores.quotas, &caller, changes, made))
            .and_then(|made| {
                refusing(changes, |change| vm_changes::check(db, call.site(), &hosts, change)).map(|()| made)
            }) {
            Ok(amendment) => {
                (report.applied, report.effects) = (!dry_run, effects(&action.changes, &amendment));
                report.effects.extend(vm_changes::effects(db, &hosts, changes)?);
                if report.applied {
                    events = carry_out(call, db, &hosts, &caller, changes, &amendment)?;
                }
                if !events.is_empty() {
                    events.splice(..0, envelopes::parts(&signed));
                }
            }
            Err(refusals) => {
                events = note_refusals(entry, &action, &refusals)?;
                report.refusals =
                    refusals.into_iter().map(|(position, failure)| Refused { position, failure }).collect();
            }
        }
        entry
            .consequences
            .extend(events.into_iter().map(|event| event.by(&caller.name).with("admin-action", id)));
        Ok(report)
    })
    .await
}

/// The rules do not know what vaults hold, so one that moves to another team is weighed here.
fn within_quotas(
    quotas: &Quotas,
    caller: &Caller,
    changes: &[Change],
    amendment: Amendment,
) -> Result<Amendment, Refusals> {
    let directory = amendment.directory().clone();
    let charges = LazyCell::new(|| quotas.gather(&directory));
    let fits = |vault: &_| {
        let granted = authorize(
            &directory,
            caller,
            Timestamp::now(),
            UseVault { vault: Clone::clone(vault), write: false },
        )?;
        let (quota, _) = charges.tightest(&granted);
        if quota.used > quota.bytes { quotas::exceeded(&granted.team, quota) } else { Ok(()) }
    };
    refusing(changes, |change| match change {
        Change::Charge { vault, .. } => fits(vault),
        _ => Ok(()),
    })
    .map(|()| amendment)
}

fn refusing(changes: &[Change], check: impl Fn(&Change) -> Result<()>) -> Result<(), Refusals> {
    let refusal = |(position, change)| check(change).err().map(|failure| (position, failure));
    let refusals: Refusals = changes.iter().enumerate().filter_map(refusal).collect();
    if refusals.is_empty() { Ok(()) } else { Err(refusals) }
}

fn effects(changes: &[Change], amendment: &Amendment) -> Vec<Effect> {
    // Whoever deletes a team has no right to the names of its members' vaults.
    let is_shown =
        |edit: &&Edit| edit.kind != "vault" || !matches!(changes[edit.cause], Change::DeleteTeam { .. });
    let all = amendment
        .edits()
        .iter()
        .filter(is_shown)
        .flat_map(|edit| edit.differences().into_iter().map(|found| (edit.cause, found)));
    // A whole list could name teams and projects that are out of the author's sight.
    all.map(|(position, difference)| Effect { position, difference: difference.narrowed() }).collect()
}

/// Stores the changes, and returns their events.
fn carry_out(
    call: &Call,
    db: &Transaction,
    hosts: &Hosts,
    caller: &Caller,
    changes: &[Change],
    amendment: &Amendment,
) -> Result<Vec<Event>> {
    let before = call.registry().directory();
    call.registry().amend(db, amendment)?;
    let mut events = Vec::new();
    for edit in amendment.edits() {
        let caused = differences::events(db, edit)?;
        events.extend(caused.into_iter().map(|event| with_particulars(event, &changes[edit.cause])));
        // A stolen session must not come back with the account, even within this action.
        if edit
            .differences()
            .iter()
            .any(|found| found.field == "state" && found.after == State::Deactivated.to_string())
        {
            events.extend(sessions::end_all_of(db, &edit.name.parse()?)?);
        }
    }
    for change in changes {
        match change {
            Change::ResetTotp { account } => {
                accounts::forget_totp(db, account)?;
                events.extend(sessions::end_all_of(db, account)?);
            }
            Change::Declassify { vault, .. } => {
                let vault = amendment.directory().resolve(&caller.name, vault);
                events.push(Event { vault: vaults::id_of(db, &vault)?, ..asked(change)?.on(vault) })
            }
            _ => events.extend(vm_changes::carry_out(db, hosts, &before, &caller.name, change)?),
        }
    }
    Ok(events)
}

/// Marks the action as refused, and returns an event for each refusal.
fn note_refusals(
    entry: &mut AuditEntry,
    action: &AdminAction,
    refusals: &[(usize, Failure)],
) -> Result<Vec<Event>> {
    let worst =
        refusals.iter().find(|(_, failure)| failure.kind() == FailureKind::Denied).or(refusals.first());
    worst.inspect(|(_, failure)| entry.note(|event| event.ended_by(failure).with("refused", refusals.len())));
    let recorded = refusals.iter().take(MAX_REFUSALS_RECORDED);
    let event = |(position, failure): &(usize, Failure)| {
        let change = &action.changes[*position];
        Ok(asked(change)?
            .with("asked", serde_json::to_string(change).unwrap_or_default())
            .with("dry-run", action.dry_run)
            .ended_by(failure))
    };
    recorded.map(event).collect()
}

fn asked(change: &Change) -> Result<Event> {
    let (action, object) = change.audited_as();
    Ok(with_particulars(Event::now(action.parse()?).on(object), change))
}

/// Adds what a change says that no record keeps.
fn with_particulars(event: Event, change: &Change) -> Event {
    match change {
        Change::ApplyProfile { profile, .. } => event.with("profile", profile),
        Change::Untag { reason, .. } => event.with_long("purpose", reason.to_string()),
        Change::Declassify { files, manifest, reason, .. } => {
            event.with("files", files).with("manifest", manifest).with_long("purpose", reason.to_string())
        }
        _ => event,
    }
}
