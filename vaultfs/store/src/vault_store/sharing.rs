//! What several mounts need of one vault: news, the journal's end, and a group's next roster.

use parking_lot::MutexGuard;
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::Signed;

use super::journal_file::JOURNAL;
use super::{State, VaultStore};
use crate::news::Queue;
use crate::{Head, Keyring, LeaseNews, Membership, News, NewsQuery, RosterChange, SoundKeyring, Storage};

impl VaultStore {
    pub(super) fn queue(&self) -> MutexGuard<'_, Queue> {
        let mut queue = self.queue.lock();
        queue.drop_silent();
        queue
    }

    pub(super) fn current_news(&self, query: &NewsQuery) -> Result<News> {
        let (state, mut queue) = (self.state()?, self.queue());
        let (company, others_wait) = (queue.hear(query), queue.has_one_before(query.holder));
        let holds = state.lease.as_ref().is_some_and(|lease| lease.is_held_by(query.holder));
        let lease = match (query.wants, holds) {
            (true, _) if !others_wait && (holds || !state.is_being_written()) => LeaseNews::Offered,
            (false, true) if others_wait => LeaseNews::Wanted,
            (false, true) => LeaseNews::Held,
            _ => LeaseNews::Elsewhere,
        };
        Ok(News {
            head: (query.wants || !holds).then_some(state.head),
            keyring: state.keyring.digest(),
            lease,
            company,
        })
    }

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

    /// The newest commit and, in a group, its writer.
    pub fn head_and_writer(&self) -> Result<(Head, Option<AccountName>)> {
        self.state().map(|state| (state.head, state.writer.clone()))
    }

    /// Asks the writer to yield to `next`, a group's keyring with one more roster.
    ///
    /// It fails with `Conflict` until there is no writer, and `next` takes effect after the newest commit.
    /// If `holder` is the one whose rights `next` changes, the lease is taken from them after its term.
    pub fn make_way_for(&self, next: &SoundKeyring, holder: Option<&AccountName>) -> Result<()> {
        self.clear_for(&mut *self.state()?, next, holder)
    }

    /// Does the same, and then stores it. The keyring that is stored already is taken again.
    pub fn follow_roster(&self, signed: &Signed<Keyring>) -> Result<()> {
        let (next, mut state) = (Keyring::verify(signed, self.site, self.vault)?, self.state()?);
        self.clear_for(&mut state, &next, None)?;
        if next.digest() == state.keyring.digest() {
            return Ok(());
        }
        self.shut_out_writer(&mut state)?;
        self.layout.prepare_staging()?;
        let json = signed.to_json();
        let (copy, keyring) = (self.layout.stage(json.as_bytes())?, self.layout.stage(json.as_bytes())?);
        // Nobody but the members can tell whether its keys open, and this signer may be a mere reader.
        if let Some(roster) = next
            .membership()
            .filter(|roster| matches!(roster.newest_change(), Some(RosterChange::Succeed { .. })))
        {
            let kept = self.layout.keyring_before(roster.mark().serial);
            self.layout.stage(self.keyring()?.to_json().as_bytes())?.publish(&kept)?;
        }
        copy.publish(&self.layout.spare_keyring())?;
        keyring.rename(&self.layout.keyring())?;
        state.keyring = next;
        self.queue().roster_is_in();
        Ok(self.layout.flush_name(&self.layout.keyring())?)
    }

    fn clear_for(&self, state: &mut State, next: &SoundKeyring, holder: Option<&AccountName>) -> Result<()> {
        let busy = |why| Err(FailureKind::Conflict.because(why));
        let Some((old, new)) = state.keyring.membership().zip(next.membership()) else {
            return Err(FailureKind::Invalid.because("only a group has a roster"));
        };
        if next.digest() == state.keyring.digest() {
            return Ok(());
        }
        if new.mark().serial != old.mark().serial + 1 || new.check_includes(old.mark()).is_err() {
            return busy("the group's roster has changed meanwhile");
        }
        // Anyone else may only be slow, and has changes to lose.
        let entry = |roster: &Membership| {
            Some(roster.members().get(holder?)?.clone()).map(|member| (member.identity, member.rights))
        };
        if self.queue().roster_waits() && entry(old) != entry(new) {
            self.shut_out_writer(state)?;
        }
        match new.after() == Some(state.head) && !state.is_being_written() {
            true => Ok(()),
            false => busy("the group's vault is being written"),
        }
    }

    /// Durably, so that nothing of the writer's is taken after a restart either.
    pub(super) fn shut_out_writer(&self, state: &mut State) -> Result<()> {
        (state.lease, state.refused) = (None, None);
        self.layout.remove_if_present(&self.layout.lease())?;
        Ok(self.layout.flush_name(&self.layout.lease())?)
    }
}
