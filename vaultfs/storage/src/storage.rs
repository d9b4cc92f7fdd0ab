//! All that the vault engine needs from wherever its ciphertext is kept.

use std::fmt;

use serde::Deserialize;
use strongroom_common::{RandomId, Result};
use strongroom_keys::Signed;
use strongroom_vault_format::{Discard, Keyring, PackFile, PackId, PackSet};

use crate::locks::{LockAnswer, LockRequest};
use crate::news::{News, NewsQuery};
use crate::read_lease::ReadLeaseRequest;
use crate::space::Space;
use crate::write_lease::LeaseRequest;

/// What a vault can open without, since its twin holds the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Duplicate {
    /// The copy of the keyring.
    SpareKeyring,
    /// The journal's first frame.
    Checkpoint,
    /// The copy of that frame.
    SpareCheckpoint,
}

impl fmt::Display for Duplicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SpareKeyring => "spare-keyring",
            Self::Checkpoint => "checkpoint",
            Self::SpareCheckpoint => "spare-checkpoint",
        })
    }
}

/// One vault's ciphertext. The engine trusts nothing that it returns.
///
/// Every call may be repeated after an error, with the same arguments. A write that returns
/// `Ok` is durable. A write under a lease that has been taken over fails with `Conflict`.
pub trait Storage: Send + Sync {
    /// The vault's keyring.
    fn keyring(&self) -> Result<Signed<Keyring>>;
    /// The newest journal file, as it is.
    fn journal(&self) -> Result<Vec<u8>>;
    /// Its commits from byte `offset` on, if it starts at commit `first`; otherwise all of them.
    fn journal_from(&self, first: u64, offset: usize) -> Result<Vec<u8>>;
    /// Where the vault stands.
    fn news(&self, query: &NewsQuery) -> Result<News>;
    /// Up to `length` bytes of a pack; fewer only at its end.
    fn read_pack(&self, pack: PackId, offset: u64, length: usize) -> Result<Vec<u8>>;
    /// One copy of something that is kept twice, as it is.
    fn duplicate(&self, which: Duplicate) -> Result<Vec<u8>>;
    /// Some of the packs from `first` on in its series, in order; none only if there are no more.
    fn list_packs(&self, first: PackId) -> Result<Vec<PackFile>>;
    /// Keeps packs from being discarded for [`READ_LEASE_DURATION`](crate::READ_LEASE_DURATION).
    fn take_read_lease(&self, reader: RandomId, request: &ReadLeaseRequest) -> Result<()>;
    /// Stops doing so.
    fn end_read_lease(&self, reader: RandomId) -> Result<()>;
    /// The packs that are under any read lease. `with_absent` adds those that an [absent](LeaseRequest::absent_as)
    /// writer may need, which the storage does not itself keep from being discarded.
    fn leased_packs(&self, with_absent: bool) -> Result<PackSet>;
    /// Keeps, takes or tests file locks.
    fn lock(&self, request: &LockRequest) -> Result<LockAnswer>;
    /// How much room there is.
    fn space(&self) -> Result<Space>;
    /// The same, without waiting for a service that is away.
    fn space_at_once(&self) -> Result<Space> {
        self.space()
    }
    /// Whether the program for which this thread works is being ended, so that it should wait for the storage no more.
    fn is_given_up(&self) -> bool {
        false
    }
    /// Lets go of whatever it keeps only for speed.
    fn rest(&self) {}

    /// Takes the write lease, and discards whatever an earlier holder left uncommitted.
    fn acquire(&self, request: &LeaseRequest) -> Result<()>;
    /// Keeps other writers out for another [`LEASE_DURATION`](crate::LEASE_DURATION).
    fn renew(&self, lease: RandomId) -> Result<()>;
    /// Gives the lease up.
    fn release(&self, lease: RandomId) -> Result<()>;
    /// Stores a pack that no commit has sealed yet.
    fn write_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()>;
    /// Appends the next commit. If the journal cannot take it, it fails with `Integrity`, and a
    /// checkpoint that follows the refused commit is accepted in its place.
    fn commit(&self, lease: RandomId, frame: &[u8]) -> Result<()>;
    /// Deletes packs. If any is under a read lease it deletes none, and fails with `Conflict`.
    fn discard(&self, order: &Signed<Discard>) -> Result<()>;
    /// Mends either copy of the keyring from the other, and cuts a damaged journal back to its
    /// sound commits. What it replaces is kept aside. A sound vault stays as it is.
    fn salvage(&self) -> Result<()>;
}
