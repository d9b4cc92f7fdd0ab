//! Finding a vault by its name, and making one.

use strongroom_api::{VaultCreation, VaultRecord};
use strongroom_common::{AccountName, FailureKind, VaultName};
use strongroom_daemon::{Json, Path, Reply};
use strongroom_policy::{UseVault, authorize};
use strongroom_store::Keyring;

use super::Call;
use crate::actions;
use crate::registry::accounts;
use crate::registry::vaults::{self, VaultRow};

type Named = Path<(AccountName, VaultName)>;

/// Answers `null` if the caller may have such a vault but has none.
pub(super) async fn find(call: Call, Path((owner, name)): Named) -> Reply<Json<Option<VaultRecord>>> {
    call.audited(actions::FIND, move |call, db, entry| {
        // To the caller's mind and the auditor's, a refusal here is a refusal to open the vault.
        entry.event.action = actions::OPEN;
        entry.note(|event| event.on(format_args!("{owner}/{name}")));
        let permit = authorize(&call.actor(db, entry)?, UseVault { owner })?;
        entry.event.action = actions::FIND;
        let found = vaults::find(db, &permit, &name)?;
        entry.event.vault = found.as_ref().map(|vault| vault.id);
        Ok(found.map(|vault| VaultRecord { id: vault.id }))
    })
    .await
}

/// A vault that exists, in the registry or only in the store, is kept as it is.
pub(super) async fn create(
    call: Call,
    Path((owner, name)): Named,
    Json(new): Json<VaultCreation>,
) -> Reply<Json<VaultRecord>> {
    call.audited(actions::CREATE, move |call, db, entry| {
        entry.note(|event| event.on(format_args!("{owner}/{name}")));
        let permit = authorize(&call.actor(db, entry)?, UseVault { owner: owner.clone() })?;
        if name != VaultName::home() {
            return Err(FailureKind::Denied.because("an account has one vault, called home"));
        }
        let key = accounts::get(db, &owner)?.identity.signing_key;
        let vault = VaultRow { id: Keyring::vault_id(call.service.site.id(), &key, &name), owner, name };
        entry.event.vault = Some(vault.id);
        if vaults::find(db, &permit, &vault.name)?.is_none() {
            call.service.stores.get(db, &permit, &vault)?.create(&new.keyring, &new.first_commit)?;
            vaults::insert(db, &vault)?;
        }
        Ok(VaultRecord { id: vault.id })
    })
    .await
}
