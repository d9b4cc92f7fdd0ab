//! A key that mostly compares without following its pointer, which is where a search spends its time.

use std::cmp::Ordering;
use std::ops::Deref;

use bytes::Bytes;

/// It sorts as its bytes do.
#[derive(Clone)]
pub(super) struct Key<'a> {
    /// The first 16 bytes, padded with zeros.
    head: (u64, u64),
    bytes: Held<'a>,
}

#[derive(Clone)]
enum Held<'a> {
    Owned(Bytes),
    /// To search with.
    Borrowed(&'a [u8]),
}

fn head_of(bytes: &[u8]) -> (u64, u64) {
    let (mut head, length) = ([[0; 8]; 2], bytes.len().min(16));
    head.as_flattened_mut()[..length].copy_from_slice(&bytes[..length]);
    head.map(u64::from_be_bytes).into()
}

impl Key<'_> {
    pub(super) fn to_bytes(&self) -> Bytes {
        match &self.bytes {
            Held::Owned(bytes) => bytes.clone(),
            Held::Borrowed(bytes) => Bytes::copy_from_slice(bytes),
        }
    }
}

impl From<Bytes> for Key<'_> {
    fn from(bytes: Bytes) -> Self {
        Self { head: head_of(&bytes), bytes: Held::Owned(bytes) }
    }
}

impl<'a> From<&'a [u8]> for Key<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { head: head_of(bytes), bytes: Held::Borrowed(bytes) }
    }
}

impl Deref for Key<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.bytes {
            Held::Owned(bytes) => bytes,
            Held::Borrowed(bytes) => bytes,
        }
    }
}

impl Ord for Key<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.head.cmp(&other.head).then_with(|| self[..].cmp(&other[..]))
    }
}

impl PartialOrd for Key<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl Eq for Key<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do_around_the_padding() {
        let ends: [&[u8]; 6] = [&[], &[0], &[0, 0], &[0, 1], &[1], &[255, 0]];
        let keys: Vec<_> =
            [0, 7, 14, 15, 16].iter().flat_map(|&n| ends.map(|end| [&vec![0; n], end].concat())).collect();
        for (a, b) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!(Key::from(&a[..]).cmp(&Bytes::from(b.clone()).into()), a.cmp(b), "{a:?} {b:?}");
        }
    }
}
