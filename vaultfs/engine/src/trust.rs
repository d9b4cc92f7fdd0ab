//! The root of a vault's trust: whose keyring it may have.

use std::sync::Arc;

use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::PublicKey;
use strongroom_vault_format::{Membership, SoundKeyring};

/// Whose keyring a vault may have.
#[derive(Clone)]
pub enum Trust {
    /// One person's, signed by this key.
    Owner(PublicKey),
    /// A group's, if `check` takes its member lists. It is asked again whenever they change.
    Group {
        /// The account that opens it.
        member: AccountName,
        /// Checks that the keys are the right people's, and that the chain is not an old one.
        check: Arc<MemberListCheck>,
    },
}

type MemberListCheck = dyn Fn(&Membership) -> Result<()> + Send + Sync;

impl Trust {
    pub(crate) fn member(&self) -> Option<&AccountName> {
        match self {
            Self::Owner(_) => None,
            Self::Group { member, .. } => Some(member),
        }
    }

    /// Refuses a keyring that is not the right person's, or the right group's.
    pub fn check(&self, keyring: &SoundKeyring) -> Result<()> {
        match (self, keyring.membership()) {
            (Self::Owner(key), None) if *key == keyring.identity.signing_key => Ok(()),
            (Self::Group { check, .. }, Some(membership)) => check(membership),
            _ => Err(FailureKind::Integrity.because(
                "the vault's keyring is not signed by its owner's key (after a recovery, `strongroom recover finish` sees to that)",
            )),
        }
    }
}
