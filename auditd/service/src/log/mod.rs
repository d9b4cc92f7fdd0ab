//! The log: the one way by which anything is written to the database.

pub(crate) mod cursor;
pub(crate) mod group_commit;
mod guard;
pub(crate) mod row;
mod schema;
mod seal;
pub(crate) mod tree;

use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, TransactionBehavior};
use strongroom_audit_protocol::{Chain, Columns, Event, Origin};
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, Hash, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_keys::{Identity, Site};
use strongroom_local::ballast::Ballast;

use self::guard::Guard;
use self::schema::SCHEMA;
pub(crate) use self::schema::open_read_only;
pub(crate) use self::seal::Head;

const IDLE_READERS: usize = 4;
const WAL_PAGES: u32 = 4000;

pub(crate) struct Log {
    /// Dropped before the writer, which can then fold the write-ahead log into the database.
    readers: Mutex<Vec<Connection>>,
    writer: Mutex<Connection>,
    guard: Mutex<Guard>,
    /// Why it last could take no record, until it takes one again.
    trouble: Mutex<Option<Failure>>,
    /// Nothing can be done on a site whose log is full, not even the deleting that would make room.
    pub(crate) ballast: Ballast,
    /// Rings when it has grown, or could not.
    pub(crate) grown: Bell,
    pub(crate) path: PathBuf,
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
        let writer = SCHEMA.open(path)?;
        // Each checkpoint costs two flushes, during which nothing is taken in. Every commit is flushed all the same.
        writer.pragma_update(None, "wal_autocheckpoint", WAL_PAGES).sql()?;
        Ok(Self {
            readers: Mutex::default(),
            writer: writer.into(),
            guard: Guard::over(path)?.into(),
            trouble: Mutex::default(),
            ballast,
            grown: Bell::default(),
            path: path.to_owned(),
            site,
            identity,
        })
    }

    /// Runs `work` on one snapshot.
    pub(crate) fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.guard.lock().check_files()?;
        let idle = self.readers.lock().pop();
        let mut reader = idle.map_or_else(|| open_read_only(&self.path), Ok)?;
        let result = work(&*reader.transaction().sql()?);
        let mut readers = self.readers.lock();
        if readers.len() < IDLE_READERS {
            readers.push(reader);
        }
        result
    }

    /// Runs `work` in one transaction, which is sealed and on disk when this returns.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&mut Appender) -> Result<T>) -> Result<T> {
        let written = self.try_write(work);
        match &written {
            Ok(_) => *self.trouble.lock() = None,
            Err(failure) if matches!(failure.kind(), FailureKind::Integrity | FailureKind::NoSpace) => {
                *self.trouble.lock() = Some(failure.clone());
                self.grown.ring();
            }
            Err(_) => {}
        }
        written
    }

    fn try_write<T>(&self, work: impl FnOnce(&mut Appender) -> Result<T>) -> Result<T> {
        let mut writer = self.writer.lock();
        self.guard.lock().check_files()?;
        // A disk that cannot be measured may still be written.
        let _ = self.ballast.adjust();
        let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate).sql()?;
        // Read afresh, because `invite` appends from another process. Checked afresh, because a
        // new seal would otherwise bless whatever had been done to the end of the log meanwhile.
        let head = self.head(&transaction).context(|| "cannot add to the audit log")?;
        self.guard.lock().follow(&head)?;

        let before = head.records;
        let mut appender = Appender {
            db: &transaction,
            log: self,
            chain: Chain::of(self.site.id()),
            head,
            now: Timestamp::now(),
        };
        let (result, head) = (work(&mut appender)?, appender.head);
        if head.records > before {
            head.seal(&transaction, self.site.id(), &self.identity.signing)?;
        }
        transaction.commit().sql()?;
        // Again, so that nothing is acknowledged that went into a file with no name.
        let mut guard = self.guard.lock();
        guard.follow(&head).and_then(|()| guard.check_files())?;
        self.grown.ring();
        Ok(result)
    }

    /// Records one of the service's own events in a transaction of its own.
    pub(crate) fn record(&self, event: Event) -> Result<u64> {
        self.write(|log| log.record(event))
    }

    /// Why it can take no records, if that is so.
    pub(crate) fn trouble(&self) -> Option<Failure> {
        let files = self.guard.lock().check_files();
        files.err().or_else(|| self.trouble.lock().clone())
    }

    /// The sealed head, if the newest record's columns lead to it.
    pub(crate) fn head(&self, db: &Connection) -> Result<Head> {
        let mut select = db.prepare_cached("SELECT * FROM records ORDER BY seq DESC LIMIT 1").sql()?;
        let mut rows = select.query([]).sql()?;
        let Some(newest) = rows.next().sql()? else { return Head::sealed_at(0, Hash::ZERO, db, &self.site) };
        let (columns, hash) = row::columns(newest)?;
        let seq = u64::try_from(columns.seq).unwrap_or(0);
        if Chain::of(self.site.id()).link(hash_of(db, seq.saturating_sub(1))?, &columns) != hash {
            let message = format!("record {seq} does not match its hash; run `strongroom-auditd verify`");
            return Err(FailureKind::Integrity.because(message));
        }
        Head::sealed_at(seq, hash, db, &self.site)
    }
}

/// The number of the newest record, unchecked.
pub(crate) fn length(db: &Connection) -> Result<u64> {
    db.prepare_cached("SELECT coalesce(max(seq), 0) FROM records")
        .sql()?
        .query_row([], |row| row.get(0))
        .sql()
}

/// The hash that is stored with a record. Before the first, it is all zeros.
pub(crate) fn hash_of(db: &Connection, seq: u64) -> Result<Hash> {
    let mut select = db.prepare_cached("SELECT hash FROM records WHERE seq = ?").sql()?;
    match select.query_row([seq], |row| Ok(row.get(0).ok())).optional().sql()?.flatten() {
        _ if seq == 0 => Ok(Hash::ZERO),
        Some(hash) => Ok(Hash::from_bytes(hash)),
        None => Err(FailureKind::Integrity.because(format!("record {seq} has been removed"))),
    }
}

/// An open transaction.
pub(crate) struct Appender<'a> {
    /// For the tables that change together with the log.
    pub(crate) db: &'a Connection,
    log: &'a Log,
    chain: Chain,
    head: Head,
    now: Timestamp,
}

impl Appender<'_> {
    /// Appends one of the service's own events, and returns its record's number.
    pub(crate) fn record(&mut self, event: Event) -> Result<u64> {
        self.append(&Origin::AuditService, [(&event, row::details_text(&event).as_deref())])
    }

    /// Appends one batch's events, each with its [`row::details_text`], and returns the first one's number.
    pub(crate) fn append<'e>(
        &mut self,
        sender: &Origin,
        events: impl IntoIterator<Item = (&'e Event, Option<&'e str>)>,
    ) -> Result<u64> {
        let first = self.head.records + 1;
        let (batch, sender) =
            ((*sender != Origin::AuditService).then_some(first.cast_signed()), sender.to_string());
        let mut insert = self.db.prepare_cached(row::INSERT).sql()?;
        for (seq, (event, details)) in (first.cast_signed()..).zip(events) {
            let columns = Columns {
                seq,
                received: self.now.micros(),
                sender: &sender,
                batch,
                time: event.time.micros(),
                actor: event.actor.as_ref().map(|actor| actor.as_str()),
                action: event.action.as_str(),
                outcome: event.outcome.as_str(),
                object: event.object.as_deref(),
                vault: event.vault.as_ref().map(|vault| &vault.as_bytes()[..]),
                file: event.file.map(u64::cast_signed),
                path: event.path.as_deref(),
                details,
            };
            let hash = self.chain.link(self.head.hash, &columns);
            row::insert(&mut insert, &columns, hash)?;
            self.head.advance(self.db, hash)?;
        }
        Ok(first)
    }
}
