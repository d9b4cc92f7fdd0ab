//! What escrow and recovery do to accounts. The caller has checked the order or the deposit that calls for it.

use strongroom_common::{AccountName, FailureKind, Result, Timestamp};

use crate::amendment::put;
use crate::judge::check_free;
use crate::records::Account;
use crate::{Amendment, Directory, State};

impl Directory {
    /// Refuses a name for an escrow user that could be taken for an account's in the audit log.
    pub fn check_no_account_like(&self, name: &AccountName) -> Result<()> {
        check_free(name.as_str(), self.all::<Account>().map(|(other, _)| other.as_str()))
    }

    /// Marks those of `names` who are active for escrow at their next login, or takes the mark off.
    pub fn marked_for_escrow(&self, names: &[AccountName], marked: bool) -> Amendment {
        let state = if marked { State::ActiveEscrow } else { State::Active };
        let mark = |name| {
            let account = self.find::<Account>(name).filter(|account| account.state.is_active())?;
            Some(put(name, Account { state, ..account.clone() }))
        };
        Amendment::of(self, names.iter().filter_map(mark).collect())
    }

    /// Gives an account the keys that its lost ones were recovered to, and has those escrowed in turn.
    pub fn succeeded(&self, name: &AccountName, fingerprint: String) -> Result<Amendment> {
        let account = self.account(name)?;
        let state = if account.state.is_active() { State::ActiveEscrow } else { account.state };
        Ok(Amendment::of(self, vec![put(name, Account { fingerprint, state, ..account })]))
    }

    /// Lets `reader` read `owner`'s vaults until a time, or no longer.
    pub fn with_lawful_access(
        &self,
        reader: &AccountName,
        owner: &AccountName,
        until: Option<Timestamp>,
    ) -> Result<Amendment> {
        let mut account = self.account(reader)?;
        account.lawful_access.remove(owner);
        account.lawful_access.extend(until.map(|until| (owner.clone(), until)));
        Ok(Amendment::of(self, vec![put(reader, account)]))
    }

    pub(super) fn account(&self, name: &AccountName) -> Result<Account> {
        self.find(name)
            .cloned()
            .ok_or_else(|| FailureKind::NotFound.because(format!("there is no account {name}")))
    }
}
