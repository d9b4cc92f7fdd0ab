//! The map from a file's offsets to blobs. What no extent covers is a hole.

use std::ops::Range;

use bytes::Bytes;
use strongroom_common::{Failure, Hash};

use super::rows::{self, Row};
use super::{Attributes, Ino};
use crate::Error;
use crate::codec::{Decoder, small};
use crate::packs::{BlobRef, CHUNK_BYTES, Packs};
use crate::txn::{Step, Txn};

/// The largest offset that a system call can name.
pub(super) const MAX_FILE_BYTES: u64 = i64::MAX.unsigned_abs();
/// More than the kernel writes at once.
const LONG_RANGE_BYTES: u64 = 1 << 20;

/// A run of a file's bytes. Its key is its end, so the first key after an offset finds it.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(super) start: u64,
    pub(super) end: u64,
    pub(crate) blob: BlobRef,
    /// How many of the blob's bytes come before the run.
    pub(crate) skip: u32,
}

impl Extent {
    pub(super) fn whole(start: u64, blob: BlobRef) -> Self {
        Self { start, end: start + u64::from(blob.length), blob, skip: 0 }
    }

    pub(crate) fn length(&self) -> u32 {
        small(self.end - self.start)
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.start..self.end
    }

    pub(crate) fn read(&self, packs: &Packs) -> Result<Bytes, Failure> {
        Ok(packs.read(&self.blob)?.slice(self.skip as usize..(self.skip + self.length()) as usize))
    }

    /// The part of it that lies in `range`, which must overlap it.
    pub(super) fn within(&self, range: Range<u64>) -> Self {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        Self { start, end, blob: self.blob, skip: self.skip + small(start - self.start) }
    }

    /// The inode and extent in a row, if it is an extent's.
    pub(crate) fn of_row(key: &[u8], value: &[u8]) -> Result<Option<(Ino, Self)>, Failure> {
        Row::Extent.owner(key).map(|ino| Ok((ino, Self::decode(key, value)?))).transpose()
    }

    fn decode(key: &[u8], value: &[u8]) -> Result<Self, Failure> {
        let end = Decoder::new("an extent", rows::suffix(key)).u64()?;
        let mut from = Decoder::new("an extent", value);
        let (length, skip, blob) = (from.u32()?, from.u32()?, BlobRef::decode(&mut from)?);
        let fits = length > 0 && skip.saturating_add(length) <= blob.length && end <= MAX_FILE_BYTES;
        let start = end.checked_sub(length.into()).filter(|_| fits).ok_or_else(|| from.malformed())?;
        from.finish().map(|()| Self { start, end, blob, skip })
    }
}

impl Txn<'_> {
    /// The first extent that ends after `offset`.
    pub(super) fn extent_after(&self, ino: Ino, offset: u64) -> Step<Option<Extent>> {
        let found =
            self.first(&Row::Extent.numbered(ino, offset.saturating_add(1)), &Row::Extent.end(ino))?;
        Ok(found.map(|(key, value)| Extent::decode(&key, &value)).transpose()?)
    }

    /// Calls `visit` with each extent that overlaps `range`, in order.
    pub(crate) fn each_extent(&self, ino: Ino, range: Range<u64>, mut visit: impl FnMut(Extent)) -> Step<()> {
        let mut offset = range.start;
        while offset < range.end
            && let Some(extent) = self.extent_after(ino, offset)?.filter(|extent| extent.start < range.end)
        {
            offset = extent.end;
            visit(extent);
        }
        Ok(())
    }

    /// Adds an extent where there is a hole.
    pub(super) fn insert_extent(&mut self, inode: &mut Attributes, extent: Extent) -> Step<()> {
        inode.stored += u64::from(extent.length());
        self.totals().stored += u64::from(extent.length());
        self.fill(inode.ino, extent)
    }

    /// Points whatever is left of `old` at `copies`, which hold its bytes. The file stays the same.
    pub(crate) fn repoint(&mut self, ino: Ino, old: &Extent, copies: &[BlobRef]) -> Step<()> {
        let mut start = old.start;
        for &blob in copies {
            let (copy, mut remaining) = (Extent::whole(start, blob), Vec::new());
            self.each_extent(ino, copy.start..copy.end, |now| {
                remaining.extend((now.blob == old.blob).then(|| copy.within(now.start..now.end)));
            })?;
            for part in remaining {
                self.cut(ino, part.start..part.end)?;
                self.fill(ino, part)?;
            }
            start = copy.end;
        }
        Ok(())
    }

    fn fill(&mut self, ino: Ino, extent: Extent) -> Step<()> {
        let joined = self.join_previous(ino, &extent)?;
        self.put_extent(ino, &joined.unwrap_or(extent));
        Ok(())
    }

    /// Makes `range` a hole.
    pub(super) fn punch(&mut self, inode: &mut Attributes, range: Range<u64>) -> Step<()> {
        self.note_origin(inode.ino, |origins| origins.note_written(inode.ino, &range));
        let (ino, range) = (inode.ino, range.start..range.end.min(inode.size));
        let removed = if range.start == 0 && range.end == inode.size && inode.stored > 0 {
            // This reads no extent, so it also empties a file whose extents are damaged.
            self.clear(Row::Extent.start(ino), Row::Extent.end(ino));
            inode.stored
        } else if inode.stored == inode.size && range.end.saturating_sub(range.start) > LONG_RANGE_BYTES {
            // With no holes there is nothing to count, so only the extents at its two ends are read.
            [range.start, range.end - 1]
                .into_iter()
                .try_for_each(|at| self.cut(ino, at..at + 1).map(drop))?;
            self.clear(Row::Extent.numbered(ino, range.start + 1), Row::Extent.numbered(ino, range.end + 1));
            range.end - range.start
        } else {
            self.cut(ino, range)?
        };
        inode.stored = inode.stored.saturating_sub(removed);
        self.totals().add_garbage(removed);
        Ok(())
    }

    /// Removes the extents in `range`, and returns how many bytes they held.
    fn cut(&mut self, ino: Ino, range: Range<u64>) -> Step<u64> {
        let (mut removed, mut kept) = (0, Vec::new());
        self.each_extent(ino, range.clone(), |extent| {
            removed += u64::from(extent.within(range.clone()).length());
            kept.extend((extent.start < range.start).then(|| extent.within(0..range.start)));
            kept.extend((extent.end > range.end).then(|| extent.within(range.end..u64::MAX)));
        })?;
        if removed > 0 {
            self.clear(Row::Extent.numbered(ino, range.start + 1), Row::Extent.numbered(ino, range.end + 1));
            kept.iter().for_each(|extent| self.put_extent(ino, extent));
        }
        Ok(removed)
    }

    pub(super) fn resize(&mut self, inode: &mut Attributes, size: u64) -> Step<()> {
        if size > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge.into());
        }
        self.punch(inode, size..u64::MAX)?;
        inode.size = size;
        Ok(())
    }

    /// Replaces the extent before `next` with one blob for both, if they are adjacent in a chunk
    /// that is still in memory. Many small appends then leave one extent for each chunk.
    fn join_previous(&mut self, ino: Ino, next: &Extent) -> Step<Option<Extent>> {
        if next.start == 0 || next.skip != 0 || next.blob.offset.is_multiple_of(CHUNK_BYTES) {
            return Ok(None);
        }
        let key = Row::Extent.numbered(ino, next.start);
        let Some(value) = self.get(&key)? else { return Ok(None) };
        let previous = Extent::decode(&key, &value)?;
        let BlobRef { pack, offset, length, .. } = previous.blob;
        if (pack, offset + length) != (next.blob.pack, next.blob.offset)
            || previous.skip + previous.length() != length
        {
            return Ok(None);
        }
        let Some(bytes) = self.state.packs.writer.in_memory(pack, offset..next.blob.end()) else {
            return Ok(None);
        };
        self.delete(key);
        let blob = BlobRef { pack, offset, length: small(bytes.len()), hash: Hash::of(&bytes) };
        Ok(Some(Extent { end: next.end, blob, ..previous }))
    }

    fn put_extent(&mut self, ino: Ino, extent: &Extent) {
        let mut value = Vec::with_capacity(56);
        value.extend(extent.length().to_be_bytes());
        value.extend(extent.skip.to_be_bytes());
        extent.blob.encode(&mut value);
        self.put(Row::Extent.numbered(ino, extent.end), value);
    }
}
