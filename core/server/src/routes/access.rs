//! The check before every request for a vault's ciphertext.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::Deserialize;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Failure, FailureKind, Hash, Result, Timestamp, VaultId};
use strongroom_daemon::{Json, Path, Peer, Refusal, Reply, blocking};
use strongroom_policy::{Caller, Directory, Permit, UseVault, VaultUse, authorize};
use strongroom_store::{PackId, VaultStore};

use super::Call;
use crate::actions;
use crate::activity::Visit;
use crate::registry::sessions::{self, Purpose};
use crate::registry::vaults::{self, VaultRow};
use crate::service::Service;

/// A request that the rules allow, on a vault whose opening by this session is on record.
///
/// It is the only way to a [`VaultStore`] from a vault's id.
pub(super) struct Access {
    pub(super) service: Arc<Service>,
    pub(super) peer: Peer,
    pub(super) caller: Caller,
    pub(super) vault: VaultRow,
    pub(super) store: Arc<VaultStore>,
    pub(super) terms: Permit<VaultUse>,
    /// As it was when `terms` were granted.
    pub(super) directory: Arc<Directory>,
    visit: Visit,
}

/// As an extractor, it runs before any body is read.
pub(super) struct Allowed<const WRITE: bool>(pub(super) Access);
pub(super) type Reading = Allowed<false>;
pub(super) type Writing = Allowed<true>;

#[derive(Deserialize)]
struct InPath {
    vault: VaultId,
}

impl<const WRITE: bool> FromRequestParts<Arc<Service>> for Allowed<WRITE> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Reply<Self> {
        let call = Call::from_request_parts(parts, service).await?;
        let Path(InPath { vault }) = Path::from_request_parts(parts, &()).await?;
        Access::ask(call, vault, WRITE).await.map(Self)
    }
}

impl Access {
    pub(super) async fn ask(call: Call, vault: VaultId, write: bool) -> Reply<Self> {
        let mut event = Event::now(actions::OPEN).in_vault(vault);
        // Two indexed reads that wait for no writer are quicker than a hop to another thread.
        match Self::check(&call, vault, write, &mut event) {
            Ok(access) if call.service.activity.continues(access.visit) => Ok(access),
            Ok(access) => blocking(move || access.record_opening()).await,
            Err(failure) => call
                .in_turn(|call| Err(call.service.refuse(call.peer, event, failure)))
                .await
                .map(|Json(never)| never),
        }
    }

    fn check(
        Call { service, peer, token }: &Call,
        id: VaultId,
        write: bool,
        event: &mut Event,
    ) -> Result<Self> {
        let checked = service.registry.read(|db| {
            let caller = sessions::caller(db, token.as_ref(), Purpose::Mount)?;
            event.actor = Some(caller.name.clone());
            let (vault, directory) = (vaults::get(db, id)?, service.registry.directory());
            event.object = Some(vault.name.to_string());
            let terms = authorize(
                &directory,
                &caller,
                Timestamp::now(),
                UseVault { vault: vault.name.clone(), write },
            )?;
            let store = service.stores.get(&terms, &vault)?;
            let visit = (token.as_ref().map_or(Hash::ZERO, |token| token.digest()), id);
            Ok(Self { service: service.clone(), peer: *peer, caller, vault, store, terms, directory, visit })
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
        self.service.audited_for(&self.caller.name, self.peer, actions::OPEN, |_, entry| {
            entry.event = self.event(actions::OPEN);
            // Again, since a member who has just been removed is no intruder.
            let again = UseVault { vault: self.vault.name.clone(), write: false };
            authorize(&self.service.registry.directory(), &self.caller, Timestamp::now(), again)?;
            entry.authentic(self.check_roster())
        })?;
        self.service.activity.opened(self.visit, &self.caller.name, &self.vault);
        Ok(self)
    }

    /// The registry is not signed, so a member who is not in the roster was put there by hand, or by a restore.
    fn check_roster(&self) -> Result<()> {
        // A keyring that is damaged is for the client to report.
        let Some(Ok((_, keyring))) = self.terms.members.is_some().then(|| self.store.soundest_keyring())
        else {
            return Ok(());
        };
        let name = &self.caller.name;
        keyring.membership().and_then(|roster| roster.members().get(name)).map(drop).ok_or_else(|| {
            FailureKind::Integrity
                .because(format!("the registry makes {name} a member, and the group's roster does not"))
        })
    }

    pub(super) fn event(&self, action: Action) -> Event {
        Event::now(action)
            .by(&self.caller.name)
            .on(&self.vault.name)
            .in_vault(self.vault.id)
            .with("peer", self.peer)
    }

    /// Records that `action` failed, and returns what to tell the caller.
    pub(super) fn failed(&self, action: Action, failure: Failure) -> Failure {
        // A mount retries while a disk is full, so these are rationed.
        self.service.record_rationed(self.peer, self.event(action).ended_by(&failure));
        failure
    }

    /// A pack's file, all of which counts as fetched.
    pub(super) fn lend(&self, pack: PackId) -> Option<std::fs::File> {
        let file = self.store.lend_pack(pack)?;
        self.service.activity.lent(self.visit, pack, &file.metadata().ok()?);
        self.service.activity_bell.ring();
        Some(file)
    }

    /// Counts ciphertext that is about to be sent.
    pub(super) fn fetched(&self, outcome: Result<Vec<u8>>) -> Result<Vec<u8>> {
        let bytes = outcome.map_err(|failure| self.failed(actions::FETCH, failure))?;
        self.service.activity.fetched(self.visit, bytes.len() as u64);
        self.service.activity_bell.ring();
        Ok(bytes)
    }
}
