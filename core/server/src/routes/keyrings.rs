//! A vault's next keyring, and the keys by which members know each other.

use axum::extract::{FromRequest, Request};
use rusqlite::Connection;
use strongroom_api::AccountKeys;
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_daemon::{Json, Path, Reply, blocking};
use strongroom_keys::Signed;
use strongroom_policy::records::Member;
use strongroom_policy::{Amendment, KeepMemberList, Look, Permit, authorize};
use strongroom_storage::Storage;
use strongroom_vault_format::{Keyring, MemberChange, Membership, SoundKeyring};

use super::access::{Access, Allowed, ReadingInPerson};
use super::call::Call;
use super::{delegations, keyring_quota};
use crate::escrow::succession;
use crate::recorder::AuditEntry;
use crate::registry::sessions::Purpose;
use crate::registry::{accounts, vaults};
use crate::{actions, differences};

pub(super) async fn keys(call: Call, Path(account): Path<AccountName>) -> Reply<Json<AccountKeys>> {
    call.audited(actions::KEYS, move |call, db, entry| {
        entry.note(|event| event.on(&account));
        let caller = call.caller_for(Purpose::Mount, db, entry)?;
        call.limits().admin_requests.admit(&caller.name)?;
        call.authorize(&caller, Look)?;
        Ok(AccountKeys {
            identity: accounts::keys(db, &account)?,
            orders: succession::all_of(db, &account)?,
            site: call.site().bundle().clone(),
        })
    })
    .await
}

/// Given the keyring that is stored already, it only brings the registry into line with that.
pub(super) async fn put(Allowed(access): ReadingInPerson, request: Request) -> Reply<()> {
    let turn = access.call.limits().action_bodies.wait(access.caller.name.clone()).await;
    let Json(signed) = Json::<Signed<Keyring>>::from_request(request, &()).await?;
    blocking(move || {
        let (_turn, Access { call, store, vault, .. }) = (turn, &access);
        let action =
            if access.permit.members.is_some() { actions::GROUP_MEMBER_LIST } else { actions::RENEWAL };
        let mut entry = AuditEntry { event: access.event(action.clone()), consequences: Vec::new() };
        let mut check = || {
            call.limits().admin_requests.admit(&access.caller.name)?;
            let keyring = entry.authentic(Keyring::verify(&signed, call.site().id(), vault.id))?;
            call.registry().read(|db| judge(&access, db, &mut entry, &keyring))?;
            keyring_quota::admit(&access, &signed, &keyring).map(|()| keyring)
        };
        let keyring = check().map_err(|failure| call.recorder().refuse(call.peer, entry.event, failure))?;
        // Waiting for the writer to yield is no refusal, and leaves no record.
        let holder = call.registry().read(|db| vaults::writer(db, vault.id))?;
        store
            .make_way_for(&keyring, holder.as_ref())
            .inspect_err(|_| access.stores().waker(vault.id).lease_changed())?;
        access.activity().record_commits_of(vault)?;
        call.recorder().audited(call.peer, action.clone(), |db, entry| {
            entry.event = access.event(action);
            let (amendment, old) = (judge(&access, db, entry, &keyring)?, store.soundest_keyring()?.1);
            let changes =
                amendment.as_ref().map(|amendment| differences::of_all(db, amendment)).transpose()?;
            let events = changes
                .into_iter()
                .flatten()
                .chain(delegations::follow_keyring(&access, db, &old, &keyring)?);
            entry.consequences = events.map(|event| event.by(&access.caller.name)).collect();
            store.follow_keyring(&signed)?;
            access.stores().note_size(db, vault)?;
            amendment.map_or(Ok(()), |amendment| call.registry().amend(db, &amendment))
        })?;
        access.stores().waker(vault.id).lease_changed();
        Ok(())
    })
    .await
}

/// Returns what a group's keyring changes in the directory.
fn judge(
    access: &Access,
    db: &Connection,
    entry: &mut AuditEntry,
    keyring: &SoundKeyring,
) -> Result<Option<Permit<Amendment>>> {
    match (keyring.membership(), keyring.renewal) {
        (Some(member_list), _) => judge_member_list(access, db, entry, keyring, member_list).map(Some),
        (None, Some(renewal)) => {
            entry.note(|event| event.with("serial", renewal.serial));
            let is_owners = access.caller.name == keyring.owner
                && accounts::keys(db, &keyring.owner)? == keyring.identity;
            is_owners.then_some(None).ok_or_else(|| {
                FailureKind::Denied
                    .because("a vault's keyring is renewed by its owner, with their present key")
            })
        }
        (None, None) => Err(FailureKind::Invalid.because("only a group has a member list")),
    }
}

fn judge_member_list(
    access: &Access,
    db: &Connection,
    entry: &mut AuditEntry,
    keyring: &SoundKeyring,
    member_list: &Membership,
) -> Result<Permit<Amendment>> {
    entry.note(|event: Event| {
        event.with("serial", member_list.mark().serial).with("epoch", member_list.epochs().len())
    });
    entry.authentic(member_list.check_orders(access.call.site()))?;
    let is_new = access.store.keyring()?.digest() != keyring.digest();
    let admitted = match member_list.newest_change().filter(|_| is_new) {
        Some(MemberChange::Admit { account, .. } | MemberChange::HandOver { account }) => {
            Some(account.clone())
        }
        _ => None,
    };
    if is_new && member_list.signers().last().map(|(signer, _)| signer) != Some(&access.caller.name) {
        return Err(FailureKind::Denied.because("a member list is submitted by whoever signed it"));
    }
    for account in admitted.iter().chain(is_new.then_some(&access.caller.name)) {
        if accounts::find_keys(db, account)?.as_ref() != member_list.identity_of(account) {
            return Err(
                FailureKind::Denied.because(format!("the member list does not have {account}'s present key"))
            );
        }
    }
    let members = member_list
        .members()
        .iter()
        .map(|(account, member)| (account.clone(), Member::new(member.rights.write, member.rights.until)));
    let request = KeepMemberList {
        vault: access.vault.name.clone(),
        owner: member_list.owner().clone(),
        members: members.collect(),
        admitted,
    };
    authorize(&access.call.registry().directory(), &access.caller, Timestamp::now(), request)
}
