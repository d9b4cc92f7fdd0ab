//! The search index. Each full block of records gets its part once, so it is only ever appended to,
//! and `verify` can work it out again. `docs/developers/audit-formats.md` has the bytes.

mod block;
pub(crate) mod keywords;
pub(crate) mod postings;
pub(crate) mod tallies;
pub(crate) mod zones;

use rusqlite::Connection;
use strongroom_audit_protocol::Columns;
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::database::Sql;

use self::block::damage;
pub(crate) use self::block::{BLOCK, Positions, blocks};
use self::keywords::Field;
use self::postings::{Postings, SHARDS};
use self::tallies::Tallies;
use self::zones::Zones;

/// Takes a block's records, in order.
pub(crate) struct Builder {
    block: u64,
    has_loose_names: bool,
    taken: u16,
    postings: Postings,
    zones: Zones,
    tallies: Tallies,
}

/// A block's part of the index.
pub(crate) struct Part {
    block: u64,
    zones: Vec<u8>,
    tallies: String,
    shards: Vec<Vec<u8>>,
}

impl Builder {
    pub(crate) fn for_block(block: u64) -> Self {
        Self::of_version(block, true)
    }

    /// One that makes a block's part as it was stored. Either version is a whole index of its records.
    pub(crate) fn as_stored(db: &Connection, block: u64) -> Self {
        Self::of_version(block, has_loose_names(db, block).unwrap_or(true))
    }

    fn of_version(block: u64, has_loose_names: bool) -> Self {
        let mut postings = Postings::default();
        if has_loose_names {
            postings.add(postings::key(Field::HasLooseNames, b""), 0);
        }
        Self { block, has_loose_names, taken: 0, postings, zones: Zones::EMPTY, tallies: Tallies::default() }
    }

    pub(crate) fn add(&mut self, record: &Columns) {
        keywords::each(record, |field, value| self.postings.add(postings::key(field, value), self.taken));
        for path in keywords::paths(record).filter(|_| self.has_loose_names) {
            keywords::each_loose(&path, |field, value| {
                self.postings.add(postings::key(field, value), self.taken)
            });
        }
        self.zones.add(self.taken.into(), keywords::times(record));
        self.tallies.add(record);
        self.taken += 1;
    }

    pub(crate) fn finish(self) -> Part {
        let tallies = serde_json::to_string(&self.tallies).expect("its keys are text and numbers");
        Part { block: self.block, zones: self.zones.encode(), tallies, shards: self.postings.encode() }
    }
}

impl Part {
    pub(crate) fn store(&self, db: &Connection) -> Result<()> {
        db.execute("INSERT INTO blocks VALUES (?, ?, ?)", (self.block, &self.zones, &self.tallies)).sql()?;
        let mut insert = db.prepare_cached("INSERT INTO postings VALUES (?, ?)").sql()?;
        (self.block * SHARDS..).zip(&self.shards).try_for_each(|row| insert.execute(row).map(drop)).sql()
    }

    pub(crate) fn check_stored(&self, db: &Connection) -> Result<()> {
        let mut select =
            db.prepare_cached("SELECT 1 FROM blocks WHERE block = ? AND zones = ? AND tallies = ?").sql()?;
        let mut same = select.exists((self.block, &self.zones, &self.tallies)).sql()?;
        let mut select = db.prepare_cached("SELECT 1 FROM postings WHERE shard = ? AND terms = ?").sql()?;
        for row in (self.block * SHARDS..).zip(&self.shards) {
            same &= select.exists(row).sql()?;
        }
        if same { Ok(()) } else { Err(FailureKind::Integrity.because(damage(self.block))) }
    }
}

/// Whether a block's part is of version 2. The first release's parts stay as they are.
pub(crate) fn has_loose_names(db: &Connection, block: u64) -> Result<bool> {
    Ok(!postings::with_any(db, block, &[postings::key(Field::HasLooseNames, b"")])?.is_empty())
}

/// Checks that the index has nothing but the parts of full blocks.
pub(crate) fn check_count(db: &Connection, records: u64) -> Result<()> {
    let counts = "SELECT (SELECT count(*) FROM blocks), (SELECT count(*) FROM postings)";
    let (indexed, found): (u64, (u64, u64)) =
        (blocks(db)?, db.query_row(counts, [], |row| row.try_into()).sql()?);
    if indexed > records / BLOCK || found != (indexed, indexed * SHARDS) {
        return Err(FailureKind::Integrity
            .because("the search index has parts for records that the log does not have"));
    }
    Ok(())
}

/// `verify` works the index out again, so any change to it makes every stored log look tampered with.
/// One that is meant needs a new version of a part.
#[test]
fn the_bytes_of_a_blocks_part_are_as_released() {
    assert_eq!(hash_of_a_part(false), "2ba5ddbe3a0a153311c6bbcad31c3cef776e94d4b3ca0101e265fbcd8e391281");
    assert_eq!(hash_of_a_part(true), "92cb88dedfe7ad9a7bfe018fcb01ef3746afe3ea8882870bc7de50a87851e4ac");
    assert_eq!(keywords::skeleton("A\u{308}\u{c4} b_2\u{212a}.\u{416}"), b"b2k");
}

#[cfg(test)]
fn hash_of_a_part(has_loose_names: bool) -> String {
    let actions = [
        "file.open",
        "file.rename",
        "vault.fetch",
        "vault.project",
        "escrow.pass",
        "client.snapshot.list",
        "file.new",
    ];
    let details = r#"{"after":"study","before":"","bytes":"900","order":"07","to":"/new/name"}"#;
    let mut builder = Builder::of_version(0, has_loose_names);
    for (seq, action) in (1..=BLOCK.cast_signed()).zip(actions.into_iter().cycle()) {
        let (path, by_client) = (format!("/data/{}/{seq}", seq % 9), !action.starts_with(['v', 'e']));
        builder.add(&Columns {
            seq,
            received: seq << 24,
            sender: if by_client { "user:ada" } else { "main-service" },
            batch: Some(seq),
            time: (seq - seq % 40) << 24,
            actor: Some("ada"),
            action,
            outcome: if seq % 5 == 0 { "denied" } else { "ok" },
            object: Some("ada/home"),
            vault: Some(&[7; 16]),
            file: Some(seq % 100),
            path: by_client.then_some(&path),
            details: Some(details),
        });
    }
    let Part { zones, tallies, shards, .. } = builder.finish();
    strongroom_common::Hash::of(&[zones, tallies.into(), shards.concat()].concat()).to_string()
}
