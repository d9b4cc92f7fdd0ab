//! One signed step in a vault's history, and its frame in a journal file.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Result, SiteId, Timestamp, VaultId};
use strongroom_keys::{PublicKey, Signed, Statement, Verified};
use strongroom_local::versioned::check_version;

use crate::{Delegation, FormerKey, PackCounts, Series, SoundKeyring};

/// The largest frame.
pub const MAX_COMMIT_BYTES: usize = 16 << 20;

pub(crate) const MAGIC: &[u8; 7] = b"SRFRAME";
/// A frame has its header's version, so that a release which cannot check it says so before it tries.
const FRAME_VERSIONS: [u8; 2] = [1, 2];
const MAX_HEADER_BYTES: usize = 16 << 10;

/// A point in a vault's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The last commit's number.
    pub sequence: u64,
    /// The digest of the last one's signed header.
    pub commit: Hash,
    /// The term in which it was made.
    pub term: RandomId,
}

/// What the writer signs. Its version is the version of the body, the tree and the packs too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommitHeader {
    /// The vault.
    pub vault: VaultId,
    /// Its place in the history, from 1.
    pub sequence: u64,
    /// The commit before it.
    pub parent: Hash,
    /// Drawn by each writer when it starts. Within a term the history cannot branch, and whoever
    /// writes next notes how far the term has come.
    pub term: RandomId,
    /// In a group, the member who signed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writer: Option<AccountName>,
    /// If a delegate signed for that member, or for the owner.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Signed<Delegation>>,
    /// Whether it stands without earlier commits, and so starts a journal file.
    pub checkpoint: bool,
    /// The epoch, from 1, whose key the body is encrypted to.
    pub epoch: u32,
    /// The packs sealed so far.
    pub packs: PackCounts,
    /// The hash of the encrypted body.
    pub body: Hash,
    /// When the writer signed.
    pub time: Timestamp,
}

impl Statement for CommitHeader {
    const KIND: &'static str = "commit";
    const VERSION: u32 = 2;

    fn version(&self) -> u32 {
        self.frame_version().into()
    }
}

impl CommitHeader {
    fn frame_version(&self) -> u8 {
        if self.delegation.is_some() { 2 } else { 1 }
    }

    /// Checks that this commit is the next after `head`, which had sealed `packs`.
    pub fn check_follows(&self, head: Head, packs: PackCounts) -> Result<()> {
        let keeps_packs = Series::ALL.into_iter().all(|series| self.packs.of(series) >= packs.of(series));
        // A checkpoint may skip the numbers of commits that a restore has lost.
        let is_next = self
            .sequence
            .checked_sub(head.sequence)
            .is_some_and(|step| step == 1 || step > 1 && self.checkpoint);
        if !is_next || self.parent != head.commit || !keeps_packs {
            let message = format!("commit {} does not follow commit {}", self.sequence, head.sequence);
            return Err(FailureKind::Integrity.because(message));
        }
        Ok(())
    }
}

/// A commit whose signature and body have been checked against a keyring.
pub struct Commit<'a> {
    /// What its writer signed.
    pub header: Verified<CommitHeader>,
    /// The point in the history that it makes.
    pub head: Head,
    /// An age file.
    pub body: &'a [u8],
}

impl<'a> Commit<'a> {
    /// The frame that stores and carries a commit.
    pub fn frame(header: &Signed<CommitHeader>, body: &[u8]) -> Result<Vec<u8>> {
        let (version, header) = (header.unverified()?.frame_version(), header.to_json());
        let length = |part: &[u8]| u32::try_from(part.len()).unwrap_or(u32::MAX).to_be_bytes();
        let lengths = [length(header.as_bytes()), length(body)].concat();
        let mut frame = [&MAGIC[..], &[version], &lengths, header.as_bytes(), body].concat();
        frame.extend(Hash::of(&frame).as_bytes());
        if frame.len() > MAX_COMMIT_BYTES {
            return Err(FailureKind::Invalid.because(format!("a commit is at most {MAX_COMMIT_BYTES} bytes")));
        }
        Ok(frame)
    }

    /// Checks a frame that must be whole and alone.
    pub fn verify(frame: &'a [u8], site: SiteId, keyring: &SoundKeyring) -> Result<Self> {
        match Frame::at_start_of(frame)? {
            Some(found) if found.length == frame.len() => found.verify(site, keyring),
            _ => Err(FailureKind::Invalid.because("not a whole commit")),
        }
    }
}

/// The length of the whole frame that `bytes` starts with, if there is one.
pub fn first_frame_length(bytes: &[u8]) -> Result<Option<usize>> {
    Ok(Frame::at_start_of(bytes)?.map(|frame| frame.length))
}

/// A frame whose checksum holds. That rules out a torn write, not a forgery.
pub(crate) struct Frame<'a> {
    header: &'a [u8],
    body: &'a [u8],
    pub(crate) length: usize,
}

impl<'a> Frame<'a> {
    /// The whole frame that `bytes` starts with, if there is one.
    pub(crate) fn at_start_of(bytes: &'a [u8]) -> Result<Option<Self>> {
        let Some(&[version @ 1..=255, ref rest @ ..]) = bytes.strip_prefix(MAGIC) else { return Ok(None) };
        let split = || {
            let (header_length, rest) = rest.split_first_chunk()?;
            let (body_length, rest) = rest.split_first_chunk()?;
            let (header, rest) = rest.split_at_checked(u32::from_be_bytes(*header_length) as usize)?;
            let (body, rest) = rest.split_at_checked(u32::from_be_bytes(*body_length) as usize)?;
            let covered = &bytes[..bytes.len() - rest.len()];
            let checksum = rest.first_chunk()?;
            let length = covered.len() + checksum.len();
            let within_limits = header.len() <= MAX_HEADER_BYTES && length <= MAX_COMMIT_BYTES;
            let was_written_as = |known: &u8| {
                let mut hasher = blake3::Hasher::new();
                hasher.update(MAGIC).update(&[*known]).update(&covered[MAGIC.len() + 1..]);
                hasher.finalize().as_bytes() == checksum
            };
            let mut likeliest_first = FRAME_VERSIONS;
            likeliest_first.sort_by_key(|known| *known != version);
            let written_as = within_limits.then(|| likeliest_first.into_iter().find(was_written_as))??;
            Some((Self { header, body, length }, written_as))
        };
        match split() {
            // A byte that says otherwise than it was written is damage.
            Some((frame, written_as)) => Ok((version == written_as).then_some(frame)),
            // A newer frame must not pass for a torn one, which the next writer would discard.
            None => check_version("journal frame", version.into(), CommitHeader::VERSION).map(|()| None),
        }
    }

    pub(crate) fn verify(&self, site: SiteId, keyring: &SoundKeyring) -> Result<Commit<'a>> {
        let signed = Signed::<CommitHeader>::from_json(self.header)
            .map_err(|failure| failure.with_kind(FailureKind::Integrity))?;
        let delegation = signed.unverified().ok().and_then(|claimed| claimed.delegation);
        let on_the_word_of = |key: &PublicKey| match &delegation {
            Some(delegation) => verify_delegated(&signed, delegation, key, site, keyring),
            None => signed.verify(site, key),
        };
        let by_former = |former: &FormerKey| {
            on_the_word_of(&former.key).ok().filter(|header| {
                header.sequence < former.last.sequence || signed.digest() == former.last.commit
            })
        };
        let key = keyring
            .membership()
            .map_or(Ok(&keyring.identity.signing_key), |group| group.check_commit(&signed))?;
        let header = on_the_word_of(key)
            .or_else(|failure| keyring.former.iter().find_map(by_former).ok_or(failure))?;
        if header.vault != keyring.vault {
            return Err(
                FailureKind::Integrity.because(format!("commit {} is another vault's", header.sequence))
            );
        }
        if header.body != Hash::of(self.body) {
            let message = format!("the body of commit {} is not the one that was signed", header.sequence);
            return Err(FailureKind::Integrity.because(message));
        }
        Ok(Commit {
            head: Head { sequence: header.sequence, commit: signed.digest(), term: header.term },
            header,
            body: self.body,
        })
    }
}

/// Checks a commit that carries `delegation`, which `grantor` must have signed.
fn verify_delegated(
    signed: &Signed<CommitHeader>,
    delegation: &Signed<Delegation>,
    grantor: &PublicKey,
    site: SiteId,
    keyring: &SoundKeyring,
) -> Result<Verified<CommitHeader>> {
    let terms = delegation.verify(site, grantor).map_err(crate::keyring::as_damage)?;
    let header = signed.verify(site, &terms.delegate.signing_key)?;
    let head = Head { sequence: header.sequence, commit: signed.digest(), term: header.term };
    let fault = if !terms.write || terms.vault != keyring.vault {
        "is not for writing this vault"
    } else if terms.account != *header.writer.as_ref().unwrap_or(&keyring.owner) {
        "is another person's"
    } else if !keyring.keeps(delegation, &terms) && !keyring.comes_after(head) {
        "had ended"
    } else {
        return Ok(header);
    };
    Err(FailureKind::Integrity
        .because(format!("commit {} is under a delegation that {fault}", head.sequence)))
}
