//! The sealed packs that the writer still answers for: those not stored yet, and data packs not committed yet.

use std::collections::BTreeMap;

use bytes::Bytes;
use strongroom_vault_format::{PackCounts, PackId, Series};

#[derive(Default)]
pub(super) struct Sealed {
    packs: BTreeMap<PackId, Pack>,
    /// If data packs are retained, the first that must be even once it is stored.
    needed_from: Option<u64>,
    /// The first pack of each append that no change points to yet.
    pins: Vec<u64>,
}

struct Pack {
    /// Unless it is in the local journal alone.
    plaintext: Option<Bytes>,
    length: usize,
    upload: Upload,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Upload {
    Waiting,
    Running,
    Done,
}

impl Sealed {
    pub(super) fn add(&mut self, pack: PackId, plaintext: Bytes) {
        self.packs.insert(
            pack,
            Pack { length: plaintext.len(), plaintext: Some(plaintext), upload: Upload::Waiting },
        );
    }

    pub(super) fn includes(&self, pack: PackId) -> bool {
        self.packs.contains_key(&pack)
    }

    pub(super) fn plaintext(&self, pack: PackId) -> Option<&Bytes> {
        self.packs.get(&pack)?.plaintext.as_ref()
    }

    /// How many packs of a series take memory and are not stored.
    pub(super) fn unstored(&self, series: Series) -> usize {
        self.loaded(series).filter(|(_, pack)| pack.upload != Upload::Done).count()
    }

    pub(super) fn unstored_bytes(&self) -> usize {
        self.packs.values().filter(|pack| pack.upload != Upload::Done).map(|pack| pack.length).sum()
    }

    /// How many data packs take memory.
    pub(super) fn in_memory(&self) -> usize {
        self.loaded(Series::Data).count()
    }

    pub(super) fn data_in_memory(&self) -> Vec<(u64, Bytes)> {
        self.loaded(Series::Data)
            .filter_map(|(id, pack)| Some((id.number, pack.plaintext.clone()?)))
            .collect()
    }

    pub(super) fn first_data(&self) -> Option<u64> {
        self.packs.keys().find(|pack| pack.series == Series::Data).map(|pack| pack.number)
    }

    pub(super) fn has_stored(&self, counted: PackCounts) -> bool {
        self.packs.iter().all(|(&id, pack)| pack.upload == Upload::Done || !counted.includes(id))
    }

    pub(super) fn begin_upload(&mut self) -> Option<(PackId, Option<Bytes>)> {
        let (&id, pack) = self.packs.iter_mut().find(|(_, pack)| pack.upload == Upload::Waiting)?;
        pack.upload = Upload::Running;
        Some((id, pack.plaintext.clone()))
    }

    pub(super) fn end_upload(&mut self, id: PackId, is_stored: bool) {
        if let Some(pack) = self.packs.get_mut(&id) {
            pack.upload = if is_stored { Upload::Done } else { Upload::Waiting };
        }
        self.forget_unneeded();
    }

    pub(super) fn unload(&mut self, id: PackId) {
        self.packs.get_mut(&id).into_iter().for_each(|pack| pack.plaintext = None);
    }

    pub(super) fn retain_until_committed(&mut self) {
        self.needed_from = Some(0);
    }

    pub(super) fn retains(&self) -> bool {
        self.needed_from.is_some()
    }

    pub(super) fn pin(&mut self, number: u64) {
        self.pins.push(number);
    }

    pub(super) fn unpin(&mut self, number: u64) {
        self.pins.iter().position(|&pin| pin == number).map(|at| self.pins.swap_remove(at));
    }

    pub(super) fn need_from(&mut self, first: u64) {
        self.needed_from =
            self.needed_from.map(|_| self.pins.iter().fold(first, |first, &pin| first.min(pin)));
    }

    /// Returns whether any has gone.
    pub(super) fn forget_before(&mut self, first: u64) -> bool {
        let before = self.packs.len();
        self.need_from(first);
        self.forget_unneeded();
        self.packs.len() < before
    }

    pub(super) fn forget_series(&mut self, series: Series) {
        self.packs.retain(|id, _| id.series != series);
    }

    fn forget_unneeded(&mut self) {
        let is_needed = |id: &PackId| {
            id.series == Series::Data && self.needed_from.is_some_and(|first| id.number >= first)
        };
        self.packs.retain(|id, pack| pack.upload != Upload::Done || is_needed(id));
    }

    fn loaded(&self, series: Series) -> impl Iterator<Item = (&PackId, &Pack)> {
        self.packs.iter().filter(move |(id, pack)| id.series == series && pack.plaintext.is_some())
    }
}
