//! What several mounts need of one vault: the journal's end, and its next keyring.

use std::time::Instant;

use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::Signed;
use strongroom_storage::Storage;
use strongroom_vault_format::{CommitHeader, Delegation, Head, Keyring, MemberChange, SoundKeyring};

use super::journal_file::JOURNAL;
use super::{State, VaultStore};

/// Who made a commit, unless it was a personal vault's owner in person.
#[derive(Clone)]
pub struct Writer {
    /// In a group, the member.
    pub member: Option<AccountName>,
    /// If it was their delegate.
    pub delegation: Option<Signed<Delegation>>,
}

impl Writer {
    pub(super) fn of(header: &CommitHeader) -> Self {
        Self { member: header.writer.clone(), delegation: header.delegation.clone() }
    }
}

impl VaultStore {
    pub(super) fn end_of_journal(&self, first: u64, offset: usize) -> Result<Vec<u8>> {
        let state = self.state()?;
        let offset = if first == state.journal_first && offset <= state.journal_length { offset } else { 0 };
        self.read(
            &self.layout.journal(state.journal_first),
            offset as u64,
            state.journal_length - offset,
            JOURNAL,
        )
    }

    /// The newest commit and its writer.
    pub fn head_and_writer(&self) -> Result<(Head, Writer)> {
        self.state().map(|state| (state.head, state.writer.clone()))
    }

    /// Asks the writer to yield to `next`, a group's keyring with one more member list, or a personal one's renewal.
    ///
    /// It fails with `Conflict` until there is no writer, and `next` takes effect after the newest commit.
    /// If `holder` is the one whose rights `next` changes, the lease is taken from them once `next` has waited as long as a lease lasts.
    pub fn make_way_for(&self, next: &SoundKeyring, holder: Option<&AccountName>) -> Result<()> {
        self.clear_for(&mut *self.state()?, next, holder)
    }

    /// Does the same, and then stores it. The keyring that is stored already is taken again.
    pub fn follow_keyring(&self, signed: &Signed<Keyring>) -> Result<()> {
        let (next, mut state) = (Keyring::verify(signed, self.site, self.vault)?, self.state()?);
        self.clear_for(&mut state, &next, None)?;
        if next.digest() == state.keyring.digest() {
            return Ok(());
        }
        self.with_read_leases(|read_leases| {
            self.lease.absent_as().inspect(|&silent| read_leases.note_absent(silent, state.packs));
            Ok(())
        })?;
        self.shut_out_writer(&mut state)?;
        self.layout.prepare_staging()?;
        let json = signed.to_json();
        let (copy, keyring) = (self.layout.stage(json.as_bytes())?, self.layout.stage(json.as_bytes())?);
        // Nobody but the members can tell whether its keys open, and this signer may be a mere reader.
        if let Some(member_list) = next
            .membership()
            .filter(|member_list| matches!(member_list.newest_change(), Some(MemberChange::Succeed { .. })))
        {
            let kept = self.layout.keyring_before(member_list.mark().serial);
            self.layout.stage(self.keyring()?.to_json().as_bytes())?.publish(&kept)?;
        }
        copy.publish(&self.layout.spare_keyring())?;
        keyring.rename(&self.layout.keyring())?;
        state.keyring = next.without_keys();
        self.lease.dequeue_keyring();
        Ok(self.layout.flush_name(&self.layout.keyring())?)
    }

    fn clear_for(&self, state: &mut State, next: &SoundKeyring, holder: Option<&AccountName>) -> Result<()> {
        let (old, busy) = (&state.keyring, |why| Err(FailureKind::Conflict.because(why)));
        let (follows, after) = match (old.membership(), next.membership(), next.renewal) {
            (Some(old), Some(new), _) => (
                new.mark().serial == old.mark().serial + 1 && new.check_includes(old.mark()).is_ok(),
                new.after(),
            ),
            (None, None, Some(renewal)) if next.identity == old.identity => {
                (renewal.parent == old.digest(), Some(renewal.after))
            }
            _ => return Err(FailureKind::Invalid.because("only a group has a member list")),
        };
        if next.digest() == old.digest() {
            return Ok(());
        }
        if !follows {
            return busy("the vault's keyring has changed meanwhile");
        }
        // Anyone else may only be slow, and has changes to lose.
        let entry = |keyring: &SoundKeyring| {
            let member = keyring.membership()?.members().get(holder?)?;
            Some((member.identity.clone(), member.rights))
        };
        if self.lease.queue_keyring(Instant::now()) && entry(old) != entry(next) {
            self.shut_out_writer(state)?;
        }
        match after == Some(state.head) && !self.is_being_written() {
            true => Ok(()),
            false => busy("the vault is being written"),
        }
    }

    /// Durably, so that nothing of the writer's is taken after a restart either.
    pub(super) fn shut_out_writer(&self, state: &mut State) -> Result<()> {
        state.refused = None;
        self.lease.revoke()?;
        Ok(self.layout.flush_name(&self.layout.lease())?)
    }
}
