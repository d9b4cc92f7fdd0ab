//! Checks a whole log, with public keys alone and a block at a time on each core.

pub(crate) mod background;
mod block;

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use rusqlite::Connection;
use strongroom_audit_protocol::Checkpoint;
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_daemon::database::Sql;
use strongroom_keys::Site;

use self::block::{Extent, damaged};
use crate::index::{self, BLOCK};
use crate::log::{self, Head, tree};

const MAX_THREADS: usize = 8;

/// Returns the head of an intact log, or a failure that names the first record that is wrong.
pub(crate) fn verify(database: &Path, site: &Site, checkpoints: &[Checkpoint]) -> Result<Head> {
    let mut connection = log::open_read_only(database)?;
    // This snapshot says where the log ends. The other threads stop there, whatever is appended meanwhile.
    let db = connection.transaction().sql()?;
    let ends =
        "SELECT coalesce((SELECT min(seq) FROM records), 1), coalesce((SELECT max(seq) FROM records), 0)";
    let (lowest, records): (i64, i64) = db.query_row(ends, [], |row| row.try_into()).sql()?;
    if lowest < 1 {
        return Err(damaged(lowest, "has been inserted"));
    }
    let extent = Extent { records: records.cast_unsigned(), indexed_blocks: index::blocks(&db)? };

    let blocks = Blocks { database, site, extent, next: AtomicU64::new(0), failed: AtomicBool::new(false) };
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    let (structure, outcomes) = std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(|| blocks.check_some())).collect();
        let (structure, own) = (check_structure(&db), blocks.check_some());
        let others = others.into_iter().map(|thread| thread.join().expect("a check does not panic"));
        (structure, others.chain([own]).collect::<Vec<_>>())
    });
    if let Some((_, failure)) =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).min_by_key(|(block, _)| block)
    {
        return Err(failure.clone());
    }
    let head = Head::sealed_at(extent.records, log::hash_of(&db, extent.records)?, &db, site)?;
    structure?;
    check_batch_count(&db, outcomes.into_iter().flatten().sum())?;
    index::check_count(&db, extent.records)?;
    log::cursor::check_all(&db, site)?;
    tree::check_upper_nodes(&db, &head)?;
    check_extends(&db, head.records, checkpoints).map(|()| head)
}

struct Blocks<'a> {
    database: &'a Path,
    site: &'a Site,
    extent: Extent,
    next: AtomicU64,
    failed: AtomicBool,
}

impl Blocks<'_> {
    /// Takes blocks in order until none is left or one has failed. Returns how many batches start in them.
    fn check_some(&self) -> Result<u64, (u64, Failure)> {
        let (db, mut batches) = (log::open_read_only(self.database).map_err(|failure| (0, failure))?, 0);
        while !self.failed.load(Ordering::Relaxed) {
            let block = self.next.fetch_add(1, Ordering::Relaxed);
            if block >= self.extent.records.div_ceil(BLOCK) {
                break;
            }
            batches += block::check(&db, self.site, block, self.extent).map_err(|failure| {
                self.failed.store(true, Ordering::Relaxed);
                (block, failure)
            })?;
        }
        Ok(batches)
    }
}

/// A walk in order does not show an index or a b-tree that misleads a look-up.
fn check_structure(db: &Connection) -> Result<()> {
    match db.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0)).sql()?.as_str() {
        "ok" => Ok(()),
        report => Err(FailureKind::Integrity.because(format!("the database is damaged: {report}"))),
    }
}

/// A batch with no records would make intake drop the real one as a retry.
fn check_batch_count(db: &Connection, seen: u64) -> Result<()> {
    let listed: u64 = db.query_row("SELECT count(*) FROM batches", [], |row| row.get(0)).sql()?;
    if listed != seen {
        return Err(FailureKind::Integrity
            .because(format!("the log lists {listed} batches but has the records of {seen}")));
    }
    Ok(())
}

fn check_extends(db: &Connection, records: u64, checkpoints: &[Checkpoint]) -> Result<()> {
    let (mut checkpoints, mut sound) = (Vec::from_iter(checkpoints), 0);
    checkpoints.sort_by_key(|checkpoint| checkpoint.size());
    for checkpoint in checkpoints {
        let size = checkpoint.size();
        if size > records {
            return Err(damaged(
                records + 1,
                format!("and all after it have been removed: the checkpoint counts {size}"),
            ));
        }
        if tree::root_at(db, size)? != checkpoint.root() {
            return Err(FailureKind::Integrity.because(format!(
                "the log has been rewritten with its own key: something in records {} to {size} is not as the checkpoint has it",
                size.min(sound + 1)
            )));
        }
        sound = size;
    }
    Ok(())
}
