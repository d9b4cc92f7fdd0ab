//! Finding a vault by its name, making one, and the conditions of access to it.

use std::sync::Arc;

use axum::extract::State;
use rusqlite::Connection;
use strongroom_api::{AccessConditions, FoundGroup, FoundVault, Intent, VaultCreation};
use strongroom_common::{
    AccountName, FailureKind, FullVaultName, Result, Timestamp, Token, VaultId, VaultName,
};
use strongroom_daemon::{Json, Path, Query, Reply, blocking};
use strongroom_policy::{Caller, CreateGroup, CreateVault, Permit, UseVault, VaultUse, authorize};
use strongroom_vault_format::Keyring;

use super::access::{Access, DataPath, Need};
use super::call::Call;
use crate::actions;
use crate::registry::delegations::{self, DelegationRow};
use crate::registry::vaults::{self, VaultRow};
use crate::registry::{accounts, sessions};
use crate::stores::Stores;

type Named = Path<(AccountName, VaultName)>;

/// Of the vault `id`, unless that is a home vault which has not been made yet.
fn conditions_of(
    db: &Connection,
    id: Option<VaultId>,
    granted: &VaultUse,
    caller: &Caller,
    delegation: Option<&DelegationRow>,
) -> Result<AccessConditions> {
    let signs_keyring = granted.owner == caller.name && delegation.is_none();
    let mut members = granted.members.iter().flat_map(|members| members.values());
    Ok(AccessConditions {
        until: granted.until.into_iter().chain(delegation.map(|delegation| delegation.expires)).min(),
        audit_files: granted.audit_files,
        unsettled: signs_keyring && members.any(|member| !member.stays(Timestamp::now())),
        needs_new_epoch: id
            .filter(|_| signs_keyring)
            .map_or(Ok(false), |id| delegations::needs_new_epoch(db, id))?,
    })
}

pub(super) async fn find(
    call: Call,
    Path((owner, name)): Named,
    Query(Intent { write, or_read }): Query<Intent>,
) -> Reply<Json<FoundVault>> {
    // To the caller's mind and the auditor's, a refusal here is a refusal to open the vault.
    call.audited(actions::OPEN, move |call, db, entry| {
        let vault = FullVaultName { owner, name };
        entry.note(|event| event.on(&vault));
        let (caller, delegation) = call.caller_or_delegate(db, entry)?;
        let id = Keyring::vault_id(call.site().id(), &vault.owner, &vault.name);
        delegation.iter().try_for_each(|delegation| delegation.check_allows(id, write))?;
        let only_reads = |granted: &Permit<VaultUse>| {
            or_read
                && granted
                    .members
                    .as_ref()
                    .is_some_and(|members| members.get(&caller.name).is_some_and(|own| !own.write))
        };
        let granted =
            call.authorize(&caller, UseVault { vault: vault.clone(), write }).or_else(|refusal| {
                call.authorize(&caller, UseVault { vault, write: false })
                    .ok()
                    .filter(only_reads)
                    .ok_or(refusal)
            })?;
        entry.note(|event| event.on(&granted.vault));
        let group = granted.members.clone().map(|members| FoundGroup {
            founder: granted.vault.owner.clone(),
            owner: granted.owner.clone(),
            members,
        });
        (entry.event.action, entry.event.vault) = (actions::FIND, vaults::id_of(db, &granted.vault)?);
        let terms = conditions_of(db, entry.event.vault, &granted, &caller, delegation.as_ref())?;
        Ok(FoundVault { id: entry.event.vault, terms, group })
    })
    .await
}

/// A mount asks every second, which is how it learns that it has been cut off.
pub(super) async fn conditions(
    call: Call,
    State(data_path): State<Arc<DataPath>>,
    Path(vault): Path<VaultId>,
    Query(Intent { write, .. }): Query<Intent>,
) -> Reply<Json<AccessConditions>> {
    let token = call.token.clone();
    let access = Access::ask(call, data_path, vault, Need { write, in_person: false }).await?;
    let conditions = access.call.registry().read(|db| {
        conditions_of(db, Some(vault), &access.permit, &access.caller, access.delegation.as_ref())
    })?;
    if let Some(token) = token
        && access.call.registry().read(|db| sessions::is_due_for_extension(db, &token))?
    {
        // The conditions hold whatever becomes of this, and the session has weeks left for another try.
        let _ = blocking(move || extend_session(&access, &token)).await;
    }
    Ok(Json(conditions))
}

fn extend_session(access: &Access, token: &Token) -> Result<()> {
    access.call.recorder().check_backlog()?;
    access.call.recorder().write(|db| {
        let expires = sessions::extend(db, &access.permit, token)?;
        Ok(vec![access.event(actions::EXTEND).with("expires", expires)])
    })
}

/// A vault that is in the store, though a restored registry has forgotten it, is kept as it is.
pub(super) async fn create(
    call: Call,
    State(stores): State<Arc<Stores>>,
    Path((owner, name)): Named,
    Json(new): Json<VaultCreation>,
) -> Reply<Json<()>> {
    call.audited(actions::CREATE, move |call, db, entry| {
        let name = FullVaultName { owner, name };
        entry.note(|event| event.on(&name));
        let caller = call.caller(db, entry)?;
        let (vault, project, team) = (name.clone(), new.project, new.team);
        let amendment = match new.keyring.unverified().is_ok_and(|keyring| keyring.group.is_some()) {
            true => call.authorize(
                &caller,
                CreateGroup {
                    vault,
                    project,
                    team,
                    share: new.share.map(|share| (share.source, share.recipient)),
                },
            ),
            false => call.authorize(&caller, CreateVault { vault, project, team }),
        }?;
        let granted = authorize(
            amendment.directory(),
            &caller,
            Timestamp::now(),
            UseVault { vault: name.clone(), write: false },
        )?;

        let keys = accounts::keys(db, &name.owner)?;
        if entry.authentic(new.keyring.verify(call.site().id(), &keys.signing_key))?.identity != keys {
            return Err(
                FailureKind::Denied.because("a new vault's keyring is under its owner's own identity")
            );
        }
        let vault = VaultRow { id: Keyring::vault_id(call.site().id(), &name.owner, &name.name), name };
        let record: String = amendment.edits().iter().filter_map(|edit| edit.json()).collect();
        entry.note(|event| event.in_vault(vault.id).with("before", "").with("after", record));
        // The store keeps two copies of each.
        let bytes = 2 * (new.keyring.to_json().len() + new.first_commit.len()) as u64;
        stores.quotas.admit(&call.registry().directory(), &granted, bytes)?;
        stores.get(&granted, &vault)?.create(&new.keyring, &new.first_commit)?;
        vaults::insert(db, &vault)?;
        stores.note_size(db, &vault)?;
        call.registry().amend(db, &amendment)
    })
    .await
}
