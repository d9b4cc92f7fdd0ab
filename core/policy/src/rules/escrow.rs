//! What escrow and recovery do to accounts. The caller has checked the order or the deposit that calls for it.

use strongroom_common::{AccountName, Result, Timestamp};

use crate::amendment::put;
use crate::judge::check_free;
use crate::records::Account;
use crate::{Amendment, Directory};

impl Directory {
    /// Refuses a name for an escrow user that could be taken for an account's in the audit log.
    pub fn check_no_account_like(&self, name: &AccountName) -> Result<()> {
        check_free(name.as_str(), self.all::<Account>().map(|(other, _)| other.as_str()))
    }

    /// Marks those of `names` who have been active for escrow at their next login, or takes the mark off.
    pub fn marked_for_escrow(&self, names: &[AccountName], marked: bool) -> Amendment {
        let mark = |name| Some(put(name, self.find::<Account>(name)?.marked_for_escrow(marked)));
        Amendment::of(self, names.iter().filter_map(mark).collect())
    }

    /// Gives an account the keys that its lost ones were recovered to, and has those escrowed in turn.
    pub fn succeeded(&self, name: &AccountName, fingerprint: String) -> Result<Amendment> {
        let account = Account { fingerprint, ..self.account(name)?.marked_for_escrow(true) };
        Ok(Amendment::of(self, vec![put(name, account)]))
    }

    /// Lets `reader` read `owner`'s vaults until a time, or no longer.
    pub fn with_lawful_access(
        &self,
        reader: &AccountName,
        owner: &AccountName,
        until: Option<Timestamp>,
    ) -> Result<Amendment> {
        let mut account = self.account(reader)?.clone();
        account.lawful_access.remove(owner);
        account.lawful_access.extend(until.map(|until| (owner.clone(), until)));
        Ok(Amendment::of(self, vec![put(reader, account)]))
    }
}
