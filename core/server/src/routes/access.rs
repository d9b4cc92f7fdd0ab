//! The check before every request for a vault's ciphertext.

use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use serde::Deserialize;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Failure, FailureKind, Hash, Reason, Result, Timestamp, VaultId, VaultName};
use strongroom_daemon::{Json, Path, Refusal, Reply, blocking};
use strongroom_policy::{Caller, Directory, Look, Permit, UseDrive, UseVault, VaultUse, authorize};
use strongroom_store::VaultStore;
use strongroom_vault_format::{Keyring, PackId};

use super::call::{Call, Common};
use super::limits::VaultUser;
use crate::actions;
use crate::activity::{Activity, VaultSession};
use crate::registry::delegations::{DelegationRow, attributed};
use crate::registry::sessions;
use crate::registry::vaults::{self, VaultRow};
use crate::stores::Stores;
use crate::waker::Waker;

/// What the routes to a vault's ciphertext use, besides what all routes do.
pub(crate) struct DataPath {
    pub(crate) stores: Arc<Stores>,
    pub(crate) activity: Arc<Activity>,
}

/// A request that the rules allow, on a vault whose opening by this session is on record.
///
/// It is the only way to a [`VaultStore`] from a vault's id.
pub(super) struct Access {
    pub(super) call: Call,
    data_path: Arc<DataPath>,
    pub(super) caller: Caller,
    /// If a delegate asks for the caller.
    pub(super) delegation: Option<DelegationRow>,
    pub(super) vault: VaultRow,
    pub(super) store: Arc<VaultStore>,
    pub(super) permit: Permit<VaultUse>,
    /// As it was when `permit` was granted.
    pub(super) directory: Arc<Directory>,
    session: VaultSession,
}

/// What the check finds, when it passes.
struct Checked {
    caller: Caller,
    delegation: Option<DelegationRow>,
    vault: VaultRow,
    store: Arc<VaultStore>,
    permit: Permit<VaultUse>,
    directory: Arc<Directory>,
}

/// What a request needs.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) write: bool,
    /// Whether a delegate is refused.
    pub(super) in_person: bool,
}

/// As an extractor, it runs before any body is read.
pub(super) struct Allowed<const WRITE: bool, const IN_PERSON: bool>(pub(super) Access);
pub(super) type Reading = Allowed<false, false>;
pub(super) type Writing = Allowed<true, false>;
pub(super) type ReadingInPerson = Allowed<false, true>;
pub(super) type WritingInPerson = Allowed<true, true>;

#[derive(Deserialize)]
struct InPath {
    vault: VaultId,
}

impl<S: Sync, const WRITE: bool, const IN_PERSON: bool> FromRequestParts<S> for Allowed<WRITE, IN_PERSON>
where
    Arc<Common>: FromRef<S>,
    Arc<DataPath>: FromRef<S>,
{
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Reply<Self> {
        let call = Call::from_request_parts(parts, state).await?;
        let Path(InPath { vault }) = Path::from_request_parts(parts, &()).await?;
        Access::ask(call, FromRef::from_ref(state), vault, Need { write: WRITE, in_person: IN_PERSON })
            .await
            .map(Self)
    }
}

/// Of the vaults that are not there, only the caller's own home can be told by its id.
fn unknown(call: &Call, caller: &Caller, id: VaultId) -> Failure {
    match id == Keyring::vault_id(call.site().id(), &caller.name, &VaultName::home()) {
        true => FailureKind::NotFound.because(format!("there is no vault {id}")),
        false => vaults::not_yours(id),
    }
}

impl Access {
    pub(super) async fn ask(call: Call, data_path: Arc<DataPath>, id: VaultId, need: Need) -> Reply<Self> {
        let mut event = Event::now(actions::OPEN).in_vault(id);
        // Two indexed reads that wait for no writer are quicker than a hop to another thread.
        match Self::check(&call, &data_path.stores, id, need, &mut event) {
            Ok(Checked { caller, delegation, vault, store, permit, directory }) => {
                let session = (call.token.as_ref().map_or(Hash::ZERO, |token| token.digest()), id);
                let access =
                    Self { call, data_path, caller, delegation, vault, store, permit, directory, session };
                match access.activity().continues(session) {
                    true => Ok(access),
                    false => blocking(move || access.record_opening()).await,
                }
            }
            Err(failure) => call
                .in_turn(|call| Err(call.recorder().refuse(call.peer, event, failure)))
                .await
                .map(|Json(never)| never),
        }
    }

    pub(super) fn user(&self) -> VaultUser {
        (self.caller.name.clone(), self.delegation.is_some())
    }

    pub(super) fn stores(&self) -> &Stores {
        &self.data_path.stores
    }

    pub(super) fn activity(&self) -> &Activity {
        &self.data_path.activity
    }

    /// For a long wait, which must not keep an old directory in memory.
    pub(super) fn into_store_and_waker(self) -> (Arc<VaultStore>, Arc<Waker>) {
        (self.store, self.data_path.stores.waker(self.vault.id))
    }

    fn check(call: &Call, stores: &Stores, id: VaultId, need: Need, event: &mut Event) -> Result<Checked> {
        let checked = call.registry().read(|db| {
            let (caller, delegation) = sessions::caller_or_delegate(db, call.token.as_ref())?;
            *event = attributed(event.clone(), &caller.name, delegation.as_ref());
            let (found, directory, now) =
                (vaults::find(db, id)?, call.registry().directory(), Timestamp::now());
            event.object = found.as_ref().map(|vault| vault.name.to_string());
            if let Some(delegation) = &delegation {
                delegation.check_allows(id, need.write)?;
                if need.in_person {
                    return Err(Reason::NotDelegated.because("no delegate may do that"));
                }
            }
            let Some(vault) = found.filter(|vault| directory.may_know_of(&caller.name, &vault.name, now))
            else {
                authorize(&directory, &caller, now, Look)?;
                return Err(unknown(call, &caller, id));
            };
            let permit = authorize(
                &directory,
                &caller,
                now,
                UseVault { vault: vault.name.clone(), write: need.write },
            )?;
            // The vault may have been tagged since it was attached.
            if let Some(vm) = delegation.as_ref().and_then(|delegation| delegation.vm.clone()) {
                authorize(
                    &directory,
                    &caller,
                    now,
                    UseDrive { vm, vault: vault.name.clone(), is_mounted: true },
                )?;
            }
            let store = stores.get(&permit, &vault)?;
            Ok(Checked { caller, delegation, vault, store, permit, directory })
        });
        // A mount must not take the registry's damage for its vault's.
        checked.map_err(|failure| match failure.kind() {
            FailureKind::Integrity => {
                FailureKind::Failed.because(format!("the registry is damaged: {failure}"))
            }
            _ => failure,
        })
    }

    fn record_opening(self) -> Result<Self> {
        self.call.recorder().audited_for(&self.caller.name, self.call.peer, actions::OPEN, |_, entry| {
            entry.event = self.event(actions::OPEN);
            // Again, since a member who has just been removed is no intruder.
            let again = UseVault { vault: self.vault.name.clone(), write: false };
            authorize(&self.call.registry().directory(), &self.caller, Timestamp::now(), again)?;
            entry.authentic(self.check_member_list())
        })?;
        self.activity().opened(self.session, &self.caller.name, self.delegation.clone(), &self.vault);
        Ok(self)
    }

    /// The registry is not signed, so a member who is not in the member list was put there by hand, or by a restore.
    fn check_member_list(&self) -> Result<()> {
        // A keyring that is damaged is for the client to report.
        let Some(Ok((_, keyring))) = self.permit.members.is_some().then(|| self.store.soundest_keyring())
        else {
            return Ok(());
        };
        let name = &self.caller.name;
        keyring.membership().and_then(|member_list| member_list.members().get(name)).map(drop).ok_or_else(
            || {
                FailureKind::Integrity.because(format!(
                    "the registry makes {name} a member, and the group's member list does not"
                ))
            },
        )
    }

    pub(super) fn event(&self, action: Action) -> Event {
        attributed(Event::now(action), &self.caller.name, self.delegation.as_ref())
            .on(&self.vault.name)
            .in_vault(self.vault.id)
            .with("peer", self.call.peer)
    }

    /// Records that `action` failed, and returns what to tell the caller.
    pub(super) fn failed(&self, action: Action, failure: Failure) -> Failure {
        // A mount retries while a disk is full, so these are rationed.
        self.call.recorder().record_rationed(self.call.peer, self.event(action).ended_by(&failure));
        failure
    }

    /// A pack's file, all of which counts as fetched.
    pub(super) fn lend(&self, pack: PackId) -> Option<std::fs::File> {
        let file = self.store.lend_pack(pack)?;
        self.activity().lent(self.session, pack, &file.metadata().ok()?);
        self.activity().bell.ring();
        Some(file)
    }

    /// Counts ciphertext that is about to be sent.
    pub(super) fn fetched(&self, outcome: Result<Vec<u8>>) -> Result<Vec<u8>> {
        let bytes = outcome.map_err(|failure| self.failed(actions::FETCH, failure))?;
        self.activity().fetched(self.session, bytes.len() as u64);
        self.activity().bell.ring();
        Ok(bytes)
    }
}
