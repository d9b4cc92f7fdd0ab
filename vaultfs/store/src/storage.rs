//! All that the vault engine needs from wherever its ciphertext is kept.

use strongroom_common::{RandomId, Result};
use strongroom_keys::Signed;

use crate::{Discard, Keyring, LeaseRequest, PackFile, PackId, Space};

/// One vault's ciphertext. The engine trusts nothing that it returns.
///
/// Every call may be repeated after an error, with the same arguments. A write that returns
/// `Ok` is durable. A write under a lease that has been taken over fails with `Conflict`.
pub trait Storage: Send + Sync {
    /// The vault's keyring.
    fn keyring(&self) -> Result<Signed<Keyring>>;
    /// The newest journal file, as it is.
    fn journal(&self) -> Result<Vec<u8>>;
    /// Up to `length` bytes of a pack; fewer only at its end.
    fn read_pack(&self, pack: PackId, offset: u64, length: usize) -> Result<Vec<u8>>;
    /// The copy of the journal's first frame, as it is; empty if there is none.
    fn spare_checkpoint(&self) -> Result<Vec<u8>>;
    /// Some of the packs from `first` on in its series, in order; none only if there are no more.
    fn list_packs(&self, first: PackId) -> Result<Vec<PackFile>>;
    /// Keeps packs from being discarded for [`PIN_TERM`](crate::PIN_TERM), or stops doing so.
    fn pin(&self, reader: RandomId, pinned: bool) -> Result<()>;
    /// How much room there is.
    fn space(&self) -> Result<Space>;

    /// Takes the write lease, and discards whatever an earlier holder left uncommitted.
    fn acquire(&self, request: &LeaseRequest) -> Result<()>;
    /// Starts the lease's term afresh.
    fn renew(&self, lease: RandomId) -> Result<()>;
    /// Gives the lease up.
    fn release(&self, lease: RandomId) -> Result<()>;
    /// Stores a pack that no commit has sealed yet.
    fn write_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()>;
    /// Appends the next commit.
    fn commit(&self, lease: RandomId, frame: &[u8]) -> Result<()>;
    /// Deletes packs. It fails with `Conflict`, even for none, while a reader has a pin.
    fn discard(&self, order: &Signed<Discard>) -> Result<()>;
    /// Mends the keyring from its copy, and cuts a damaged journal back to its sound commits,
    /// keeping it aside. A sound vault stays as it is.
    fn salvage(&self) -> Result<()>;
}
