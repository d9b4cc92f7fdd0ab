//! Weighs a vault's next keyring against the quota.
//!
//! Its signer chooses its size, and the service cannot tell keys from padding. So a change is let past
//! a full quota only if it is no larger than an unmodified client would make it.

use strongroom_common::Result;
use strongroom_keys::Signed;
use strongroom_storage::Storage;
use strongroom_vault_format::{Keyring, MemberChange, Membership, SoundKeyring};

use super::access::Access;
use crate::registry::delegations;

/// A member list and an epoch's key, as they are stored.
const STEP_BYTES: usize = 4 << 10;
/// The largest member list, which is one with recovery orders in it.
const STEP_WITH_ORDERS_BYTES: usize = 28 << 10;
/// Each member's key is wrapped anew, and age pads that by a random amount.
const BYTES_PER_MEMBER: usize = 512;
/// A delegation that a keyring keeps for the first time takes as much as this many members.
const MEMBERS_PER_DELEGATE: usize = 3;

/// How far a full quota gives way.
#[derive(Debug, PartialEq, Eq)]
enum Need {
    /// It shuts out a key. Each takes an earlier admission or the site key's order, so there cannot be many.
    Always,
    /// It keeps the group going for its present members.
    Leeway,
    Room,
}

fn need(change: &MemberChange, holders: usize, adds_one: bool, growth: usize) -> Need {
    let (need, step) = match change {
        MemberChange::Remove { .. } => (Need::Always, STEP_BYTES),
        MemberChange::Succeed { .. } => (Need::Always, STEP_WITH_ORDERS_BYTES),
        MemberChange::Admit { .. } if adds_one => return Need::Room,
        MemberChange::Admit { .. } => (Need::Leeway, STEP_WITH_ORDERS_BYTES),
        MemberChange::Renew | MemberChange::HandOver { .. } => (Need::Leeway, STEP_BYTES),
    };
    if growth <= step + holders * BYTES_PER_MEMBER { need } else { Need::Room }
}

/// Refuses `next`, which is `signed` verified, if there is no room for it.
pub(super) fn admit(access: &Access, signed: &Signed<Keyring>, next: &SoundKeyring) -> Result<()> {
    let growth = signed.to_json().len().saturating_sub(access.store.keyring()?.to_json().len());
    let change = next.membership().and_then(Membership::newest_change).unwrap_or(&MemberChange::Renew);
    let members = next.membership().map_or(1, |member_list| member_list.members().len());
    let adds_one = access.permit.members.as_ref().is_none_or(|before| members > before.len());
    let delegates = access.call.registry().read(|db| delegations::live_in(db, access.vault.id))?.len();
    // The store keeps two copies.
    let (quotas, bytes) = (&access.stores().quotas, 2 * growth as u64);
    match need(change, members + delegates * MEMBERS_PER_DELEGATE, adds_one, growth) {
        _ if growth == 0 => Ok(()),
        Need::Always => Ok(()),
        Need::Leeway => quotas.admit(&access.directory, &access.permit, bytes),
        Need::Room => quotas.require_room(&access.directory, &access.permit, bytes),
    }
}

#[test]
fn a_recovered_member_always_gets_back_in_but_cannot_pad_the_keyring() {
    let identity = strongroom_keys::Identity::generate().public();
    let recovery = MemberChange::Succeed { identity, orders: Vec::new() };
    // A member list of 16 KiB, in base64.
    assert_eq!(need(&recovery, 2, false, (16 << 10) * 4 / 3 + 1024), Need::Always);
    assert_eq!(need(&recovery, 2, false, 1 << 20), Need::Room);
}
