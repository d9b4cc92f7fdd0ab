//! An owner's change to a member list, shown before it is signed.

use strongroom_common::spelling::did_you_mean;
use strongroom_common::{AccountName, FailureKind, FullVaultName, Result, Timestamp, VaultRef};
use strongroom_keys::PublicIdentity;
use strongroom_vault_format::{Membership, Rights};

use super::{GroupManager, OpenGroup};
use crate::Researcher;
use crate::colleague::Offered;

/// A change that a group's owner wants.
#[derive(Clone, Debug)]
pub enum MemberRequest {
    /// Add a member, who can read all that is there, or change what a member may do.
    Admit {
        /// Their account.
        account: AccountName,
        /// What they may do.
        rights: Rights,
        /// If given, their key must have these words.
        words: Option<String>,
    },
    /// Remove a member, and start a new key for all that is written from now on.
    Remove(AccountName),
    /// Make another member the owner. The user stays as a writer.
    HandOver(AccountName),
}

/// What the owner would sign.
#[derive(Clone, Debug)]
pub struct MemberProposal {
    /// The group.
    pub group: FullVaultName,
    /// The change.
    pub request: MemberRequest,
    /// The key of the account that it is about.
    pub identity: PublicIdentity,
}

/// A change to a member list that has not been signed yet.
#[must_use]
pub struct PreparedMemberChange {
    group: OpenGroup,
    proposal: MemberProposal,
    step: Step,
}

enum Step {
    Admit(AccountName, Rights, Box<Offered>),
    Remove(AccountName),
    HandOver(AccountName),
    /// The member had left, and so has been removed already.
    Nothing,
}

impl Researcher {
    /// Checks a change to a group that the user owns. A newcomer's key is pinned.
    ///
    /// As whenever an owner opens a group, members who have left or passed their date are removed meanwhile.
    pub fn prepare_member_change(
        &self,
        group: &VaultRef,
        request: MemberRequest,
    ) -> Result<PreparedMemberChange> {
        if let MemberRequest::Admit { rights, .. } = &request {
            check_not_past(*rights)?;
        }
        let group = OpenGroup::find(&self.home, &self.client()?, group)?;
        let (identity, step) = group.step(|manager| plan(manager, &request))?;
        let proposal = MemberProposal { group: group.found.name.clone(), request, identity };
        Ok(PreparedMemberChange { group, proposal, step })
    }
}

impl PreparedMemberChange {
    /// What [`PreparedMemberChange::approve`] would sign.
    pub fn proposal(&self) -> &MemberProposal {
        &self.proposal
    }

    /// Signs the next member list, and gives it to both services.
    pub fn approve(self) -> Result<()> {
        self.group.last_step(|manager| match &self.step {
            Step::Admit(account, rights, offered) => manager.admit_with(account, *rights, offered),
            Step::Remove(account) => manager.remove(account),
            Step::HandOver(account) => manager.hand_over(account),
            Step::Nothing => Ok(()),
        })
    }
}

fn plan(manager: &GroupManager, request: &MemberRequest) -> Result<(PublicIdentity, Step)> {
    let (identity, step) = match request {
        MemberRequest::Admit { account, rights, words } => {
            manager.settle()?;
            let offered = manager.keys_of(account, words.as_deref())?;
            (offered.identity.clone(), Step::Admit(account.clone(), *rights, Box::new(offered)))
        }
        MemberRequest::Remove(account) => {
            let identity = key_in(&manager.member_list()?, account)?;
            manager.settle()?;
            if !manager.member_list()?.members().contains_key(account) {
                return Ok((identity, Step::Nothing));
            }
            (identity, Step::Remove(account.clone()))
        }
        MemberRequest::HandOver(account) => {
            manager.settle()?;
            (key_in(&manager.member_list()?, account)?, Step::HandOver(account.clone()))
        }
    };
    manager.verifier.accepted().iter().try_for_each(|member_list| manager.check_owns(member_list))?;
    Ok((identity, step))
}

fn key_in(member_list: &Membership, account: &AccountName) -> Result<PublicIdentity> {
    let hint = || did_you_mean(account.as_str(), member_list.members().keys().map(AccountName::as_str));
    let key = member_list.members().get(account).map(|member| member.identity.clone());
    key.ok_or_else(|| FailureKind::NotFound.because(format!("the group has no member {account}{}", hint())))
}

pub(crate) fn check_not_past(rights: Rights) -> Result<()> {
    match rights.until.filter(|until| *until <= Timestamp::now()) {
        Some(past) => Err(FailureKind::Invalid.because(format!("--until is in the past: {past}"))),
        None => Ok(()),
    }
}
