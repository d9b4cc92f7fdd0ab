//! Moves a vault's contents out of the packs that earlier epochs' keys open.
//!
//! It goes through the rows a few at a time, as ordinary changes, so other mounts keep their turns
//! and whatever it has moved stays moved if it is stopped.

use std::collections::HashMap;

use strongroom_vault_format::{PackCounts, PackId};

use super::{Effort, Reclaim, list_packs};
use crate::fs::Extent;
use crate::tree::{END, successor};
use crate::{Result, Vault};

const ROWS_AT_ONCE: usize = 64;

impl Vault {
    /// How many bytes are stored under the keys of earlier epochs. It reads the start of every pack.
    pub fn bytes_under_earlier_keys(&self) -> Result<u64> {
        Ok(self.earlier_packs()?.values().sum())
    }

    /// Rewrites them under the newest key, and returns how many are left because a snapshot or a reader needs them.
    ///
    /// `progress` is told of each run of bytes that has moved.
    pub fn rewrite_earlier_epochs(&self, progress: &dyn Fn(u64)) -> Result<u64> {
        self.upkeep()?.committer.checkpoint(None)?;
        let earlier = self.earlier_packs()?;
        let mut next = (!earlier.is_empty()).then(Vec::new);
        while let Some(start) = next {
            next = self.rewrite_rows(start, &earlier, progress)?;
        }
        self.upkeep()?.compact(Effort::Thorough)?;
        self.checkpoint()?;
        self.bytes_under_earlier_keys()
    }

    fn earlier_packs(&self) -> Result<HashMap<PackId, u64>> {
        let (mut found, sealed): (_, PackCounts) = (HashMap::new(), self.upkeep()?.committer.sealed());
        for file in list_packs(self.storage(), sealed)? {
            match self.state().packs.is_of_an_earlier_epoch(file.pack) {
                Ok(is_earlier) => found.extend(is_earlier.then_some((file.pack, file.bytes))),
                // Another mount's compaction has discarded it meanwhile.
                Err(_)
                    if self
                        .storage()
                        .list_packs(file.pack)?
                        .first()
                        .is_none_or(|next| next.pack != file.pack) => {}
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(found)
    }

    /// Returns where to go on.
    fn rewrite_rows(
        &self,
        start: Vec<u8>,
        earlier: &HashMap<PackId, u64>,
        progress: &dyn Fn(u64),
    ) -> Result<Option<Vec<u8>>> {
        let (_upkeep, state) = (self.upkeep()?, self.state());
        let rows = state.read(|txn| txn.scan(start.clone(), END, ROWS_AT_ONCE))?;
        self.admit_change()?;
        state.change(|txn| rows.iter().try_for_each(|(key, _)| txn.touch(key)))?;
        for (key, value) in &rows {
            let Some((ino, extent)) =
                Extent::of_row(key, value)?.filter(|(_, extent)| earlier.contains_key(&extent.blob.pack))
            else {
                continue;
            };
            let length = u64::from(extent.length());
            // Read first, since making room may compact it away.
            let bytes = match extent.read(&state.packs) {
                Err(_) if state.read(|txn| txn.get(key))?.as_ref() != Some(value) => continue,
                read => read?,
            };
            self.claim_room(length, Reclaim::IfNeeded)?;
            let _appending = state.appends.begin();
            let copies = state.packs.writer.append_data(&bytes)?;
            state.change(|txn| {
                let totals = txn.totals();
                (totals.stored, totals.garbage) = (totals.stored + length, totals.garbage + length);
                txn.repoint(ino, &extent, &copies)
            })?;
            progress(length);
        }
        Ok(rows.last().map(|(key, _)| successor(key)))
    }
}
