//! The audit key's signature on the end of the log.

use std::cmp::Ordering;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Hash, Result, SiteId};
use strongroom_daemon::database::Sql;
use strongroom_keys::{Service, Signed, Signer, Site, Statement};

/// An empty log is sealed before its site exists.
pub(super) const NO_SITE: SiteId = SiteId::from_bytes([0; 16]);

/// Where a log ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    /// How many records there are.
    pub(crate) records: u64,
    /// The newest one's hash.
    pub(crate) hash: Hash,
    /// The roots of the tree's full subtrees, largest first. Checkpoints rest on these alone.
    pub(crate) peaks: Vec<Hash>,
}

impl Statement for Head {
    const KIND: &'static str = "audit-seal";
    const VERSION: u32 = 1;
}

impl Head {
    pub(crate) const EMPTY: Self = Self { records: 0, hash: Hash::ZERO, peaks: Vec::new() };

    /// Signs this head in place of the last.
    pub(super) fn seal(&self, db: &Connection, site: SiteId, signer: &dyn Signer) -> Result<()> {
        let envelope = Signed::sign(self, site, signer)?.to_json();
        db.prepare_cached("INSERT OR REPLACE INTO seal VALUES (1, ?)").sql()?.execute([envelope]).sql()?;
        Ok(())
    }

    /// The head that the site's audit key sealed, if that is of a log whose newest record is this one.
    pub(crate) fn sealed_at(records: u64, hash: Hash, db: &Connection, site: &Site) -> Result<Self> {
        let sealed = Self::sealed(db, site).map_err(|cause| {
            FailureKind::Integrity
                .because(format!("the seal after record {records} is missing or false: {cause}"))
        })?;
        let message = match records.cmp(&sealed.records) {
            Ordering::Equal if hash == sealed.hash => return Ok(sealed),
            Ordering::Equal => {
                format!("record {records} does not match the seal: it or an earlier one was rewritten")
            }
            Ordering::Less => {
                format!("record {} has been removed: the seal counts {}", records + 1, sealed.records)
            }
            Ordering::Greater => {
                format!("record {} has been inserted: the seal counts {}", sealed.records + 1, sealed.records)
            }
        };
        Err(FailureKind::Integrity.because(message))
    }

    fn sealed(db: &Connection, site: &Site) -> Result<Self> {
        let mut select = db.prepare_cached("SELECT envelope FROM seal").sql()?;
        let envelope: String = select.query_row([], |row| row.get(0)).sql()?;
        let signed = Signed::<Self>::from_json(envelope.as_bytes())?;
        let signed_for = if signed.unverified()? == Self::EMPTY { NO_SITE } else { site.id() };
        let head = signed.verify(signed_for, &site.service(Service::Audit).signing_key)?.into_inner();
        if head.peaks.len() != head.records.count_ones() as usize {
            return Err(FailureKind::Integrity.because("its tree is not of its size"));
        }
        Ok(head)
    }
}
