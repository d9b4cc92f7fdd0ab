//! What every request about escrow works with.

use rusqlite::Transaction;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, RandomId, Result};
use strongroom_escrow::CertifiedRoster;
use strongroom_keys::Site;
use strongroom_policy::Amendment;

use super::checks::denied;
use super::orders::{self, roster_in_force};
use crate::credentials::Credentials;
use crate::differences;
use crate::recorder::AuditEntry;
use crate::registry::Registry;

/// One person's request, inside the transaction that also holds its records.
pub(crate) struct Step<'a> {
    pub(crate) credentials: &'a Credentials,
    pub(crate) registry: &'a Registry,
    pub(crate) db: &'a Transaction<'a>,
    pub(crate) entry: &'a mut AuditEntry,
    pub(crate) actor: AccountName,
}

impl<'a> Step<'a> {
    pub(super) fn site(&self) -> &'a Site {
        &self.credentials.site
    }

    /// Names what the request turned out to be.
    pub(super) fn is(&mut self, action: Action, object: impl std::fmt::Display) {
        self.entry.event.action = action;
        self.entry.note(|event| event.on(object));
    }

    pub(crate) fn authentic<T>(&mut self, checked: Result<T>) -> Result<T> {
        self.entry.authentic(checked)
    }

    /// The escrow roster in force, checked afresh since the registry is not trusted with it.
    pub(crate) fn roster(&mut self) -> Result<CertifiedRoster> {
        let signed = roster_in_force(self.db)?.ok_or_else(|| denied("this site has no escrow groups yet"))?;
        self.authentic(self.site().verify_past_order(&signed))?;
        CertifiedRoster::verify(&signed, self.site(), None).map_err(|_| {
            denied("the site key has been replaced, and the new one has not yet signed the escrow groups")
        })
    }

    /// Adds a line to an order's transcript.
    pub(super) fn did(&self, order: RandomId, what: &str) -> Result<()> {
        orders::add_step(self.db, order, &self.actor, what)
    }

    pub(super) fn also(&mut self, event: Event) {
        self.entry.consequences.push(event.by(&self.actor));
    }

    /// At most once in a step, since each amendment starts from the directory as it was committed.
    pub(super) fn amend(&mut self, amendment: &Amendment) -> Result<()> {
        self.registry.amend(self.db, amendment)?;
        differences::of_all(self.db, amendment)?.into_iter().for_each(|event| self.also(event));
        Ok(())
    }
}
