//! Reads and verifies everything that a vault has stored.

mod rows;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{Failure, FailureKind, SnapshotName};
use strongroom_storage::Duplicate;
use strongroom_vault_format::{PackFile, PackId};

use crate::fs::rows::{Row, VAULT};
use crate::fs::{Extent, check_form};
use crate::packs::{BlobRef, CHUNK_BYTES};
use crate::tree::{Node, Slot, Visitor, walk};
use crate::txn::{Step, Txn};
use crate::upkeep::list_packs;
use crate::{Error, Ino, Kind, Result, Snapshot, Vault};

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// The file or directory that cannot be read whole, if this damage costs one.
    pub path: Option<Vec<u8>>,
    /// The snapshot that the path is in, if it is not in the vault as it is now.
    pub snapshot: Option<SnapshotName>,
    /// What was found.
    pub cause: Failure,
    /// Whether it is the list of snapshots that cannot be read, so that no damaged path in one is named.
    pub hides_snapshots: bool,
}

impl Damage {
    fn in_store(cause: Failure) -> Self {
        Self { path: None, snapshot: None, cause, hides_snapshots: false }
    }
}

/// What a check that came to its end allows [`Vault::discard_damaged`] to do.
#[derive(Debug, Default)]
pub struct Diagnosis {
    faulty_packs: HashSet<PackId>,
    /// The places of the blobs that have no sound copy.
    unreadable: HashSet<(PackId, u32)>,
    /// Whether a writer has signed rows that are malformed or disagree.
    pub(crate) has_false_rows: bool,
    pub(crate) has_misplaced_nodes: bool,
}

impl Diagnosis {
    /// The packs to empty, with each mirror counted as its original.
    pub(crate) fn faulty_packs(&self) -> HashSet<PackId> {
        self.faulty_packs.iter().map(|pack| pack.original()).collect()
    }

    /// What a later `read` of `blob` gave, or `None` if the blob is lost. One failed read may be a
    /// passing fault, so it is a loss only if the check failed too.
    pub(crate) fn unless_lost<T>(
        &self,
        blob: &BlobRef,
        read: Result<T, Failure>,
    ) -> Result<Option<T>, Failure> {
        match read {
            Err(failure) if failure.kind() != FailureKind::Integrity => Err(failure),
            Err(_) if self.unreadable.contains(&(blob.pack, blob.offset)) => Ok(None),
            Err(failure) => Err(FailureKind::Integrity.because(format!(
                "a read failed that had not failed in the check ({failure}), so nothing was given up; the fault may pass, so tell the operator before you try again"
            ))),
            Ok(value) => Ok(Some(value)),
        }
    }
}

impl Vault {
    /// Verifies both copies of the keyring, the checkpoint and every node, every file's data, every
    /// snapshot, the unused rest of each pack, and that the rows make a whole filesystem.
    /// Damage goes to `found`, and `progress` gets the bytes done and in all.
    ///
    /// The vault must be open with [`Access::Check`](crate::Access::Check), so that it stands still.
    pub fn check(
        &self,
        found: &mut dyn FnMut(Damage),
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Diagnosis> {
        let sealed = self.packs_to_check().ok_or(Error::Invalid)?;
        let files = list_packs(self.storage(), sealed)?;
        let snapshots = self.snapshots();
        if let Some(cause) = damage(snapshots.clone())? {
            let cause =
                FailureKind::Integrity.because(format!("the list of snapshots cannot be read: {cause}"));
            found(Damage { hides_snapshots: true, ..Damage::in_store(cause) });
        }
        let mut checker = Checker {
            vault: self,
            unlisted: snapshots.is_err().then(Vec::new),
            snapshots: snapshots.unwrap_or_default(),
            found,
            progress,
            bytes: (0, files.iter().fold(0, |sum, file| file.bytes.saturating_add(sum))),
            bytes_left: files.iter().map(|file| (file.pack, file.bytes)).collect(),
            chunks_read: HashMap::new(),
            visited: HashSet::new(),
            diagnosis: Diagnosis::default(),
            faulty_files: HashSet::new(),
            lost_nodes: false,
        };
        for which in [Duplicate::SpareKeyring, Duplicate::Checkpoint, Duplicate::SpareCheckpoint] {
            if let Some(cause) = damage(self.check_duplicate(which))? {
                (checker.found)(Damage::in_store(cause));
            }
        }
        let (root, journalled) = self.state().committed();
        walk(root, &mut checker)?;
        journalled.puts().try_for_each(|(key, value)| checker.row(key, value))?;
        let mut roots = checker.unlisted.take().unwrap_or_default();
        roots.extend(checker.snapshots.iter().map(|snapshot| snapshot.root));
        for root in roots {
            walk(Some(root), &mut checker)?;
        }
        if checker.lost_nodes {
            checker.name_unreachable()?;
        }
        checker.examine_rows()?;
        files.iter().try_for_each(|file| checker.unused_chunks(file))?;
        Ok(checker.diagnosis)
    }
}

/// Separates damage, which is a finding, from a failure to look.
fn damage<T>(outcome: Result<T, impl Into<Error>>) -> Result<Option<Failure>, Failure> {
    match outcome.map_err(Into::into) {
        Ok(_) => Ok(None),
        Err(Error::Storage(failure)) if failure.kind() != FailureKind::Integrity => Err(failure),
        Err(error) => Ok(Some(FailureKind::Integrity.because(error.to_string()))),
    }
}

struct Checker<'a> {
    vault: &'a Vault,
    snapshots: Vec<Snapshot>,
    /// If their list cannot be read whole, the roots in what is left of it, which a repair keeps.
    unlisted: Option<Vec<BlobRef>>,
    found: &'a mut dyn FnMut(Damage),
    progress: &'a mut dyn FnMut(u64, u64),
    /// Done, and in all.
    bytes: (u64, u64),
    /// What each pack has still to add to the bytes done.
    bytes_left: HashMap<PackId, u64>,
    /// One bit for each chunk of a pack.
    chunks_read: HashMap<PackId, u64>,
    visited: HashSet<(PackId, u32)>,
    diagnosis: Diagnosis,
    faulty_files: HashSet<(Option<usize>, Ino)>,
    /// Whether both copies of some node are damaged.
    lost_nodes: bool,
}

impl Checker<'_> {
    fn note_read(&mut self, pack: PackId, chunks: std::ops::Range<u32>) {
        let read = self.chunks_read.entry(pack).or_default();
        let bits = chunks.fold(0, |bits, chunk| bits | 1_u64.checked_shl(chunk).unwrap_or(0));
        let new = (bits & !*read).count_ones();
        *read |= bits;
        self.advance(pack, (new * CHUNK_BYTES).into());
    }

    fn advance(&mut self, pack: PackId, at_most: u64) {
        let left = self.bytes_left.entry(pack).or_default();
        let done = at_most.min(*left);
        *left -= done;
        self.bytes.0 = self.bytes.0.saturating_add(done);
        (self.progress)(self.bytes.0, self.bytes.1);
    }

    fn read(&mut self, blob: &BlobRef) -> Result<Bytes, Failure> {
        self.note_read(blob.pack, blob.offset / CHUNK_BYTES..blob.end().div_ceil(CHUNK_BYTES));
        self.vault.state().packs.read(blob)
    }

    fn report_pack(&mut self, pack: PackId, cause: Failure) {
        if self.diagnosis.faulty_packs.insert(pack) {
            (self.found)(Damage::in_store(cause));
        }
    }

    /// Reads in the vault as it is now, or in one of its snapshots.
    fn within<T>(&self, snapshot: Option<usize>, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        match snapshot {
            Some(index) => self.vault.state().read_at(self.snapshots[index].root, body),
            None => self.vault.state().read(body),
        }
    }

    fn states(&self) -> impl Iterator<Item = Option<usize>> + use<> {
        std::iter::once(None).chain((0..self.snapshots.len()).map(Some))
    }

    fn report_file(&mut self, state: Option<usize>, ino: Ino, path: Vec<u8>, cause: Failure) {
        if self.faulty_files.insert((state, ino)) {
            let snapshot = state.map(|index| self.snapshots[index].name.clone());
            (self.found)(Damage { path: Some(path), snapshot, ..Damage::in_store(cause) });
        }
    }

    /// Goes down the directories, since the rows that would give a lost file's path are lost too.
    fn name_unreachable(&mut self) -> Result<(), Failure> {
        for state in self.states() {
            let mut waiting = vec![(Ino::ROOT, Kind::Directory, b"/".to_vec())];
            let mut folders = HashSet::new();
            while let Some((ino, kind, path)) = waiting.pop() {
                // A writer's false listing could lead in a circle.
                if kind == Kind::Directory && !folders.insert(ino) {
                    continue;
                }
                let entries = self.within(state, |txn| {
                    txn.each_extent(ino, 0..txn.inode(ino)?.size, drop)?;
                    txn.scan(Row::Target.start(ino), &Row::Entry.end(ino), usize::MAX)?;
                    if kind == Kind::Directory { txn.listing(ino, 0, usize::MAX) } else { Ok(Vec::new()) }
                });
                let separator = if ino == Ino::ROOT { &b""[..] } else { b"/" };
                waiting.extend(
                    entries
                        .iter()
                        .flatten()
                        .map(|entry| (entry.ino, entry.kind, [&path, separator, &entry.name].concat())),
                );
                if let Some(cause) = damage(entries)? {
                    self.report_file(state, ino, path, cause);
                }
            }
        }
        Ok(())
    }

    fn unused_chunks(&mut self, file: &PackFile) -> Result<()> {
        let packs = &self.vault.state().packs;
        let read = self.chunks_read.get(&file.pack).copied().unwrap_or(0);
        if !self.diagnosis.faulty_packs.contains(&file.pack)
            && let Some(cause) = damage(packs.verify_chunks(file, read))?
        {
            self.report_pack(file.pack, cause);
        }
        self.advance(file.pack, u64::MAX);
        Ok(())
    }
}

impl Visitor for Checker<'_> {
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>, Failure> {
        if !self.visited.insert((pointer.pack, pointer.offset)) {
            return Ok(None);
        }
        let mut node = None;
        for copy in [*pointer, pointer.mirrored()] {
            let decoded = self
                .read(&copy)
                .and_then(|bytes| Node::decode(&bytes))
                .map(|sound| node = Some(Arc::new(sound)));
            if let Some(cause) = damage(decoded)? {
                self.report_pack(copy.pack, cause);
            }
        }
        if node.is_none() {
            self.lost_nodes = true;
            self.diagnosis.unreadable.insert((pointer.pack, pointer.offset));
        }
        Ok(node)
    }

    fn accepts(&mut self, _: &BlobRef, node: &Node, slot: &Slot) -> Result<bool, Failure> {
        Ok(slot.can_hold(node))
    }

    fn row(&mut self, key: Bytes, value: Bytes) -> Result<(), Failure> {
        // It is reported later, unless the journal has replaced it.
        if check_form(&key, &value).is_err() {
            self.diagnosis.has_false_rows = true;
            return Ok(());
        }
        if let Some(roots) = &mut self.unlisted
            && Row::Snapshot.owner(&key) == Some(VAULT)
        {
            roots.push(Snapshot::decode(&key, &value)?.root);
        }
        let Some((ino, extent)) = Extent::of_row(&key, &value)? else { return Ok(()) };
        let Some(cause) = damage(self.read(&extent.blob))? else { return Ok(()) };
        self.diagnosis.unreadable.insert((extent.blob.pack, extent.blob.offset));
        self.report_pack(extent.blob.pack, cause.clone());
        for state in self.states() {
            let path = self.within(state, |txn| {
                if txn.get(&key)?.as_ref() == Some(&value) { txn.path(ino) } else { Ok(None) }
            });
            match path {
                Ok(Some(path)) => self.report_file(state, ino, path, cause.clone()),
                other => drop(damage(other)?),
            }
        }
        Ok(())
    }
}
