//! Follows the log in the background: indexes it, raises alerts, and has it verified daily.

use std::sync::Arc;
use std::time::{Duration, Instant};

use strongroom_audit_protocol::Event;
use strongroom_common::{FailureKind, Result, text};
use strongroom_daemon::database::Sql;

use crate::alerts::detector::Detector;
use crate::alerts::disk::DiskWatch;
use crate::backpressure::Backpressure;
use crate::config::Thresholds;
use crate::index::{self, BLOCK, Builder};
use crate::log::{self, Log, row};
use crate::verify::background::Verifier;
use crate::{actions, alerts};

const CURSOR: &str = "alerts";
const IDLE: Duration = Duration::from_secs(5);
const VERIFY_AFTER: Duration = Duration::from_mins(10);

/// Runs until the log's bell is stopped. It waits for `pause` between two rounds.
pub(crate) fn run(
    log: &Log,
    backpressure: &Backpressure,
    verifier: &Arc<Verifier>,
    thresholds: Thresholds,
    pause: Duration,
) {
    let (mut follower, mut last_failure) = (None, None);
    let (mut disk, mut started) = (DiskWatch::default(), Instant::now());
    loop {
        let mut round = || -> Result<()> {
            disk.check(log, thresholds.low_disk_percent)?;
            let mut working = follower.take().map_or_else(|| Follower::resume(log, thresholds), Ok)?;
            let was_sound = working.builder.is_some();
            let mut catch_up = || -> Result<()> {
                while working.advance(log)? && !log.grown.is_stopped() {
                    backpressure.set_lag(log.read(log::length)?.saturating_sub(working.seq));
                }
                Ok(())
            };
            let caught_up = catch_up();
            backpressure.set_lag(0);
            caught_up?;
            let is_newly_damaged = was_sound && working.builder.is_none();
            // After a failure it starts again from what is stored.
            follower = Some(working);
            if is_newly_damaged || started.elapsed() >= VERIFY_AFTER && verifier.is_due() {
                started = Instant::now();
                verifier.start(Event::now(actions::VERIFY));
            }
            Ok(())
        };
        let failure = round().err();
        if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
            tracing::error!("cannot follow the log: {}", text::inert(&failure.to_string()));
            if failure.kind() == FailureKind::Integrity {
                verifier.start(Event::now(actions::VERIFY));
            }
        }
        last_failure = failure;
        if !(log.grown.pause(if last_failure.is_some() { IDLE } else { pause })
            && log.grown.wait_at_most(IDLE))
        {
            // An alert that a full disk held up must not end with the process.
            return drop(disk.check(log, thresholds.low_disk_percent));
        }
    }
}

struct Follower {
    /// The last record read.
    seq: u64,
    /// The last that the index has, and the last that has had its alerts, when this began.
    indexed: u64,
    judged: u64,
    /// The index ends before a damaged record. The alerts go on past it.
    builder: Option<Builder>,
    detector: Detector,
}

impl Follower {
    fn resume(log: &Log, thresholds: Thresholds) -> Result<Self> {
        let (blocks, judged) =
            log.read(|db| Ok((index::blocks(db)?, log::cursor::read(db, &log.site, CURSOR)?.unwrap_or(0))))?;
        let (indexed, detector) = (blocks * BLOCK, Detector::new(thresholds));
        Ok(Self {
            seq: indexed.min(judged),
            indexed,
            judged,
            builder: Some(Builder::for_block(blocks)),
            detector,
        })
    }

    /// Reads on to the end of a block at most. Returns whether it got there.
    fn advance(&mut self, log: &Log) -> Result<bool> {
        let end = (self.seq / BLOCK + 1) * BLOCK;
        let alerts: Vec<_> = log.read(|db| {
            let mut select =
                db.prepare_cached("SELECT * FROM records WHERE seq > ? AND seq <= ? ORDER BY seq").sql()?;
            let mut rows = select.query([self.seq, end]).sql()?;
            while let Some(found) = rows.next().sql()? {
                let Ok((columns, _)) = row::columns(found) else { continue };
                if columns.seq.cast_unsigned() != self.seq + 1 {
                    self.builder = None;
                }
                self.seq = columns.seq.cast_unsigned();
                if let Some(builder) = self.builder.as_mut().filter(|_| self.seq > self.indexed) {
                    builder.add(&columns);
                }
                if self.seq > self.judged {
                    self.detector.see(&columns);
                }
            }
            let reached = end.min(log::length(db)?);
            if self.seq < reached {
                (self.seq, self.builder) = (reached, None);
            }
            let due = self.detector.has_causes().then(|| self.detector.due(db)).transpose()?;
            Ok(due.into_iter().flatten().map(alerts::to_event).collect())
        })?;
        let is_full = self.seq == end;
        let filled = self.builder.as_mut().filter(|_| is_full && end > self.indexed);
        let part = filled.map(|builder| std::mem::replace(builder, Builder::for_block(end / BLOCK)).finish());
        if is_full || self.detector.has_causes() {
            log.write(|log| {
                part.iter().try_for_each(|part| part.store(log.db))?;
                alerts.into_iter().try_for_each(|event| log.record(event).map(drop))?;
                log.move_cursor(CURSOR, self.seq.max(self.judged))
            })?;
            self.detector.forget_causes();
        }
        Ok(is_full)
    }
}
