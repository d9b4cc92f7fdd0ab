//! RFC 6962's tree, whose leaves are the records' hashes.

use std::cell::Cell;

use rusqlite::{Connection, OptionalExtension};
use strongroom_common::{Failure, FailureKind, Hash, Result};
use strongroom_daemon::database::Sql;
use tlog_tiles::{EMPTY_HASH, HashReader, node_hash, record_hash};

use super::seal::Head;

/// Smaller subtrees are computed from their records when a proof needs them.
const LOWEST_STORED: u8 = 8;

fn ours(hash: tlog_tiles::Hash) -> Hash {
    Hash::from_bytes(hash.0)
}

fn leaf(record: &Hash) -> Hash {
    ours(record_hash(record.as_bytes()))
}

fn parent(left: Hash, right: Hash) -> Hash {
    ours(node_hash(tlog_tiles::Hash(*left.as_bytes()), tlog_tiles::Hash(*right.as_bytes())))
}

/// The root over a power of two of records.
fn subtree(records: &[Hash]) -> Hash {
    match records.split_at(records.len() / 2) {
        ([], only) => only.first().map_or(ours(EMPTY_HASH), leaf),
        (left, right) => parent(subtree(left), subtree(right)),
    }
}

impl Head {
    /// Moves on to a record with this hash, and stores the subtrees that it completes.
    pub(super) fn advance(&mut self, db: &Connection, hash: Hash) -> Result<()> {
        (self.records, self.hash) = (self.records + 1, hash);
        let mut node = leaf(&hash);
        for level in 1..=self.records.trailing_zeros() {
            node = parent(self.peaks.pop().expect("there is a peak for each bit of the count"), node);
            if level >= LOWEST_STORED.into() {
                let row = (level, (self.records >> level) - 1, node.as_bytes());
                db.prepare_cached("INSERT INTO nodes VALUES (?, ?, ?)").sql()?.execute(row).sql()?;
            }
        }
        self.peaks.push(node);
        Ok(())
    }

    pub(crate) fn root(&self) -> Hash {
        self.peaks.iter().rev().copied().reduce(|right, left| parent(left, right)).unwrap_or(ours(EMPTY_HASH))
    }
}

fn false_node(level: u8, position: u64) -> Failure {
    let (first, last) = ((position << level) + 1, (position + 1) << level);
    FailureKind::Integrity.because(format!("the tree does not match records {first} to {last}"))
}

fn node(db: &Connection, level: u8, position: u64) -> Result<Hash> {
    let found = if level >= LOWEST_STORED {
        let mut select =
            db.prepare_cached("SELECT hash FROM nodes WHERE level = ? AND position = ?").sql()?;
        let stored = select.query_row((level, position), |row| Ok(row.get(0).ok().map(Hash::from_bytes)));
        stored.optional().sql()?.flatten()
    } else {
        let mut select =
            db.prepare_cached("SELECT hash FROM records WHERE seq > ? AND seq <= ? ORDER BY seq").sql()?;
        let hashes = select
            .query_map([position << level, (position + 1) << level], |row| row.get(0).map(Hash::from_bytes));
        let hashes: Vec<_> = hashes.and_then(Iterator::collect).sql()?;
        (hashes.len() == 1 << level).then(|| subtree(&hashes))
    };
    found.ok_or_else(|| false_node(level, position))
}

/// It keeps the cause of a failure, for which the library's error has no room.
struct Reader<'a>(&'a Connection, Cell<Option<Failure>>);

impl HashReader for Reader<'_> {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<tlog_tiles::Hash>, tlog_tiles::Error> {
        let read = |index: &u64| {
            let (level, position) = tlog_tiles::split_stored_hash_index(*index);
            node(self.0, level, position).map(|hash| tlog_tiles::Hash(*hash.as_bytes()))
        };
        indexes.iter().map(read).collect::<Result<_>>().map_err(|failure| {
            self.1.set(Some(failure));
            tlog_tiles::Error::IndexesNotInTree
        })
    }
}

fn reading<T>(db: &Connection, work: impl FnOnce(&Reader) -> Result<T, tlog_tiles::Error>) -> Result<T> {
    let reader = Reader(db, Cell::new(None));
    work(&reader).map_err(|error| {
        reader
            .1
            .take()
            .unwrap_or_else(|| FailureKind::Failed.because(format!("cannot make a proof: {error}")))
    })
}

pub(crate) fn root_at(db: &Connection, size: u64) -> Result<Hash> {
    reading(db, |reader| tlog_tiles::tree_hash(size, reader).map(ours))
}

pub(crate) fn prove_inclusion(db: &Connection, seq: u64, size: u64) -> Result<Vec<Hash>> {
    Ok(reading(db, |reader| tlog_tiles::prove_record(size, seq - 1, reader))?.into_iter().map(ours).collect())
}

/// It is checked against the seal, since a damaged node would otherwise pass for a rewritten log.
pub(crate) fn prove_consistency(db: &Connection, from: u64, size: u64, root: Hash) -> Result<Vec<Hash>> {
    let (proof, earlier) = reading(db, |reader| {
        Ok((tlog_tiles::prove_tree(size, from, reader)?, tlog_tiles::tree_hash(from, reader)?))
    })?;
    tlog_tiles::check_tree(&proof, size, tlog_tiles::Hash(*root.as_bytes()), from, earlier).map_err(
        |_| {
            FailureKind::Integrity
                .because("the log's tree does not match its seal; run `strongroom-auditd verify`")
        },
    )?;
    Ok(proof.into_iter().map(ours).collect())
}

/// Checks the lowest stored nodes over `hashes`, which are of the records after `before`.
pub(crate) fn check_lowest_nodes(db: &Connection, before: u64, hashes: &[Hash]) -> Result<()> {
    for (position, records) in (before >> LOWEST_STORED..).zip(hashes.chunks_exact(1 << LOWEST_STORED)) {
        if node(db, LOWEST_STORED, position)? != subtree(records) {
            return Err(false_node(LOWEST_STORED, position));
        }
    }
    Ok(())
}

/// Checks the nodes above those, that there are no others, and that the seal's peaks are the tree's.
pub(crate) fn check_upper_nodes(db: &Connection, head: &Head) -> Result<()> {
    let mut expected = head.records >> LOWEST_STORED;
    for level in LOWEST_STORED + 1..64 {
        for position in 0..head.records >> level {
            let children = parent(node(db, level - 1, 2 * position)?, node(db, level - 1, 2 * position + 1)?);
            if node(db, level, position)? != children {
                return Err(false_node(level, position));
            }
            expected += 1;
        }
    }
    let levels = (0..64).rev().filter(|level| head.records >> level & 1 == 1);
    let peaks =
        levels.map(|level| node(db, level, (head.records >> level) - 1)).collect::<Result<Vec<_>>>()?;
    if peaks != head.peaks
        || db.query_row("SELECT count(*) FROM nodes", [], |row| row.get::<_, u64>(0)).sql()? != expected
    {
        return Err(FailureKind::Integrity.because("the tree is not the one that the seal has"));
    }
    Ok(())
}
