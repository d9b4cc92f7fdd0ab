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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    /// How many records there are.
    pub(crate) records: u64,
    /// The newest one's hash.
    pub(crate) hash: Hash,
}

impl Statement for Head {
    const KIND: &'static str = "audit-seal";
    const VERSION: u32 = 1;
}

impl Head {
    pub(crate) const EMPTY: Self = Self { records: 0, hash: Hash::ZERO };

    /// Signs this head in place of the last.
    pub(super) fn seal(&self, db: &Connection, site: SiteId, signer: &dyn Signer) -> Result<()> {
        let envelope = Signed::sign(self, site, signer)?.to_json();
        db.prepare_cached("INSERT OR REPLACE INTO seal VALUES (1, ?)").sql()?.execute([envelope]).sql()?;
        Ok(())
    }

    /// Checks that this is the head that the site's audit key sealed.
    pub(crate) fn check_seal(&self, db: &Connection, site: &Site) -> Result<()> {
        let sealed = Self::sealed(db, site).map_err(|cause| {
            let end = self.records;
            FailureKind::Integrity
                .because(format!("the seal after record {end} is missing or false: {cause}"))
        })?;
        let message = match self.records.cmp(&sealed.records) {
            Ordering::Equal if self.hash == sealed.hash => return Ok(()),
            Ordering::Equal => {
                format!("record {} does not match the seal: it or an earlier one was rewritten", self.records)
            }
            Ordering::Less => {
                format!("record {} has been removed: the seal counts {}", self.records + 1, sealed.records)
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
        Ok(signed.verify(signed_for, &site.service(Service::Audit).signing_key)?.into_inner())
    }
}
