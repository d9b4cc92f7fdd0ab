//! Readies a vault for the lease's next holder, and takes what the holder stores or discards.

mod lost_journal;

use std::path::PathBuf;
use std::time::Instant;

use parking_lot::MappedMutexGuard;
use strongroom_common::{Context, FailureKind, RandomId, Result, Timestamp};
use strongroom_keys::Signed;
use strongroom_storage::{LeaseRequest, Storage};
use strongroom_vault_format::{Commit, Discard, Head, MAX_PACK_BYTES, PackCounts, PackId, Series};

use super::{State, VaultStore, Writer};
use crate::layout::Staged;

/// A number far ahead costs a folder, which no quota counts.
const MAX_UNSEALED_PACKS: u64 = 1 << 20;

impl VaultStore {
    pub(super) fn grant_lease(&self, request: &LeaseRequest) -> Result<()> {
        let mut state = self.state()?;
        if self.lease.is_held_as(request.lease) {
            return Ok(());
        }
        self.lease.check_is_free_for(request.holder, Instant::now())?;
        if (request.head, request.keyring) != (state.head, state.keyring.digest()) {
            return Err(
                FailureKind::Conflict.because("the vault changed while it was being opened; try again")
            );
        }
        self.with_read_leases(|read_leases| {
            self.lease.absent_as().inspect(|&silent| read_leases.note_absent(silent, state.packs));
            request.absent_as.inspect(|&returned| read_leases.remove(returned));
            Ok(())
        })?;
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
        Ok(self.lease.grant(request)?)
    }

    pub(super) fn store_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()> {
        if file.len() > MAX_PACK_BYTES {
            return Err(FailureKind::Invalid.because(format!("a pack is at most {MAX_PACK_BYTES} bytes")));
        }
        let write = || -> Result<()> {
            self.renew(lease).or_else(|failure| self.remains_for(lease, failure).map(drop))?;
            let staged = self.layout.stage_pack(pack, file)?;
            // The slow write took no lock, so the lease is checked again together with the rename.
            match self.leased(lease) {
                Ok(mut state) => self.place_pack(&mut state, pack, staged)?,
                Err(failure) => self.remains_for(lease, failure)?.place_pack(pack, staged)?,
            }
            Ok(self.layout.flush_name(&self.layout.pack(pack))?)
        };
        write().context(|| format!("cannot store pack {pack}"))
    }

    fn place_pack(&self, state: &mut State, pack: PackId, staged: Staged) -> Result<()> {
        check_is_open(pack, state.packs)?;
        let (path, known_folder) = (self.layout.pack(pack), &mut state.pack_folders[pack.series as usize]);
        if known_folder.as_deref() != path.parent() {
            self.layout.create_folders_for(&path)?;
            *known_folder = path.parent().map(PathBuf::from);
        }
        Ok(staged.rename(&path)?)
    }

    pub(super) fn store_commit(&self, lease: RandomId, frame: &[u8]) -> Result<()> {
        let mut state = match self.leased(lease) {
            Ok(state) => state,
            Err(failure) => return self.remains_for(lease, failure)?.replace_with(frame),
        };
        let commit = Commit::verify(frame, self.site, &state.keyring)?;
        if commit.head == state.head {
            return Ok(());
        }
        let follows_refused =
            |(head, _): &(Head, _)| commit.header.checkpoint && commit.header.parent == head.commit;
        let (parent, packs) = state.refused.filter(follows_refused).unwrap_or((state.head, state.packs));
        if let Err(gap) = commit.header.check_follows(parent, packs) {
            // The journal may have lost commits that were acknowledged before it was last read.
            let may_be_behind = self.lease.may_be_past(state.head);
            drop(state);
            return if may_be_behind { self.remains_for(lease, gap)?.replace_with(frame) } else { Err(gap) };
        }
        check_skip(parent.sequence, commit.head.sequence)?;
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
        state.writer = Writer::of(&commit.header);
        self.lease.note_commit(commit.head);
        Ok(())
    }

    pub(super) fn discard_packs(&self, order: &Signed<Discard>) -> Result<()> {
        let order = self.state()?.keyring.by_a_writer(order, self.site)?;
        let sealed = self.leased(order.lease)?.packs;
        if order.vault != self.vault || !order.packs.iter().all(|&pack| sealed.includes(pack)) {
            return Err(FailureKind::Invalid.because("only this vault's sealed packs can be discarded"));
        }
        // A reader who comes later starts from a state that no longer needs these packs, and does
        // not find them listed.
        self.with_read_leases(|read_leases| {
            let leased = read_leases.packs();
            if order.packs.iter().any(|&pack| leased.contains(pack)) {
                return Err(FailureKind::Conflict.because("a read-only mount or a check has just begun"));
            }
            // A pack that a crash brings back is found and discarded again, so nothing is flushed.
            Ok(order.packs.iter().try_for_each(|&pack| self.layout.recall_if_present(pack))?)
        })
    }

    pub(super) fn leased(&self, id: RandomId) -> Result<MappedMutexGuard<'_, State>> {
        let state = self.state()?;
        self.lease.renew(id, Instant::now())?;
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

fn check_is_open(pack: PackId, sealed: PackCounts) -> Result<()> {
    match pack.number.checked_sub(sealed.of(pack.series)) {
        None => Err(FailureKind::Invalid.because("it is sealed")),
        Some(0..=MAX_UNSEALED_PACKS) => Ok(()),
        Some(_) => Err(FailureKind::Invalid.because("its number is too far past those that are sealed")),
    }
}

/// Bounded by the clock, so that no writer can use up the numbers and a later one can always skip further.
fn check_skip(from: u64, to: u64) -> Result<()> {
    if to > (from + 1).max(Timestamp::now().micros().unsigned_abs()) {
        return Err(FailureKind::Invalid.because("a checkpoint skips too many numbers"));
    }
    Ok(())
}
