//! A group's roster, and the keys by which members know each other.

use axum::extract::{FromRequest, Request};
use rusqlite::Connection;
use strongroom_api::AccountKeys;
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_daemon::{Json, Path, Reply, blocking};
use strongroom_keys::Signed;
use strongroom_policy::records::Member;
use strongroom_policy::{Amendment, KeepRoster, Look, Permit, authorize};
use strongroom_store::{Keyring, RosterChange, SoundKeyring, Storage};

use super::Call;
use super::access::{Access, Allowed, Reading};
use crate::escrow::succession;
use crate::registry::{accounts, vaults};
use crate::service::Entry;
use crate::{actions, differences};

pub(super) async fn keys(call: Call, Path(account): Path<AccountName>) -> Reply<Json<AccountKeys>> {
    call.audited(actions::KEYS, move |call, db, entry| {
        entry.note(|event| event.on(&account));
        let caller = call.caller(db, entry)?;
        call.service.limits.admin_requests.admit(&caller.name)?;
        call.authorize(&caller, Look)?;
        Ok(AccountKeys {
            identity: accounts::keys(db, &account)?,
            orders: succession::all_of(db, &account)?,
            site: call.service.site.bundle().clone(),
        })
    })
    .await
}

/// Given the keyring that is stored already, it only brings the registry into line with that.
pub(super) async fn put_keyring(Allowed(access): Reading, request: Request) -> Reply<()> {
    let turn = access.service.limits.action_bodies.wait(access.caller.name.clone()).await;
    let Json(signed) = Json::<Signed<Keyring>>::from_request(request, &()).await?;
    blocking(move || {
        let (_turn, Access { service, peer, store, vault, .. }) = (turn, &access);
        let mut entry = Entry { event: access.event(actions::GROUP_ROSTER), consequences: Vec::new() };
        let mut check = || {
            service.limits.admin_requests.admit(&access.caller.name)?;
            let keyring = entry.authentic(Keyring::verify(&signed, service.site.id(), vault.id))?;
            service.registry.read(|db| judge(&access, db, &mut entry, &keyring)).map(|_| keyring)
        };
        let keyring = check().map_err(|failure| service.refuse(*peer, entry.event, failure))?;
        // Waiting for the writer to yield is no refusal, and leaves no record.
        let holder = service.registry.read(|db| vaults::writer(db, vault.id))?;
        store
            .make_way_for(&keyring, holder.as_ref())
            .inspect_err(|_| service.stores.waker(vault.id).lease_changed())?;
        crate::activity::record_commits_of(service, vault)?;
        service.audited(*peer, actions::GROUP_ROSTER, |db, entry| {
            entry.event = access.event(actions::GROUP_ROSTER);
            let amendment = judge(&access, db, entry, &keyring)?;
            entry.consequences = differences::of_all(db, &amendment)?
                .into_iter()
                .map(|event| event.by(&access.caller.name))
                .collect();
            store.follow_roster(&signed)?;
            service.registry.amend(db, &amendment)
        })?;
        service.stores.waker(vault.id).lease_changed();
        Ok(())
    })
    .await
}

fn judge(
    access: &Access,
    db: &Connection,
    entry: &mut Entry,
    keyring: &SoundKeyring,
) -> Result<Permit<Amendment>> {
    let roster =
        keyring.membership().ok_or_else(|| FailureKind::Invalid.because("only a group has a roster"))?;
    entry
        .note(|event: Event| event.with("serial", roster.mark().serial).with("epoch", roster.epochs().len()));
    entry.authentic(roster.check_orders(&access.service.site))?;
    let is_new = access.store.keyring()?.digest() != keyring.digest();
    let admitted = match roster.newest_change().filter(|_| is_new) {
        Some(RosterChange::Admit { account, .. } | RosterChange::HandOver { account }) => {
            Some(account.clone())
        }
        _ => None,
    };
    if is_new && roster.signers().last().map(|(signer, _)| signer) != Some(&access.caller.name) {
        return Err(FailureKind::Denied.because("a roster is submitted by whoever signed it"));
    }
    for account in admitted.iter().chain(is_new.then_some(&access.caller.name)) {
        if accounts::find_keys(db, account)?.as_ref() != roster.identity_of(account) {
            return Err(
                FailureKind::Denied.because(format!("the roster does not have {account}'s present key"))
            );
        }
    }
    let members = roster
        .members()
        .iter()
        .map(|(account, member)| (account.clone(), Member::new(member.rights.write, member.rights.until)));
    let request = KeepRoster {
        vault: access.vault.name.clone(),
        owner: roster.owner().clone(),
        members: members.collect(),
        admitted,
    };
    authorize(&access.service.registry.directory(), &access.caller, Timestamp::now(), request)
}
