//! The owner's signed statement of a vault's keys.

use std::collections::BTreeMap;
use std::ops::Deref;

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, Context, Failure, FailureKind, Hash, Reason, Result, SiteId, Timestamp, VaultId, VaultName,
};
use strongroom_keys::{PublicIdentity, PublicKey, Signed, Statement, Verified, base64_text};

use crate::{Discard, Head, MemberChange, MemberList, Membership};

/// A vault's keys, encrypted to its owner. It is signed because anyone can encrypt to them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyring {
    /// The vault.
    pub vault: VaultId,
    /// Its name when it was made.
    pub name: VaultName,
    /// Its owner.
    pub owner: AccountName,
    /// The keys that sign its commits and open `epoch_keys`.
    pub identity: PublicIdentity,
    /// An age file that holds an age identity file: one key for each epoch, oldest first.
    #[serde(with = "base64_text")]
    pub epoch_keys: Vec<u8>,
    /// When the owner signed.
    pub issued: Timestamp,
    /// The keys that the owner had before, and has lost.
    pub former: Vec<FormerKey>,
    /// With this, `owner` is the group's founder, `identity` is whoever signed the newest member list,
    /// and `epoch_keys` is encrypted to the newest epoch's key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupKeys>,
    /// In a personal vault, the last epoch that its owner started to shut a delegate out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renewal: Option<Renewal>,
    /// The delegations from before this keyring that it keeps, by their digests, each with the keys of the epochs since.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub delegates: BTreeMap<Hash, MemberKey>,
}

/// The start of an epoch in a personal vault, under the same identity.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Renewal {
    /// Higher than that of any earlier one, so that an older keyring is known for what it is.
    pub serial: u64,
    /// The digest of the keyring that it replaced.
    pub parent: Hash,
    /// The last commit under that keyring.
    pub after: Head,
}

/// The largest stored keyring.
pub const MAX_KEYRING_BYTES: usize = 8 << 20;

/// Who holds a group's keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GroupKeys {
    /// Oldest first.
    #[serde(rename = "rosters")]
    pub member_lists: Vec<Signed<MemberList>>,
    /// The newest epoch's key, for each member.
    pub member_keys: BTreeMap<AccountName, MemberKey>,
    /// Whether members may store what the first release cannot read.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub upgraded: bool,
}

/// An age file that holds an age identity file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberKey(#[serde(with = "base64_text")] pub Vec<u8>);

/// A keyring whose own signature holds, as does its chain of member lists if it has one.
#[derive(Clone)]
pub struct SoundKeyring {
    keyring: Keyring,
    membership: Option<Membership>,
    digest: Hash,
}

impl Deref for SoundKeyring {
    type Target = Keyring;

    fn deref(&self) -> &Keyring {
        &self.keyring
    }
}

impl SoundKeyring {
    /// What its member lists come to, if it is a group's.
    pub fn membership(&self) -> Option<&Membership> {
        self.membership.as_ref()
    }

    /// Its envelope's digest.
    pub fn digest(&self) -> Hash {
        self.digest
    }

    /// Keeps only what signatures are checked against. The rest is of any size that its signer likes.
    pub fn without_keys(mut self) -> Self {
        self.keyring.epoch_keys = Vec::new();
        self.keyring.group = self.keyring.group.map(|_| GroupKeys::default());
        self.keyring.delegates.values_mut().for_each(|keys| keys.0 = Vec::new());
        self
    }

    /// The serial number of its renewal, or zero.
    pub fn renewals(&self) -> u64 {
        self.renewal.map_or(0, |renewal| renewal.serial)
    }

    /// Refuses it if it is older than the renewal `seen`, since a revoked delegate could read what is written under it.
    pub fn check_renewals(&self, seen: u64) -> Result<()> {
        if self.renewals() < seen {
            return Err(Reason::RolledBack
                .because("the vault's keyring has been rolled back to before a delegation was revoked"));
        }
        Ok(())
    }

    /// Whether the commit that makes `head` is from before this keyring, which then vouches for it.
    pub(crate) fn comes_after(&self, head: Head) -> bool {
        let last =
            self.membership().and_then(Membership::after).or(self.renewal.map(|renewal| renewal.after));
        last.is_some_and(|last| head.sequence < last.sequence || head.commit == last.commit)
    }

    /// Checks that `signed` is by someone who may write now.
    pub fn by_a_writer(&self, signed: &Signed<Discard>, site: SiteId) -> Result<Verified<Discard>> {
        if let Some(delegation) = signed.unverified()?.delegation {
            return match self.admit(&delegation, site)? {
                terms if terms.write => signed.verify(site, &terms.delegate.signing_key),
                _ => Err(FailureKind::Integrity.because("it is signed by a delegate who only reads")),
            };
        }
        let Some(group) = &self.membership else { return signed.verify(site, &self.identity.signing_key) };
        let mut writers = group.members().values().filter(|member| member.rights.write);
        let found = writers.find_map(|writer| signed.verify(site, &writer.identity.signing_key).ok());
        found.ok_or_else(|| FailureKind::Integrity.because("it is not signed by one of the group's writers"))
    }
}

/// A key that signed a vault's commits up to a point.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FormerKey {
    /// The key.
    pub key: PublicKey,
    /// The vault's newest commit when the key was retired. The key counts for no later one, and no other of that number.
    pub last: Head,
    /// The digest of the last keyring that it signed, since commits may be under delegations that name that one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keyring: Option<Hash>,
}

impl Statement for Keyring {
    const KIND: &'static str = "keyring";
    const VERSION: u32 = 1;
}

impl Keyring {
    /// The id of the vault that `owner` makes under `name`.
    ///
    /// The owner derives it and need not ask, so a server cannot pass one vault off as another.
    pub fn vault_id(site: SiteId, owner: &AccountName, name: &VaultName) -> VaultId {
        let mut id = [0; 16];
        let mut hasher = blake3::Hasher::new_derive_key("strongroom vault id 1");
        hasher.update(format!("{site} {owner} {name}").as_bytes()).finalize_xof().fill(&mut id);
        VaultId::from_bytes(id)
    }

    /// Reads a stored keyring, whose signature is still to be checked.
    pub fn parse(stored: &[u8]) -> Result<Signed<Self>> {
        Signed::from_json(stored).map_err(|failure| failure.with_kind(FailureKind::Integrity))
    }

    /// Checks that `signed` is a sound keyring of `vault`. Whether its identity is the owner's is for the caller to check.
    pub fn verify(signed: &Signed<Self>, site: SiteId, vault: VaultId) -> Result<SoundKeyring> {
        let keyring =
            signed.verify(site, &signed.unverified().map_err(as_damage)?.identity.signing_key)?.into_inner();
        if keyring.vault != vault || Self::vault_id(site, &keyring.owner, &keyring.name) != vault {
            return Err(FailureKind::Integrity.because(format!("the keyring is not that of vault {vault}")));
        }
        let membership = keyring.group.as_ref().map(|group| keyring.check_group(group, site)).transpose();
        Ok(SoundKeyring { membership: membership.map_err(as_damage)?, keyring, digest: signed.digest() })
    }

    fn check_group(&self, group: &GroupKeys, site: SiteId) -> Result<Membership> {
        let mut membership = Membership::before(site, self.vault, self.owner.clone());
        for (serial, member_list) in (1..).zip(&group.member_lists) {
            membership = membership
                .followed_by(member_list)
                .context(|| format!("change {serial} of the group's member list is false"))?;
        }
        let is_signers = membership.signers().last().is_some_and(|(_, identity)| *identity == self.identity);
        // Whoever has recovered their key may be a mere reader, and must not bring a delegation back.
        let is_recovery = matches!(membership.newest_change(), Some(MemberChange::Succeed { .. }));
        let has_extras =
            !self.former.is_empty() || self.renewal.is_some() || is_recovery && !self.delegates.is_empty();
        if !is_signers || !group.member_keys.keys().eq(membership.members().keys()) || has_extras {
            return Err(FailureKind::Integrity.because("the group's keyring does not match its member list"));
        }
        Ok(membership)
    }
}

/// What is stored and does not parse is damaged, and not a user's slip.
pub(crate) fn as_damage(failure: Failure) -> Failure {
    if failure.kind() == FailureKind::Invalid { failure.with_kind(FailureKind::Integrity) } else { failure }
}
