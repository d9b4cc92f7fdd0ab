//! A record as the log stores it, and the hash that chains it to the one before.

use strongroom_common::{Hash, SiteId};

use crate::Record;

/// The columns of a record that its hash covers. Times are microseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "they are a `Record`'s fields")]
pub struct Columns<'a> {
    pub seq: i64,
    pub received: i64,
    pub sender: &'a str,
    /// The number of its batch's first record. The audit service's own records have no batch.
    pub batch: Option<i64>,
    pub time: i64,
    pub actor: Option<&'a str>,
    pub action: &'a str,
    pub outcome: &'a str,
    pub object: Option<&'a str>,
    pub vault: Option<&'a [u8]>,
    pub file: Option<i64>,
    pub path: Option<&'a str>,
    /// Compact JSON with sorted keys, unless there are none.
    pub details: Option<&'a str>,
}

impl Record {
    /// Passes `work` the record as it is stored.
    pub(crate) fn with_columns<T>(&self, batch: Option<u64>, work: impl FnOnce(&Columns) -> T) -> T {
        let details = (!self.details.is_empty())
            .then(|| serde_json::to_string(&self.details).expect("a map of strings is JSON"));
        work(&Columns {
            seq: self.seq.cast_signed(),
            received: self.received.micros(),
            sender: &self.sender.to_string(),
            batch: batch.map(u64::cast_signed),
            time: self.time.micros(),
            actor: self.actor.as_ref().map(|actor| actor.as_str()),
            action: self.action.as_str(),
            outcome: self.outcome.as_str(),
            object: self.object.as_deref(),
            vault: self.vault.as_ref().map(|vault| &vault.as_bytes()[..]),
            file: self.file.map(u64::cast_signed),
            path: self.path.as_deref(),
            details: details.as_deref(),
        })
    }
}

/// Computes the hashes of one site's records.
pub struct Chain {
    key: [u8; 32],
    encoded: Vec<u8>,
}

impl Chain {
    /// The chain of `site`'s log.
    pub fn of(site: SiteId) -> Self {
        Self { key: blake3::derive_key("strongroom audit record 1", site.as_bytes()), encoded: Vec::new() }
    }

    /// The hash of `record`, where it follows one whose hash is `previous`.
    pub fn link(&mut self, previous: Hash, record: &Columns) -> Hash {
        self.encoded.clear();
        self.encoded.extend(previous.as_bytes());
        self.number(Some(record.seq)).number(Some(record.received)).text(Some(record.sender));
        self.number(record.batch).number(Some(record.time)).text(record.actor);
        self.text(Some(record.action)).text(Some(record.outcome)).text(record.object);
        self.field(4, record.vault).number(record.file).text(record.path).text(record.details);
        blake3::keyed_hash(&self.key, &self.encoded).into()
    }

    fn number(&mut self, value: Option<i64>) -> &mut Self {
        self.field(1, value.map(i64::to_be_bytes).as_ref().map(|bytes| &bytes[..]))
    }

    fn text(&mut self, value: Option<&str>) -> &mut Self {
        self.field(3, value.map(str::as_bytes))
    }

    fn field(&mut self, kind: u8, value: Option<&[u8]>) -> &mut Self {
        let (kind, bytes) = value.map_or((0, &[][..]), |bytes| (kind, bytes));
        self.encoded.push(kind);
        self.encoded.extend_from_slice(&(bytes.len() as u64).to_be_bytes());
        self.encoded.extend_from_slice(bytes);
        self
    }
}
