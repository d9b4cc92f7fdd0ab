//! Queries. The only way to a page is through a query that is already on the record.

use std::ops::RangeInclusive;

use strongroom_audit_protocol::auditor::{Page, ReadPage, StartQuery};
use strongroom_audit_protocol::{Action, Filter, Outcome};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::Peer;

use crate::access::Caller;
use crate::actions;
use crate::log::Log;
use crate::recorder::Recorder;
use crate::search::{self, Direction, PAGE_RECORDS, Selection};

/// The detail that binds a query to the session or the token that started it.
const CREDENTIAL: &str = "credential";

/// A query that is on the record.
pub(crate) struct Query {
    /// The number of that record.
    pub(crate) seq: u64,
    filter: Filter,
}

impl Query {
    /// `format` says how its result is given.
    pub(crate) fn start(
        recorder: &Recorder,
        caller: &Caller,
        action: Action,
        filter: Filter,
        format: &str,
    ) -> Result<Self> {
        let mut event = caller.event(action).with("format", format).with(CREDENTIAL, &caller.credential);
        filter.check().map_err(|failure| recorder.refuse(caller.peer, event.clone(), failure))?;
        event.details.extend(filter.to_pairs().into_iter().map(|(key, value)| (key.to_owned(), value)));
        Ok(Self { seq: recorder.record_reading(caller.peer, event)?, filter })
    }

    /// One that `caller` has started with the same credential.
    pub(crate) fn resume(recorder: &Recorder, caller: &Caller, seq: u64) -> Result<Self> {
        let found =
            recorder.log.read(|db| search::record(db, seq))?.map(|(record, _)| record).filter(|record| {
                [actions::QUERY, actions::EXPORT].contains(&record.action)
                    && record.outcome == Outcome::Ok
                    && record.details.get(CREDENTIAL) == Some(&caller.credential)
            });
        let Some(record) = found else {
            let failure = FailureKind::Denied.because(format!("this session did not start query {seq}"));
            return Err(recorder.refuse(caller.peer, caller.event(actions::QUERY), failure));
        };
        let conditions =
            Filter::KEYS.into_iter().filter_map(|key| Some((key, record.details.get(key)?.as_str())));
        Ok(Self { seq, filter: Filter::from_pairs(conditions)? })
    }

    pub(crate) fn selection(&self, db: &rusqlite::Connection) -> Result<Selection> {
        Selection::of(db, &self.filter)
    }

    pub(crate) fn page(
        &self,
        log: &Log,
        within: RangeInclusive<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Page> {
        log.read(|db| self.selection(db)?.page(db, within, direction, limit))
    }

    /// Ending before its own record keeps a query from chasing a log that grows.
    pub(crate) fn page_after(&self, log: &Log, after: u64) -> Result<Page> {
        self.page(log, after.saturating_add(1)..=self.seq - 1, Direction::OldestFirst, PAGE_RECORDS)
    }
}

pub(crate) fn start(recorder: &Recorder, peer: Peer, request: StartQuery) -> Result<u64> {
    let (action, format) =
        request.export.map_or((actions::QUERY, "cli"), |format| (actions::EXPORT, format.as_str()));
    let caller = Caller::authenticate(recorder, peer, &action, &request.session)?;
    Query::start(recorder, &caller, action, request.filter, format).map(|query| query.seq)
}

pub(crate) fn read_page(recorder: &Recorder, peer: Peer, request: ReadPage) -> Result<Page> {
    let caller = Caller::authenticate(recorder, peer, &actions::QUERY, &request.session)?;
    Query::resume(recorder, &caller, request.query)?.page_after(&recorder.log, request.after)
}
