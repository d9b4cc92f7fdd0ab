//! Sends records or alerts elsewhere, each at least once, and takes up where it stopped.

mod destination;
mod syslog;
mod webhook;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::Connection;
use strongroom_audit_protocol::Record;
use strongroom_common::{Failure, FailureKind, Result, text};
use strongroom_daemon::database::Sql;

use self::destination::Destination;
use crate::config::{Config, Sent};
use crate::log::{self, Log, row};
use crate::search::PAGE_BYTES;
use crate::{actions, alerts};

const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const REPEAT_EMERGENCY: Duration = Duration::from_hours(1);
const LOOK_AHEAD: u64 = 100_000;

pub(crate) struct Forwarder {
    pub(crate) name: String,
    /// It is stored, and a new one starts afresh.
    cursor: String,
    sent: Sent,
    destination: Box<dyn Destination>,
    /// Why it is behind, if it is.
    pub(crate) last_failure: Mutex<Option<Failure>>,
}

pub(crate) fn all(config: &Config) -> Result<Vec<Forwarder>> {
    let forwarder = |name, cursor, sent, destination| Forwarder {
        name,
        cursor,
        sent,
        destination,
        last_failure: Mutex::default(),
    };
    let hooks = config.webhook.iter().map(|hook| {
        let (name, cursor) = (format!("the webhook in {}", hook.name), format!("webhook:{}", hook.name));
        Ok(forwarder(name, cursor, Sent::Alerts, Box::new(webhook::Webhook::new(hook)?)))
    });
    let servers = config.syslog.iter().map(|server| {
        let (address, sent) =
            (&server.address, if server.send == Sent::Alerts { "alerts" } else { "records" });
        let (name, cursor) = (format!("syslog at {address}, for {sent}"), format!("syslog:{sent}:{address}"));
        Ok(forwarder(name, cursor, server.send, Box::new(syslog::Syslog::new(server)?)))
    });
    let (forwarders, mut cursors) = (hooks.chain(servers).collect::<Result<Vec<_>>>()?, HashSet::new());
    match forwarders.iter().find(|forwarder| !cursors.insert(forwarder.cursor.clone())) {
        Some(twice) => Err(FailureKind::Invalid.because(format!("the config has {} twice", twice.name))),
        None => Ok(forwarders),
    }
}

impl Forwarder {
    /// Gives a new forwarder its cursor: all records are wanted, but not the alerts of the past.
    pub(crate) fn begin(&self, log: &Log) -> Result<u64> {
        let site = &log.site;
        log.write(|log| {
            let first = if self.sent == Sent::Alerts { log::length(log.db)? } else { 0 };
            log::cursor::read(log.db, site, &self.cursor)?
                .map_or_else(|| log.move_cursor(&self.cursor, first).map(|()| first), Ok)
        })
    }

    /// Runs until the log's bell is stopped.
    pub(crate) fn run(&self, log: &Log, mut cursor: u64) {
        let (mut pause, mut emergency_sent) = (Duration::ZERO, None::<Instant>);
        while log.grown.pause(pause) {
            let told = match log
                .trouble()
                .filter(|_| emergency_sent.is_none_or(|sent| sent.elapsed() >= REPEAT_EMERGENCY))
            {
                Some(trouble) => self.tell_of(&trouble).map(|()| emergency_sent = Some(Instant::now())),
                None => Ok(()),
            };
            let outcome = told.and_then(|()| self.send_next(log, &mut cursor));
            pause = match outcome {
                Ok(true) => Duration::ZERO,
                Ok(false) => PAUSE,
                Err(_) => (2 * pause).clamp(PAUSE, LONGEST_PAUSE),
            };
            let earlier = std::mem::replace(&mut *self.last_failure.lock(), outcome.clone().err());
            if let (Err(failure), None) = (outcome, earlier) {
                tracing::warn!(
                    "cannot send to {}, and will keep trying: {}",
                    self.name,
                    text::inert(&failure.to_string())
                );
            }
        }
    }

    fn tell_of(&self, trouble: &Failure) -> Result<()> {
        let kind = if trouble.kind() == FailureKind::NoSpace { alerts::DISK_LOW } else { alerts::INTEGRITY };
        self.destination.send_emergency(&kind.about(
            alerts::THE_LOG,
            format!("The audit service can take no records: {trouble}."),
            None,
        ))
    }

    /// Returns whether more may be waiting.
    fn send_next(&self, log: &Log, cursor: &mut u64) -> Result<bool> {
        let (records, reached, length) = log.read(|db| {
            let (records, reached) = self.next_records(db, *cursor)?;
            Ok((records, reached, log::length(db)?))
        })?;
        if !records.is_empty() {
            self.destination.send(&records)?;
            // If this fails, the cursor in memory goes on, and a restart sends these again.
            let _ = log.write(|log| log.move_cursor(&self.cursor, reached));
        }
        *cursor = reached;
        Ok(reached < length)
    }

    /// Also returns how far it looked. It needs no index and steps over a damaged record, so that damage silences nothing.
    fn next_records(&self, db: &Connection, after: u64) -> Result<(Vec<Record>, u64)> {
        let query = "SELECT * FROM records WHERE seq > ?1 AND seq <= ?2 AND (?3 OR action = ?4) ORDER BY seq";
        let (mut select, last) = (db.prepare_cached(query).sql()?, log::length(db)?.min(after + LOOK_AHEAD));
        let mut rows =
            select.query((after, last, self.sent == Sent::Records, actions::ALERT.as_str())).sql()?;
        let (mut records, mut bytes) = (Vec::new(), 0);
        while let Some(found) = rows.next().sql()? {
            let Ok((columns, hash)) = row::columns(found) else { continue };
            records.extend(row::record(&columns, hash).ok());
            bytes += row::text_bytes(&columns);
            if records.len() >= self.destination.max_records() || bytes >= PAGE_BYTES {
                return Ok((records, columns.seq.cast_unsigned()));
            }
        }
        Ok((records, last))
    }
}
