//! The log: the one way by which anything is written to the database.

mod row;
mod schema;
mod seal;

use std::path::Path;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, TransactionBehavior};
use strongroom_audit_protocol::{Event, Origin};
use strongroom_common::ballast::Ballast;
use strongroom_common::{Context, FailureKind, Hash, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_keys::{Identity, Site};

use self::row::Stamp;
pub(crate) use self::row::{Chain, Stored};
use self::schema::SCHEMA;
pub(crate) use self::schema::open_read_only;
pub(crate) use self::seal::Head;

pub(crate) struct Log {
    writer: Mutex<Connection>,
    /// Nothing can be done on a site whose log is full, not even the deleting that would make room.
    ballast: Ballast,
    pub(crate) site: Site,
    pub(crate) identity: Identity,
}

impl Log {
    /// Makes an empty log. It is sealed, so that a log emptied later cannot pass for a new one.
    pub(crate) fn create(path: &Path, identity: &Identity) -> Result<()> {
        Head::EMPTY.seal(&SCHEMA.open(path)?, seal::NO_SITE, &identity.signing)
    }

    /// Opens a log that exists. It never starts a new one.
    pub(crate) fn open(path: &Path, ballast: Ballast, site: Site, identity: Identity) -> Result<Self> {
        ballast.make_way(0);
        open_read_only(path)?;
        Ok(Self { writer: Mutex::new(SCHEMA.open(path)?), ballast, site, identity })
    }

    /// Runs `work` in one transaction, which is sealed and on disk when this returns.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&mut Appender) -> Result<T>) -> Result<T> {
        let mut writer = self.writer.lock();
        // A disk that cannot be measured may still be written.
        let _ = self.ballast.adjust();
        let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate).sql()?;
        let mut chain = Chain::of(self.site.id());
        // Read afresh, because `invite` appends from another process. Checked afresh, because a
        // new seal would otherwise bless whatever had been done to the end of the log meanwhile.
        let start = newest(&transaction, &mut chain)
            .and_then(|head| head.check_seal(&transaction, &self.site).map(|()| head))
            .context(|| "cannot add to the audit log")?;

        let mut appender = Appender { db: &transaction, chain, head: start, now: Timestamp::now() };
        let result = work(&mut appender)?;
        if appender.head != start {
            appender.head.seal(&transaction, self.site.id(), &self.identity.signing)?;
        }
        transaction.commit().sql()?;
        Ok(result)
    }

    /// Records one of the service's own events in a transaction of its own.
    pub(crate) fn record(&self, event: Event) -> Result<()> {
        self.write(|log| log.record(event).map(drop))
    }
}

/// The newest record's number and hash, computed from its columns.
fn newest(db: &Connection, chain: &mut Chain) -> Result<Head> {
    let mut select =
        db.prepare_cached("SELECT hash FROM records ORDER BY seq DESC LIMIT 1 OFFSET 1").sql()?;
    let previous =
        select.query_row([], |row| row.get(0)).optional().sql()?.map_or(Hash::ZERO, Hash::from_bytes);
    let mut select = db.prepare_cached("SELECT * FROM records ORDER BY seq DESC LIMIT 1").sql()?;
    match select.query_row([], |row| Ok((row.get(0)?, chain.follow(previous, row)))).optional().sql()? {
        None => Ok(Head::EMPTY),
        Some((records, Some(hash))) => Ok(Head { records, hash }),
        Some((seq, None)) => Err(FailureKind::Integrity
            .because(format!("record {seq} does not match its hash; run `strongroom-auditd verify`"))),
    }
}

/// An open transaction.
pub(crate) struct Appender<'a> {
    /// For the tables that change together with the log.
    pub(crate) db: &'a Connection,
    chain: Chain,
    head: Head,
    now: Timestamp,
}

impl Appender<'_> {
    /// Appends one of the service's own events, and returns its record's number.
    pub(crate) fn record(&mut self, event: Event) -> Result<u64> {
        self.append(&Origin::AuditService, &[event])
    }

    /// Appends one batch's events, and returns the first one's number.
    pub(crate) fn append(&mut self, sender: &Origin, events: &[Event]) -> Result<u64> {
        let first = self.head.records + 1;
        let batch = (*sender != Origin::AuditService).then_some(first);
        let mut stamp = Stamp { seq: first, received: self.now, sender: sender.clone(), batch };
        let mut insert = self.db.prepare_cached(row::INSERT).sql()?;
        for event in events {
            let hash = stamp.insert(event, self.head.hash, &mut self.chain, &mut insert)?;
            self.head = Head { records: stamp.seq, hash };
            stamp.seq += 1;
        }
        Ok(first)
    }
}
