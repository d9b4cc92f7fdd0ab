//! Bundles of records with their proofs, which anyone can check offline.

use std::ops::ControlFlow;

use strongroom_audit_protocol::auditor::MakeEvidence;
use strongroom_audit_protocol::{Evidence, Filter};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::Peer;

use crate::access::Caller;
use crate::actions;
use crate::log::row;
use crate::proofs::{checkpoint, exhibit};
use crate::query::Query;
use crate::recorder::Recorder;
use crate::search::Direction;

const MAX_EXHIBITS: usize = 5000;
/// Of their text. With the proofs, and as JSON, a bundle still fits in an answer.
const MAX_EXHIBIT_BYTES: usize = 3 << 20;

pub(crate) fn make(recorder: &Recorder, peer: Peer, request: MakeEvidence) -> Result<Evidence> {
    bundle(
        recorder,
        &Caller::authenticate(recorder, peer, &actions::EXPORT, &request.session)?,
        request.filter,
    )
}

pub(crate) fn bundle(recorder: &Recorder, caller: &Caller, filter: Filter) -> Result<Evidence> {
    let (query, log) = (Query::start(recorder, caller, actions::EXPORT, filter, "evidence")?, &recorder.log);
    log.read(|db| {
        let (checkpoint, mut found, mut bytes) = (checkpoint(log, db)?, Vec::new(), 0);
        query.selection(db)?.each(db, Direction::OldestFirst, |columns, hash| {
            if columns.seq.cast_unsigned() >= query.seq {
                return Ok(ControlFlow::Break(()));
            }
            found.push((row::record(columns, hash)?, columns.batch.map(i64::cast_unsigned)));
            bytes += row::text_bytes(columns);
            if found.len() > MAX_EXHIBITS || bytes > MAX_EXHIBIT_BYTES {
                return Err(FailureKind::Invalid.because(format!(
                    "a bundle has at most {MAX_EXHIBITS} records, and 3 MiB of their text; narrow the search"
                )));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if found.is_empty() {
            return Err(FailureKind::NotFound.because("no record matches"));
        }
        let prove = |(record, batch)| {
            let exhibit = exhibit(db, record, batch, &checkpoint)?;
            exhibit.check(&checkpoint, &log.site).map(|()| exhibit)
        };
        Ok(Evidence::new(&log.site, &checkpoint, found.into_iter().map(prove).collect::<Result<_>>()?))
    })
}
