//! The encrypted part of a commit, and the signing of the whole.

use std::sync::Arc;

use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Result, SiteId, Timestamp, VaultId};
use strongroom_keys::{Identity, Signed};
use strongroom_vault_format::{Commit, CommitHeader, Delegation, Head, PackCounts};

use super::next_encryptor::NextEncryptor;
use crate::codec::{Decoder, put_counted};
use crate::epoch_keys::EpochKeys;
use crate::layers::Totals;
use crate::packs::{BlobRef, Tail};

pub(crate) struct Body {
    pub(super) totals: Totals,
    /// The tree that the journal's changes apply to.
    pub(super) root: Option<BlobRef>,
    pub(super) tail: Tail,
    /// An encoded [`Delta`](crate::tree::Delta).
    pub(super) changes: Vec<u8>,
}

impl Body {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128 + self.tail.bytes.len() + self.changes.len());
        let Totals { next_inode, changes, stored, garbage } = self.totals;
        out.extend([next_inode, changes, stored, garbage].into_iter().flat_map(u64::to_be_bytes));
        out.push(self.root.is_some().into());
        self.root.inspect(|root| root.encode(&mut out));
        out.extend(self.tail.offset.to_be_bytes());
        put_counted(&mut out, &self.tail.bytes);
        put_counted(&mut out, &self.changes);
        out
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut from = Decoder::new("a commit", bytes);
        let body = Self {
            totals: Totals {
                next_inode: from.count()?,
                changes: from.count()?,
                stored: from.u64()?.min(Totals::MAX_ESTIMATE),
                garbage: from.u64()?.min(Totals::MAX_ESTIMATE),
            },
            root: (from.u8()? != 0).then(|| BlobRef::decode(&mut from)).transpose()?,
            tail: Tail { offset: from.u32()?, bytes: from.counted()?.to_vec() },
            changes: from.counted()?.to_vec(),
        };
        from.finish().map(|()| body)
    }
}

/// Whoever writes a vault's commits.
pub(crate) struct Author {
    pub(crate) site: SiteId,
    pub(crate) vault: VaultId,
    pub(crate) member: Option<AccountName>,
    /// If `identity` is a delegate's.
    pub(crate) delegation: Option<Signed<Delegation>>,
    pub(crate) identity: Arc<Identity>,
    pub(crate) keys: Arc<EpochKeys>,
    pub(crate) term: RandomId,
    pub(crate) next_encryptor: NextEncryptor,
}

impl Author {
    /// The frame of the commit after `parent`, and the head that it makes.
    pub(super) fn sign(
        &self,
        parent: Head,
        checkpoint: bool,
        packs: PackCounts,
        body: &Body,
    ) -> Result<(Vec<u8>, Head)> {
        let (epoch, encryptor) = self.next_encryptor.take(&self.keys)?;
        let sealed = encryptor.encrypt(&body.encode())?;
        let header = CommitHeader {
            vault: self.vault,
            sequence: parent
                .sequence
                .checked_add(1)
                .ok_or_else(|| FailureKind::Integrity.because("the vault has run out of commit numbers"))?,
            parent: parent.commit,
            term: self.term,
            writer: self.member.clone(),
            delegation: self.delegation.clone(),
            checkpoint,
            epoch,
            packs,
            body: Hash::of(&sealed),
            time: Timestamp::now(),
        };
        let signed = Signed::sign(&header, self.site, &self.identity.signing)?;
        Ok((
            Commit::frame(&signed, &sealed)?,
            Head { sequence: header.sequence, commit: signed.digest(), term: self.term },
        ))
    }
}
