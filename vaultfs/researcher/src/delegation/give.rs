//! Signs a delegation, and has the main service take it.

use std::time::Duration;

use strongroom_api::Intent;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Invitation;
use strongroom_common::{
    AccountName, DelegateName, FailureKind, FullVaultName, RandomId, Reason, Result, Timestamp, VaultRef,
};
use strongroom_engine::DelegationTerms;
use strongroom_keys::{KeyFile, Recipient};
use strongroom_vault_format::{LONGEST_DELEGATION, SoundKeyring};

use super::DelegationFile;
use crate::Researcher;
use crate::found::Found;
use crate::open_vault::{OpenVault, Purpose};

const DELEGATE: Action = Action::named("client.delegate");
/// Enough of a receiver's key to tell it from the user's others.
const USUAL_NAME_LENGTH: usize = 12;

/// A delegation that the user wants to give.
#[derive(Clone, Debug)]
pub struct DelegationRequest {
    /// The receiving machine's key.
    pub receiver: Recipient,
    /// What the audit log is to call it; otherwise the start of that key.
    pub name: Option<DelegateName>,
    /// Whether it may change the vault.
    pub write: bool,
    /// How long it lasts, from now.
    pub span: Duration,
}

/// What the user would sign.
#[derive(Clone, Debug)]
pub struct DelegationProposal {
    /// The vault.
    pub vault: FullVaultName,
    /// The rest.
    pub terms: DelegationTerms,
}

/// A delegation that has not been signed yet.
#[must_use]
pub struct PreparedDelegation {
    found: Found,
    keyring: SoundKeyring,
    proposal: DelegationProposal,
}

impl Researcher {
    /// Opens the vault as a mount would, so that its keys are known to be the right ones.
    pub fn prepare_delegation(
        &self,
        vault: &VaultRef,
        request: DelegationRequest,
    ) -> Result<PreparedDelegation> {
        let DelegationRequest { receiver, name, write, span } = request;
        if span.is_zero() || span > LONGEST_DELEGATION {
            return Err(
                FailureKind::Invalid.because("a delegation lasts for some time, and at most for 30 days")
            );
        }
        if !receiver.is_x25519() {
            return Err(FailureKind::Invalid.because(
                "a job cannot use a YubiKey; give the key that `strongroom delegation key` prints there",
            ));
        }
        let name =
            name.map_or_else(|| format!("{:.USUAL_NAME_LENGTH$}", receiver.to_string()).parse(), Ok)?;
        let opened =
            OpenVault::open(self, &self.unlock()?, vault, Purpose::Read, false, &Event::now(DELEGATE))?;
        let (keyring, vault) = (opened.vault.keyring().clone(), opened.name().clone());
        let is_anothers = keyring.group.is_none() && vault.owner != opened.client().profile().account;
        let refusal =
            || Reason::NotDelegated.because("a vault that an order opens to you cannot be delegated");
        opened.close_after(Event::now(DELEGATE), if is_anothers { Err(refusal()) } else { Ok(()) })?;

        let found =
            Found::ask(&self.home, self.client()?, &vault.clone().into(), Intent { write, or_read: false })?;
        let terms = DelegationTerms { name, receiver, write, expires: Timestamp::now().plus(span) };
        Ok(PreparedDelegation { found, keyring, proposal: DelegationProposal { vault, terms } })
    }
}

impl PreparedDelegation {
    /// What [`PreparedDelegation::approve`] would sign.
    pub fn proposal(&self) -> &DelegationProposal {
        &self.proposal
    }

    /// Signs it and gives it to the main service. Returns its id, and the file for the receiving machine.
    pub fn approve(self) -> Result<(RandomId, DelegationFile)> {
        self.approve_for(None)
    }

    /// Whether the vault is a group whose signed list has this member.
    pub(crate) fn is_shared_with(&self, account: &AccountName) -> bool {
        self.keyring.membership().is_some_and(|group| group.members().contains_key(account))
    }

    /// With a `run`, it is a drive of that VM and ends with it.
    pub(crate) fn approve_for(self, run: Option<RandomId>) -> Result<(RandomId, DelegationFile)> {
        let Self { found, keyring, proposal: DelegationProposal { vault, terms } } = self;
        let (receiver, profile) = (terms.receiver.clone(), found.home.profile()?);
        let (delegation, delegate) = found.signer()?.delegate(&keyring, terms)?;
        let invitation = Invitation {
            issuer: profile.site.issuer().clone(),
            site: profile.site.bundle().clone(),
            main_service: profile.main_service,
            audit_service: profile.audit_service,
        };
        let (id, delegate) =
            (delegation.signed.unverified()?.id, receiver.encrypt(delegate.to_secret_text().as_bytes())?);
        found.storage.grant(&delegation.signed, run)?;
        Ok((id, DelegationFile { vault, delegation, delegate, invitation }))
    }
}
