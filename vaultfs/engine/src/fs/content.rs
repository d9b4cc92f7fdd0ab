//! Reading and writing a file's bytes. Blobs are copied and hashed outside the lock on the map.

use bytes::Bytes;

use super::Ino;
use super::extent::{Extent, MAX_FILE_BYTES};
use crate::codec::small;
use crate::packs::BlobRef;
use crate::upkeep::Reclaim;
use crate::{Error, Result, Vault};

/// The most that one call writes, which keeps a commit within its limit.
const MAX_WRITE_BYTES: usize = 64 << 20;

fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)
}

impl Vault {
    /// Up to `length` bytes of a file; fewer only at its end.
    pub fn read(&self, ino: Ino, offset: u64, length: u32) -> Result<Vec<u8>> {
        self.state().despite_compaction(|| self.read_once(ino, offset, length))
    }

    fn read_once(&self, ino: Ino, offset: u64, length: u32) -> Result<Vec<u8>> {
        let (extents, end) = self.state().read(|txn| {
            let ino = txn.unalias(ino);
            let end = offset.saturating_add(length.into()).min(txn.file(ino)?.size).max(offset);
            let mut extents = Vec::new();
            txn.each_extent(ino, offset..end, |extent| extents.push(extent.within(offset..end)))?;
            Ok((extents, end))
        })?;
        let position = |at: u64| small(at - offset) as usize;
        let mut out = Vec::with_capacity(position(end));
        // Small overwrites leave many pieces of one blob, which is checked once for them all.
        let mut unfinished: Option<(BlobRef, Bytes)> = None;
        for extent in extents {
            let blob = match &unfinished {
                Some((known, bytes)) if *known == extent.blob => bytes.clone(),
                _ => self.state().packs.read(&extent.blob)?,
            };
            out.resize(position(extent.start), 0);
            out.extend_from_slice(&blob[extent.skip as usize..][..extent.length() as usize]);
            // What is left of a blob that lies within this read has gone to the caller.
            let start = extent.start.saturating_sub(extent.skip.into());
            if offset <= start && start.saturating_add(extent.blob.length.into()) <= end {
                self.state().packs.passed_on(&extent.blob);
            }
            if extent.skip + extent.length() < extent.blob.length {
                unfinished = Some((extent.blob, blob));
            }
        }
        out.resize(position(end), 0);
        Ok(out)
    }

    /// Writes all of `data`, at most 64 MiB, or none of it.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_as(ino, offset, data, false)
    }

    /// Like [`Vault::write`]. With `unprivileged`, it also clears the set-id bits.
    pub fn write_as(&self, ino: Ino, offset: u64, data: &[u8], unprivileged: bool) -> Result<()> {
        self.put_data(ino, offset, false, data, unprivileged)
    }

    /// The same at the file's end, which is `end` unless another mount has moved it.
    pub fn append_as(&self, ino: Ino, end: u64, data: &[u8], unprivileged: bool) -> Result<()> {
        self.put_data(ino, end, true, data, unprivileged)
    }

    fn put_data(&self, ino: Ino, offset: u64, appends: bool, data: &[u8], unprivileged: bool) -> Result<()> {
        end_of(offset, data.len() as u64)?;
        let _turn = self.turn()?;
        match data.len() {
            0 => return Ok(()),
            1..=MAX_WRITE_BYTES => {
                self.admit_change().and_then(|()| self.claim_room(data.len() as u64, Reclaim::IfNeeded))?
            }
            _ => return Err(Error::Invalid),
        }
        let _appending = self.state().appends.begin();
        let (blobs, retained) = self.state().packs.writer.append_and_retain(data)?;
        self.state().change(|txn| {
            txn.count_change()?;
            txn.effects.first_pack = Some(retained.first_pack());
            let mut inode = txn.file(txn.unalias(ino))?;
            let offset = if appends && self.is_shared() { inode.size } else { offset };
            let end = end_of(offset, data.len() as u64)?;
            txn.punch(&mut inode, offset..end)?;
            let mut start = offset;
            for &blob in &blobs {
                txn.insert_extent(&mut inode, Extent::whole(start, blob))?;
                start += u64::from(blob.length);
            }
            if unprivileged {
                inode.drop_privileges();
            }
            inode.size = inode.size.max(end);
            inode.mark_modified();
            txn.save(&inode);
            Ok(())
        })
    }

    /// Does what `fallocate` asks of a range: makes it a hole if `zero`, and lengthens the file
    /// to include it if `extend`. It reserves no space, since every write goes to a new place.
    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, zero: bool, extend: bool) -> Result<()> {
        let end = end_of(offset, length)?;
        self.change(|txn| {
            let mut inode = txn.file(txn.unalias(ino))?;
            if zero {
                txn.punch(&mut inode, offset..end)?;
            }
            if extend {
                inode.size = inode.size.max(end);
            }
            inode.mark_modified();
            txn.save(&inode);
            Ok(())
        })
    }

    /// The first offset from `offset` on that is not in a hole.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.state().read(|txn| {
            Ok(txn.extent_after(txn.unalias(ino), offset)?.ok_or(Error::PastEnd)?.start.max(offset))
        })
    }

    /// The first offset from `offset` on that is in a hole, or else the file's end.
    pub fn next_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.state().read(|txn| {
            let ino = txn.unalias(ino);
            let (inode, mut offset) = (txn.file(ino)?, offset);
            if offset >= inode.size {
                return Err(Error::PastEnd.into());
            }
            if inode.stored == inode.size {
                return Ok(inode.size);
            }
            while let Some(extent) = txn.extent_after(ino, offset)?.filter(|extent| extent.start <= offset) {
                offset = extent.end;
            }
            Ok(offset)
        })
    }
}
