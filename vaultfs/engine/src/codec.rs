//! Reads the big-endian fields that stored structures are made of.

use strongroom_common::{Failure, FailureKind, Result};

/// A cursor over one structure's bytes.
pub(crate) struct Decoder<'a> {
    rest: &'a [u8],
    what: &'static str,
}

impl<'a> Decoder<'a> {
    /// Errors call the structure `what`.
    pub(crate) fn new(what: &'static str, bytes: &'a [u8]) -> Self {
        Self { rest: bytes, what }
    }

    pub(crate) fn malformed(&self) -> Failure {
        FailureKind::Integrity.because(format!("{} in the vault is malformed", self.what))
    }

    pub(crate) fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(|| self.malformed())
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| self.malformed())
    }

    pub(crate) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A number that is added to, and so must leave room for that.
    pub(crate) fn count(&mut self) -> Result<u64> {
        Some(self.u64()?).filter(|&count| i64::try_from(count).is_ok()).ok_or_else(|| self.malformed())
    }

    /// Bytes written by [`put_counted`].
    pub(crate) fn counted(&mut self) -> Result<&'a [u8]> {
        let length = self.u32()?;
        self.take(length as usize)
    }

    pub(crate) fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub(crate) fn finish(self) -> Result<()> {
        if self.rest.is_empty() { Ok(()) } else { Err(self.malformed()) }
    }
}

/// Appends `bytes` after their length.
pub(crate) fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend(small(bytes.len()).to_be_bytes());
    out.extend_from_slice(bytes);
}

/// A length or offset within a pack or a commit, whose limits are far below 4 GiB.
pub(crate) fn small(value: impl TryInto<u32>) -> u32 {
    value.try_into().unwrap_or_else(|_| unreachable!("a length within a pack or a commit fits 32 bits"))
}
