//! One record as the database holds it, and its hash.

use rusqlite::types::ValueRef;
use rusqlite::{Row, Statement, params_from_iter};
use strongroom_audit_protocol::{Event, Origin, Record};
use strongroom_common::{FailureKind, Hash, Result, SiteId, Timestamp, VaultId};
use strongroom_daemon::database::{Sql, parsed};

pub(super) const INSERT: &str = "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";

/// All the columns but the last, which is the hash.
const HASHED_COLUMNS: usize = 13;
type Columns<'a> = [ValueRef<'a>; HASHED_COLUMNS];

/// Computes the hashes of one site's records.
pub(crate) struct Chain {
    key: [u8; 32],
    encoded: Vec<u8>,
}

impl Chain {
    pub(crate) fn of(site: SiteId) -> Self {
        Self { key: blake3::derive_key("strongroom audit record 1", site.as_bytes()), encoded: Vec::new() }
    }

    /// The hash of a row of `SELECT * FROM records`, if its `hash` column is right to follow `previous`.
    pub(crate) fn follow(&mut self, previous: Hash, row: &Row) -> Option<Hash> {
        let hash = self.link(previous, &stored_columns(row));
        (row.get_ref_unwrap(HASHED_COLUMNS) == ValueRef::Blob(hash.as_bytes())).then_some(hash)
    }

    fn link(&mut self, previous: Hash, columns: &Columns) -> Hash {
        let out = &mut self.encoded;
        out.clear();
        out.extend(previous.as_bytes());
        let mut field = |storage_class: u8, bytes: &[u8]| {
            out.push(storage_class);
            out.extend((bytes.len() as u64).to_be_bytes());
            out.extend(bytes);
        };
        for column in columns {
            match *column {
                ValueRef::Null => field(0, &[]),
                ValueRef::Integer(number) => field(1, &number.to_be_bytes()),
                ValueRef::Real(number) => field(2, &number.to_be_bytes()),
                ValueRef::Text(bytes) => field(3, bytes),
                ValueRef::Blob(bytes) => field(4, bytes),
            }
        }
        blake3::keyed_hash(&self.key, out).into()
    }
}

/// What the log adds to an event.
pub(crate) struct Stamp {
    pub(crate) seq: u64,
    pub(crate) received: Timestamp,
    pub(crate) sender: Origin,
    /// The number of its batch's first record. The audit service's own records have no batch.
    pub(crate) batch: Option<u64>,
}

impl Stamp {
    /// Runs [`INSERT`] for `event`, and returns the new record's hash.
    pub(super) fn insert(
        &self,
        event: &Event,
        previous: Hash,
        chain: &mut Chain,
        statement: &mut Statement,
    ) -> Result<Hash> {
        self.with_columns(event, |columns| {
            let hash = chain.link(previous, &columns);
            let values = columns.into_iter().chain([ValueRef::Blob(hash.as_bytes())]);
            statement.execute(params_from_iter(values)).sql()?;
            Ok(hash)
        })
    }

    fn with_columns<T>(&self, event: &Event, work: impl FnOnce(Columns) -> T) -> T {
        fn text(value: Option<&str>) -> ValueRef<'_> {
            value.map_or(ValueRef::Null, ValueRef::from)
        }
        let number =
            |value: Option<u64>| value.map_or(ValueRef::Null, |n| ValueRef::Integer(n.cast_signed()));
        let sender = self.sender.to_string();
        let details = (!event.details.is_empty())
            .then(|| serde_json::to_string(&event.details).expect("a map of strings is JSON"));
        work([
            number(Some(self.seq)),
            ValueRef::Integer(self.received.micros()),
            text(Some(&sender)),
            number(self.batch),
            ValueRef::Integer(event.time.micros()),
            text(event.actor.as_ref().map(|actor| actor.as_str())),
            text(Some(event.action.as_str())),
            text(Some(event.outcome.as_str())),
            text(event.object.as_deref()),
            event.vault.as_ref().map_or(ValueRef::Null, |vault| ValueRef::Blob(vault.as_bytes())),
            number(event.file),
            text(event.path.as_deref()),
            text(details.as_deref()),
        ])
    }
}

/// A parsed row. Its hash has not been checked.
pub(crate) struct Stored {
    pub(crate) stamp: Stamp,
    pub(crate) event: Event,
    hash: Hash,
}

impl Stored {
    /// Parses a row of `SELECT * FROM records`.
    ///
    /// Only the spelling that the service writes is accepted. Another, such as an actor in capitals,
    /// would pass the sender's signature and yet escape a query.
    pub(crate) fn read(row: &Row) -> Result<Self> {
        let as_written = |stored: &Self| {
            stored.stamp.with_columns(&stored.event, |columns| columns == stored_columns(row))
        };
        Self::parse(row).ok().filter(as_written).ok_or_else(|| {
            let seq = row.get::<_, i64>(0).unwrap_or_default();
            FailureKind::Integrity.because(format!("record {seq} is not in the form that the service writes"))
        })
    }

    fn parse(row: &Row) -> Result<Self, Box<dyn std::error::Error>> {
        let stamp = Stamp {
            seq: row.get(0)?,
            received: Timestamp::from_micros(row.get(1)?)?,
            sender: parsed(row, 2)?,
            batch: row.get(3)?,
        };
        let event = Event {
            time: Timestamp::from_micros(row.get(4)?)?,
            actor: row.get_ref(5)?.as_str_or_null()?.map(str::parse).transpose()?,
            action: parsed(row, 6)?,
            outcome: parsed(row, 7)?,
            object: row.get(8)?,
            vault: row.get::<_, Option<_>>(9)?.map(VaultId::from_bytes),
            file: row.get::<_, Option<_>>(10)?.map(i64::cast_unsigned),
            path: row.get(11)?,
            details: row
                .get_ref(12)?
                .as_str_or_null()?
                .map(serde_json::from_str)
                .transpose()?
                .unwrap_or_default(),
        };
        Ok(Self { stamp, event, hash: Hash::from_bytes(row.get(HASHED_COLUMNS)?) })
    }
}

impl From<Stored> for Record {
    fn from(Stored { stamp, event, hash }: Stored) -> Self {
        let Stamp { seq, received, sender, batch: _ } = stamp;
        let Event { time, actor, action, outcome, object, vault, file, path, details } = event;
        Self { seq, time, received, sender, actor, action, outcome, object, vault, file, path, details, hash }
    }
}

fn stored_columns<'a>(row: &'a Row) -> Columns<'a> {
    std::array::from_fn(|column| row.get_ref_unwrap(column))
}
