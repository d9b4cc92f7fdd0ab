//! Finding a vault by its name, making one, and the terms of its use.

use strongroom_api::{FoundGroup, FoundVault, Intent, Terms, VaultCreation};
use strongroom_common::{AccountName, FailureKind, FullVaultName, Timestamp, VaultId, VaultName};
use strongroom_daemon::{Json, Path, Query, Reply};
use strongroom_policy::{Caller, CreateGroup, CreateVault, Permit, UseVault, VaultUse, authorize};
use strongroom_store::Keyring;

use super::Call;
use super::access::Access;
use crate::actions;
use crate::registry::accounts;
use crate::registry::vaults::{self, VaultRow};

type Named = Path<(AccountName, VaultName)>;

fn terms_of(granted: &VaultUse, caller: &Caller) -> Terms {
    let mut members = granted.members.iter().flat_map(|members| members.values());
    let unsettled = granted.owner == caller.name && members.any(|member| !member.stays(Timestamp::now()));
    Terms { until: granted.until, audit_files: granted.audit_files, unsettled }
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
        let caller = call.caller(db, entry)?;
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
        Ok(FoundVault { id: entry.event.vault, terms: terms_of(&granted, &caller), group })
    })
    .await
}

/// A mount asks every second, which is how it learns that it has been cut off.
pub(super) async fn terms(
    call: Call,
    Path(vault): Path<VaultId>,
    Query(Intent { write, .. }): Query<Intent>,
) -> Reply<Json<Terms>> {
    Access::ask(call, vault, write).await.map(|access| Json(terms_of(&access.terms, &access.caller)))
}

/// A vault that is in the store, though a restored registry has forgotten it, is kept as it is.
pub(super) async fn create(
    call: Call,
    Path((owner, name)): Named,
    Json(new): Json<VaultCreation>,
) -> Reply<Json<()>> {
    call.audited(actions::CREATE, move |call, db, entry| {
        let (service, name) = (&call.service, FullVaultName { owner, name });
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
        if entry.authentic(new.keyring.verify(service.site.id(), &keys.signing_key))?.identity != keys {
            return Err(
                FailureKind::Denied.because("a new vault's keyring is under its owner's own identity")
            );
        }
        let vault = VaultRow { id: Keyring::vault_id(service.site.id(), &name.owner, &name.name), name };
        let record: String = amendment.edits().iter().filter_map(|edit| edit.json()).collect();
        entry.note(|event| event.in_vault(vault.id).with("before", "").with("after", record));
        service.stores.get(&granted, &vault)?.create(&new.keyring, &new.first_commit)?;
        vaults::insert(db, &vault)?;
        service.registry.amend(db, &amendment)
    })
    .await
}
