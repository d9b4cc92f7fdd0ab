//! The write lease, and what its holder may store or discard.

use std::path::PathBuf;
use std::time::Instant;

use parking_lot::MappedMutexGuard;
use strongroom_common::versioned::Format;
use strongroom_common::{Context, FailureKind, RandomId, Result, Timestamp};
use strongroom_keys::Signed;

use super::{State, VaultStore};
use crate::lease::Lease;
use crate::{Commit, Discard, Head, LeaseRequest, MAX_PACK_BYTES, PackCounts, PackId, Series, Storage};

/// A number far ahead costs a folder, which no quota counts.
const MAX_UNSEALED_PACKS: u64 = 1 << 20;

impl VaultStore {
    pub(super) fn grant_lease(&self, request: &LeaseRequest) -> Result<()> {
        let mut state = self.state()?;
        match &state.lease {
            Some(held) if held.is(request.lease) => return Ok(()),
            Some(held) => held.check_yields_to(request, Instant::now())?,
            None => {}
        }
        if self.queue().has_one_before(request.holder) {
            return Err(FailureKind::Conflict.because("another writer is waiting for the vault; try again"));
        }
        if (request.head, request.keyring) != (state.head, state.keyring.digest()) {
            return Err(
                FailureKind::Conflict.because("the vault changed while it was being opened; try again")
            );
        }
        // Before anything of its is discarded.
        self.shut_out_writer(&mut state)?;
        self.layout.prepare_staging()?;
        for pack in self.layout.packs_beyond(state.packs)? {
            match request.keep_leftovers {
                true => self.layout.set_aside(pack, request.lease)?,
                false => self.layout.remove_if_present(&self.layout.pack(pack))?,
            }
        }
        // What looks torn may be a commit that was damaged, and the next append would cut it off.
        if request.keep_leftovers && state.torn {
            self.copy_journal_aside(state.journal_first)?;
        }
        if state.unfit.is_some() {
            // A full disk must not keep the vault from mounting. The file then takes no commit.
            let _ = self.republish_journal(&mut state);
        }
        let lease = Lease::granted(request);
        self.layout.stage(&lease.to_json())?.publish(&self.layout.lease())?;
        state.lease = Some(lease);
        self.queue().leave(request.holder);
        Ok(())
    }

    pub(super) fn store_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()> {
        if file.len() > MAX_PACK_BYTES {
            return Err(FailureKind::Invalid.because(format!("a pack is at most {MAX_PACK_BYTES} bytes")));
        }
        let path = self.layout.pack(pack);
        let write = || {
            self.renew(lease)?;
            let staged = self.layout.stage_pack(pack, file)?;
            // The slow write took no lock, so the lease is checked again together with the rename.
            let mut state = self.leased(lease)?;
            if state.packs.includes(pack) {
                return Err(FailureKind::Invalid.because("it is sealed"));
            }
            if pack.number - state.packs.of(pack.series) > MAX_UNSEALED_PACKS {
                return Err(FailureKind::Invalid.because("its number is too far past those that are sealed"));
            }
            let known_folder = &mut state.pack_folders[pack.series as usize];
            if known_folder.as_deref() != path.parent() {
                self.layout.create_folders_for(&path)?;
                *known_folder = path.parent().map(PathBuf::from);
            }
            staged.rename(&path)?;
            drop(state);
            Ok(self.layout.flush_name(&path)?)
        };
        write().context(|| format!("cannot store pack {pack}"))
    }

    pub(super) fn store_commit(&self, lease: RandomId, frame: &[u8]) -> Result<()> {
        let mut state = self.leased(lease)?;
        let commit = Commit::verify(frame, self.site, &state.keyring)?;
        if commit.head == state.head {
            return Ok(());
        }
        let follows_refused =
            |(head, _): &(Head, _)| commit.header.checkpoint && commit.header.parent == head.commit;
        let (parent, packs) = state.refused.filter(follows_refused).unwrap_or((state.head, state.packs));
        commit.header.check_follows(parent, packs)?;
        // Bounded by the clock, so that no writer can use up the numbers and a later one can always skip further.
        if commit.head.sequence > (parent.sequence + 1).max(Timestamp::now().micros().unsigned_abs()) {
            return Err(FailureKind::Invalid.because("a checkpoint skips too many numbers"));
        }
        self.check_packs_arrived(state.packs, commit.header.packs)?;
        let sequence = commit.head.sequence;
        let stored = match commit.header.checkpoint {
            true => self.switch_journal(&mut state, sequence, frame, frame),
            false => self.append(&mut state, frame).inspect_err(|_| {
                state.refused = state.unfit.is_some().then_some((commit.head, commit.header.packs));
            }),
        };
        stored.context(|| format!("cannot store commit {sequence}"))?;
        (state.head, state.packs, state.refused) = (commit.head, commit.header.packs, None);
        state.writer.clone_from(&commit.header.writer);
        Ok(())
    }

    pub(super) fn discard_packs(&self, order: &Signed<Discard>) -> Result<()> {
        let order = self.state()?.keyring.by_a_writer(order, self.site)?;
        let sealed = self.leased(order.lease)?.packs;
        if order.vault != self.vault || !order.packs.iter().all(|&pack| sealed.includes(pack)) {
            return Err(FailureKind::Invalid.because("only this vault's sealed packs can be discarded"));
        }
        // A reader who pins later starts from a state that no longer needs these packs, and does
        // not find them listed.
        self.with_pins(|pins| {
            let pinned = pins.packs();
            if order.packs.iter().any(|&pack| pinned.contains(pack)) {
                return Err(FailureKind::Conflict.because("a read-only mount or a check has just begun"));
            }
            // A pack that a crash brings back is found and discarded again, so nothing is flushed.
            Ok(order.packs.iter().try_for_each(|&pack| self.layout.recall_if_present(pack))?)
        })
    }

    pub(super) fn leased(&self, id: RandomId) -> Result<MappedMutexGuard<'_, State>> {
        let mut state = self.state()?;
        let lease = state.lease.as_mut().filter(|lease| lease.is(id));
        lease
            .ok_or_else(|| FailureKind::Conflict.because("another mount has taken over writing this vault"))?
            .renew();
        Ok(state)
    }

    fn check_packs_arrived(&self, before: PackCounts, after: PackCounts) -> Result<()> {
        for series in Series::ALL {
            for number in before.of(series)..after.of(series) {
                self.read_pack(PackId { series, number }, 0, 0)?;
            }
        }
        Ok(())
    }
}
