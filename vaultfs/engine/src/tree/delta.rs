//! Changes to the map that are not in its nodes yet.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use bytes::Bytes;
use strongroom_common::Result;

use super::key::Key;
use crate::codec::{Decoder, put_counted};

/// The memory that an entry takes beyond its bytes.
const ENTRY_OVERHEAD: usize = 200;
const CLEAR: u8 = 1;
const PUT: u8 = 2;

/// Cleared ranges hide what lies beneath; puts lie on top of both.
///
/// Clearing a range costs the same however much it held, so removing a huge file reads nothing.
#[derive(Clone, Default)]
pub(crate) struct Delta {
    puts: Entries<'static>,
    /// From a start to an end that it excludes. No two overlap or touch.
    cleared: Entries<'static>,
    weight: usize,
}

type Entries<'a> = BTreeMap<Key<'a>, Bytes>;

fn weight(key: &[u8], value: &[u8]) -> usize {
    key.len() + value.len() + ENTRY_OVERHEAD
}

impl Delta {
    pub(crate) fn is_empty(&self) -> bool {
        self.weight == 0
    }

    /// About how much memory it takes, and more than its encoding does.
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    pub(crate) fn put(&mut self, key: Bytes, value: Bytes) {
        self.put_key(key.into(), value);
    }

    fn put_key(&mut self, key: Key<'static>, value: Bytes) {
        let key_length = key.len();
        self.weight += weight(&key, &value);
        self.weight -= self.puts.insert(key, value).map_or(0, |old| key_length + weight(&[], &old));
    }

    /// Removes every key from `start` up to but not including `end`.
    pub(crate) fn clear(&mut self, start: Bytes, end: Bytes) {
        self.clear_from(start.into(), end);
    }

    fn clear_from(&mut self, mut start: Key<'static>, mut end: Bytes) {
        let until = Key::from(end.clone());
        if start >= until {
            return;
        }
        for (key, value) in self.puts.extract_if::<_, _>(&start..&until, |_, _| true) {
            self.weight -= weight(&key, &value);
        }
        let before = self.cleared.range(..=&start).next_back();
        if let Some((earlier, _)) = before.filter(|(_, earlier_end)| earlier_end[..] >= start[..]) {
            start = earlier.clone();
        }
        for (old_start, old_end) in self.cleared.extract_if::<_, _>(&start..=&until, |_, _| true) {
            self.weight -= weight(&old_start, &old_end);
            end = end.max(old_end);
        }
        self.weight += weight(&start, &end);
        self.cleared.insert(start, end);
    }

    /// Lays `newer` on top.
    pub(crate) fn absorb(&mut self, newer: Self) {
        newer.cleared.into_iter().for_each(|(start, end)| self.clear_from(start, end));
        newer.puts.into_iter().for_each(|(key, value)| self.put_key(key, value));
    }

    /// The same, but a key that it has already keeps its value.
    pub(crate) fn absorb_beneath(&mut self, other: Self) {
        other.cleared.into_iter().for_each(|(start, end)| self.clear_from(start, end));
        for (key, value) in other.puts {
            if !self.puts.contains_key(&key) {
                self.put_key(key, value);
            }
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for (tag, entries) in [(CLEAR, &self.cleared), (PUT, &self.puts)] {
            for (first, second) in entries {
                out.push(tag);
                put_counted(out, first);
                put_counted(out, second);
            }
        }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut from, mut delta) = (Decoder::new("a commit's list of changes", bytes), Self::default());
        while !from.rest().is_empty() {
            let tag = from.u8()?;
            let (first, second) =
                (Bytes::copy_from_slice(from.counted()?), Bytes::copy_from_slice(from.counted()?));
            match tag {
                CLEAR => delta.clear(first, second),
                PUT => delta.put(first, second),
                _ => return Err(from.malformed()),
            }
        }
        Ok(delta)
    }

    pub(crate) fn puts(&self) -> impl Iterator<Item = (Bytes, Bytes)> {
        self.puts_in(&[], super::END)
    }

    /// The key of each put, and the first of each cleared range.
    pub(crate) fn starts(&self) -> impl Iterator<Item = &[u8]> {
        self.puts.keys().chain(self.cleared.keys()).map(|key| &key[..])
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.puts.get(&Key::from(key)).cloned()
    }

    pub(crate) fn puts_in<'a>(
        &'a self,
        start: &'a [u8],
        end: &'a [u8],
    ) -> impl Iterator<Item = (Bytes, Bytes)> {
        let puts: &Entries<'a> = &self.puts;
        // One descent, where a range with both its ends would make two.
        let range = puts.range(Key::from(start)..).take_while(move |(key, _)| key[..] < *end);
        range.map(|(key, value)| (key.to_bytes(), value.clone()))
    }

    /// The cleared ranges that start from `start` up to `end`.
    pub(crate) fn cleared_in<'a>(
        &'a self,
        start: &'a [u8],
        end: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let cleared: &Entries<'a> = &self.cleared;
        cleared.range(Key::from(start)..Key::from(end)).map(|(from, to)| (&from[..], &to[..]))
    }

    /// The end of the cleared range that holds `key`, if one does.
    pub(super) fn cleared_until<'a>(&'a self, key: &'a [u8]) -> Option<&'a [u8]> {
        let (_, end) = self.cleared.range(..=Key::from(key)).next_back()?;
        (key < &end[..]).then_some(end)
    }

    /// The start of the first cleared range that starts after `key`.
    pub(super) fn next_cleared<'a>(&'a self, key: &'a [u8]) -> Option<&'a [u8]> {
        self.cleared.range((Excluded(Key::from(key)), Unbounded)).next().map(|(start, _)| &start[..])
    }

    /// Its changes from `start` up to `end`.
    pub(super) fn part(&self, start: &[u8], end: &[u8]) -> Self {
        let mut part = Self::default();
        let before_end = self.cleared.range(..Key::from(end)).rev();
        for (from, to) in before_end.take_while(|(_, to)| &to[..] > start) {
            part.clear(Bytes::copy_from_slice(start.max(from)), Bytes::copy_from_slice(end.min(to)));
        }
        self.puts_in(start, end).for_each(|(key, value)| part.put(key, value));
        part
    }

    /// Whether it changes anything from `start` up to `end`.
    pub(crate) fn touches(&self, start: &[u8], end: &[u8]) -> bool {
        self.puts_in(start, end).next().is_some()
            || self.cleared_until(start).is_some()
            || self.next_cleared(start).is_some_and(|cleared| cleared < end)
    }
}
