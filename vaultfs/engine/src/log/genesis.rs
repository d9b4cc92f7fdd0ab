//! A new, empty vault.

use std::collections::BTreeMap;
use std::sync::Arc;

use strongroom_common::{AccountName, Hash, RandomId, Result, SiteId, Timestamp, VaultName};
use strongroom_keys::{Identity, Signed};
use strongroom_vault_format::{GroupKeys, Head, Keyring, MemberChange, Membership, PackCounts, Rights};

use super::body::{Author, Body};
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{Row, VAULT};
use crate::layers::Totals;
use crate::packs::Tail;
use crate::tree::Delta;
use crate::{Attributes, Ino, KeyringSigner, Kind, NewNode, Schedule};

/// All that a store needs to make a vault.
pub struct NewVault {
    /// Its first keys.
    pub keyring: Signed<Keyring>,
    /// The frame of its first commit, which holds an empty top directory.
    pub first_commit: Vec<u8>,
}

impl NewVault {
    /// Draws keys for a vault of `owner`'s.
    pub fn generate(
        site: SiteId,
        owner: &AccountName,
        name: &VaultName,
        identity: Arc<Identity>,
    ) -> Result<Self> {
        Self::make(site, owner, name, identity, false, Some(Schedule::USUAL))
    }

    /// The same for a group, of which `founder` is the only member so far.
    pub fn for_group(
        site: SiteId,
        founder: &AccountName,
        name: &VaultName,
        identity: Arc<Identity>,
    ) -> Result<Self> {
        Self::make(site, founder, name, identity, true, Some(Schedule::USUAL))
    }

    /// The same for a shared copy. It has no schedule, whose snapshots would keep what is withdrawn.
    pub fn for_copy(
        site: SiteId,
        founder: &AccountName,
        name: &VaultName,
        identity: Arc<Identity>,
    ) -> Result<Self> {
        Self::make(site, founder, name, identity, true, None)
    }

    fn make(
        site: SiteId,
        owner: &AccountName,
        name: &VaultName,
        identity: Arc<Identity>,
        is_group: bool,
        schedule: Option<Schedule>,
    ) -> Result<Self> {
        let (public, keys) = (identity.public(), Arc::new(EpochKeys::generate()));
        let vault = Keyring::vault_id(site, owner, name);
        let keyring = Keyring {
            vault,
            name: name.clone(),
            owner: owner.clone(),
            epoch_keys: keys.wrap(&public.recipient)?,
            identity: public,
            issued: Timestamp::now(),
            former: Vec::new(),
            group: is_group.then(|| GroupKeys { upgraded: true, ..GroupKeys::default() }),
            renewal: None,
            delegates: BTreeMap::new(),
        };
        let keyring = if is_group {
            let founding = MemberChange::Admit {
                account: owner.clone(),
                identity: identity.public(),
                rights: Rights::FULL,
                orders: Vec::new(),
            };
            let (signer, before) = (
                KeyringSigner { site, account: owner, identity: &identity },
                Membership::before(site, vault, owner.clone()),
            );
            signer.with_member_list(keyring, before, &keys, founding, None)?.0
        } else {
            keyring
        };
        let keyring = Signed::sign(&keyring, site, &identity.signing)?;

        let top = Attributes::new(Ino::ROOT, &NewNode::new(Kind::Directory, 0o755));
        let mut changes = Delta::default();
        changes.put(Row::Inode.start(Ino::ROOT).into(), top.encode().into());
        schedule.inspect(|schedule| changes.put(Row::Schedule.start(VAULT).into(), schedule.encode().into()));
        let mut body = Body {
            totals: Totals { next_inode: Ino::ROOT.0 + 1, ..Totals::default() },
            root: None,
            tail: Tail::default(),
            changes: Vec::new(),
        };
        changes.encode(&mut body.changes);
        let term = RandomId::generate();
        let before = Head { sequence: 0, commit: Hash::ZERO, term };
        let (first_commit, _) = Author {
            site,
            vault,
            member: is_group.then(|| owner.clone()),
            delegation: None,
            identity,
            keys,
            term,
            next_encryptor: Default::default(),
        }
        .sign(before, true, PackCounts::default(), &body)?;
        Ok(Self { keyring, first_commit })
    }
}
