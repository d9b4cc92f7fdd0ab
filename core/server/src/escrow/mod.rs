//! The service's part in escrow: it keeps what is sealed, and hands it only to whom the site key has named.
//!
//! It can open none of it. Each person's own tool repeats the checks that secrecy rests on.

mod contributions;
pub(crate) mod deposit;
pub(crate) mod listing;
mod orders;
mod oversight;
mod roster;
mod shares;
mod status;
pub(crate) mod succession;
mod work;

use rusqlite::types::Type;
use rusqlite::{Row, Transaction};
use serde::de::DeserializeOwned;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, RandomId, Result};
use strongroom_escrow::CertifiedRoster;
use strongroom_keys::Site;
use strongroom_policy::Amendment;

pub(crate) use self::orders::{end_expired, roster_in_force};
use crate::differences;
use crate::service::{Entry, Service};

/// Room for a post-quantum stanza.
const MAX_ITEM_BYTES: usize = 16 << 10;

/// One person's request, inside the transaction that also holds its records.
pub(crate) struct Step<'a> {
    pub(crate) service: &'a Service,
    pub(crate) db: &'a Transaction<'a>,
    pub(crate) entry: &'a mut Entry,
    pub(crate) actor: AccountName,
}

impl<'a> Step<'a> {
    fn site(&self) -> &'a Site {
        &self.service.site
    }

    /// Names what the request turned out to be.
    fn is(&mut self, action: Action, object: impl std::fmt::Display) {
        self.entry.event.action = action;
        self.entry.note(|event| event.on(object));
    }

    pub(crate) fn authentic<T>(&mut self, checked: Result<T>) -> Result<T> {
        self.entry.authentic(checked)
    }

    /// The roster in force, checked afresh since the registry is not trusted with it.
    pub(crate) fn roster(&mut self) -> Result<CertifiedRoster> {
        let signed = roster_in_force(self.db)?.ok_or_else(|| denied("this site has no escrow groups yet"))?;
        self.authentic(self.site().verify_past_order(&signed))?;
        CertifiedRoster::verify(&signed, self.site(), None).map_err(|_| {
            denied("the site key has been replaced, and the new one has not yet signed the escrow groups")
        })
    }

    /// Adds a line to an order's transcript.
    fn did(&self, order: RandomId, what: &str) -> Result<()> {
        orders::add_step(self.db, order, &self.actor, what)
    }

    fn also(&mut self, event: Event) {
        self.entry.consequences.push(event.by(&self.actor));
    }

    /// At most once in a step, since each amendment starts from the directory as it was committed.
    fn amend(&mut self, amendment: &Amendment) -> Result<()> {
        self.service.registry.amend(self.db, amendment)?;
        differences::of_all(self.db, amendment)?.into_iter().for_each(|event| self.also(event));
        Ok(())
    }
}

fn denied(why: impl Into<String>) -> strongroom_common::Failure {
    FailureKind::Denied.because(why)
}

fn require(holds: bool, otherwise: impl Into<String>) -> Result<()> {
    if holds { Ok(()) } else { Err(denied(otherwise)) }
}

/// One person's oversized file must not make another's page too large to fetch.
fn check_size(what: &str, bytes: usize) -> Result<()> {
    match bytes {
        ..=MAX_ITEM_BYTES => Ok(()),
        _ => Err(FailureKind::Invalid.because(format!("{what} is at most {MAX_ITEM_BYTES} bytes"))),
    }
}

/// Reads a column of JSON, where NULL is JSON's.
fn json<T: DeserializeOwned>(row: &Row, column: usize) -> rusqlite::Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str_or_null()?.unwrap_or("null"))
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(column, Type::Text, error.into()))
}

fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("its keys are text")
}

fn names<'n>(names: impl IntoIterator<Item = &'n AccountName>) -> String {
    names.into_iter().map(AccountName::as_str).collect::<Vec<_>>().join(", ")
}
