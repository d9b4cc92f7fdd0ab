//! A group's key, its shares, and the commitments that let a bad one be named.

use blahaj::Sharks;
use secrecy::SecretString;
use strongroom_common::{AccountName, FailureKind, GroupName, Hash, RandomId, Result};
use zeroize::Zeroizing;

use crate::Deal;

const KEY_BYTES: usize = 32;
const ID_BYTES: usize = 16;

/// One group's part of the key that seals one escrow. It is never shown or written.
pub struct GroupKey(Zeroizing<Vec<u8>>);

/// The id of its deal, then Shamir's x and y. The id tells a foreign share from a damaged one.
pub(crate) struct Share(pub(crate) Zeroizing<Vec<u8>>);

/// Hashes parts with their lengths, so that no two lists run together alike.
fn derive<'a>(context: &str, parts: impl IntoIterator<Item = &'a [u8]>) -> Zeroizing<[u8; 32]> {
    let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(context));
    for part in parts {
        hasher.update(&(part.len() as u64).to_be_bytes()).update(part);
    }
    Zeroizing::new(hasher.finalize().into())
}

impl GroupKey {
    pub(crate) fn generate() -> Self {
        let mut key = Zeroizing::new(vec![0; KEY_BYTES]);
        strongroom_common::fill_random(&mut key);
        Self(key)
    }

    /// The escrow's random id is the salt.
    pub(crate) fn commitment(&self, escrow: RandomId, group: &GroupName) -> Hash {
        Hash::from_bytes(*derive(
            "strongroom escrow group key 1",
            [escrow.as_bytes(), group.as_str().as_bytes(), &self.0],
        ))
    }

    /// `count` shares, of which any `quorum` give the key back.
    pub(crate) fn split(&self, deal: RandomId, quorum: u8, count: usize) -> Vec<Share> {
        let label = |share| Share([&deal.as_bytes()[..], &Zeroizing::new(Vec::from(&share))].concat().into());
        Sharks(quorum).dealer(&self.0).take(count).map(label).collect()
    }

    /// `blahaj` gives a wrong key for a bad share without a word, so the caller checks the result too.
    pub(crate) fn combine<'a>(quorum: u8, shares: impl IntoIterator<Item = &'a Share>) -> Result<Self> {
        let parse = |share: &Share| blahaj::Share::try_from(share.0.get(ID_BYTES..)?).ok();
        let shares: Vec<_> = shares.into_iter().filter_map(parse).collect();
        let scheme = Sharks(quorum);
        let key = scheme.recover(&shares).map(|key| Self(key.into()));
        key.map_err(|cause| FailureKind::Integrity.because(format!("the shares do not combine: {cause}")))
    }
}

/// What seals the identity. It takes the key of every group, in the order of their names.
pub(crate) fn wrapping_key<'a>(
    escrow: &'a RandomId,
    keys: impl IntoIterator<Item = (&'a GroupName, &'a GroupKey)>,
) -> SecretString {
    let parts = keys.into_iter().flat_map(|(group, key)| [group.as_str().as_bytes(), &key.0[..]]);
    let key = derive("strongroom escrow wrapping key 1", [&escrow.as_bytes()[..]].into_iter().chain(parts));
    Zeroizing::new(hex::encode(key.as_slice())).as_str().into()
}

impl Share {
    /// It covers all that a member's tool decides by. So one user's share cannot be passed off under
    /// another's order, nor a current one as due for a handover.
    pub(crate) fn commitment(&self, deal: &Deal, member: &AccountName) -> Hash {
        let (recipient, serial) = (deal.recipient.to_string(), deal.serial.to_be_bytes());
        let names =
            [deal.account.as_str(), &recipient, deal.group.as_str(), member.as_str()].map(str::as_bytes);
        let ids = [&deal.id.as_bytes()[..], deal.escrow.as_bytes(), &serial, deal.shape.as_bytes()];
        let parts = ids.into_iter().chain(names).chain([&self.0[..]]);
        Hash::from_bytes(*derive("strongroom escrow share 1", parts))
    }

    /// The deal that it says it is from, if it has a share's form. An x of 0 would dictate the result.
    pub(crate) fn deal(&self) -> Option<RandomId> {
        let (id, point) = self.0.split_first_chunk::<ID_BYTES>()?;
        (point.len() == 1 + KEY_BYTES && point[0] != 0).then(|| RandomId::from_bytes(*id))
    }
}
