//! Taking a shared copy back, and emptying those that were never finished.

use strongroom_api::{Listed, ListingQuery};
use strongroom_common::{Context, FailureKind, Result, VaultName};
use strongroom_local::files;

use super::unfinished::Unfinished;
use super::{PREFIX, STILL_THERE};
use crate::group::with_manager;
use crate::{Researcher, warn_of};

impl Researcher {
    /// Takes a shared copy back, and frees its space. What its recipient has read or copied, they keep.
    pub fn withdraw_share(&self, name: &VaultName) -> Result<()> {
        let (client, own) = (self.client()?, self.own(name)?);
        warn_of(self.empty_abandoned_copies());
        let (columns, filters) = (vec!["name".to_owned()], vec![format!("name={name}")]);
        let query = ListingQuery { columns, filters, ..ListingQuery::default() };
        // It deletes every file, so it must never take a group or a vault for a copy.
        let is_listed = client.list(Listed::Shares, &query)?.rows.concat().contains(&name.as_str().into());
        if !is_listed || !name.as_str().starts_with(PREFIX) {
            return Err(FailureKind::NotFound
                .because(format!("there is no shared copy {own}; see `strongroom share --list`")));
        }
        // A small copy leaves the listings with its recipient, so it must be emptied even after a kill.
        let unfinished = with_manager(&self.home, &client, &own, |manager| {
            let (member_list, unfinished) = (manager.member_list()?, Unfinished::note(&self.home, name)?);
            let mut recipients =
                member_list.members().keys().filter(|account| *account != member_list.owner());
            recipients.try_for_each(|account| manager.remove(account)).map(|()| unfinished)
        })?;
        self.empty_copy(name)?;
        unfinished.settle()
    }

    /// Frees the space of the copies that a killed command has left half made.
    pub(super) fn empty_abandoned_copies(&self) -> Result<()> {
        for copy in Unfinished::abandoned(&self.home)?
            .into_iter()
            .filter(|copy| copy.name.as_str().starts_with(PREFIX))
        {
            // The command may have been killed before it made the vault, or after it had given it.
            let is_given = with_manager(&self.home, &self.client()?, &self.own(&copy.name)?, |manager| {
                Ok(manager.member_list()?.members().len() > 1)
            });
            let emptied = files::optional(is_given).and_then(|is_given| match is_given {
                Some(false) => self.empty_copy(&copy.name),
                _ => Ok(()),
            });
            warn_of(emptied.and_then(|()| copy.settle()).context(|| STILL_THERE));
        }
        Ok(())
    }
}
