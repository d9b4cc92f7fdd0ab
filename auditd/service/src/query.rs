//! Queries. The only way to a page is through a query that is already on the record.

use rusqlite::{Connection, OptionalExtension, named_params};
use serde_json::Value;
use strongroom_audit_protocol::{Event, Filter, Page, ReadPage, StartQuery};
use strongroom_common::{FailureKind, Result, Timestamp};
use strongroom_daemon::Peer;
use strongroom_daemon::database::Sql;

use crate::actions;
use crate::auditors::authenticate;
use crate::log::Stored;
use crate::service::Service;

const MAX_FILTER_TEXT_BYTES: usize = 8 << 10;
const PAGE_RECORDS: usize = 1000;
/// Of events in their canonical encoding. JSON may make them six times larger.
const PAGE_BYTES: usize = 1 << 20;
/// A page looks no further than this, so that a rare match cannot keep the reader for long.
const PAGE_SPAN: u64 = 100_000;

/// `NOT INDEXED`: the answer comes from the rows that the chain covers, and from nothing else.
const SELECT_PAGE: &str = "
    SELECT * FROM records NOT INDEXED WHERE seq > :after AND seq <= :end
    AND (:actor IS NULL OR actor = :actor)
    AND (:outcome IS NULL OR outcome = :outcome)
    AND (:since IS NULL OR time >= :since)
    AND (:until IS NULL OR time < :until)
    AND (:sender IS NULL OR sender = :sender)
    AND (:object IS NULL OR object = :object)
    AND (:vault IS NULL OR vault = :vault)
    AND (:file IS NULL OR file = :file)
    AND (:action IS NULL OR instr(action || '.', :action || '.') = 1)
    AND (:folder IS NULL OR instr('/' || ltrim(path, '/') || '/', :folder) = 1
                         OR instr('/' || ltrim(details ->> 'to', '/') || '/', :folder) = 1)
    ORDER BY seq";

pub(crate) fn start(service: &Service, peer: Peer, request: StartQuery) -> Result<u64> {
    let auditor = authenticate(service, peer, actions::QUERY, &request.session)?;
    let mut event = Event::now(actions::QUERY).by(&auditor).with("peer", peer);
    check_size(&request.filter)
        .and_then(|()| service.limits.queries.admit(&peer))
        .map_err(|failure| service.refuse(peer, event.clone(), failure))?;

    let filter = serde_json::to_value(&request.filter).map_err(std::io::Error::from)?;
    for (name, condition) in filter.as_object().into_iter().flatten() {
        let text = match condition {
            Value::Null => continue,
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        event.details.insert(name.clone(), text);
    }
    service.log.write(|log| {
        let (seq, session) = (log.record(event)?, request.session.digest());
        let row = (seq, session.as_bytes(), filter.to_string());
        log.db.execute("INSERT INTO queries VALUES (?, ?, ?)", row).sql()?;
        Ok(seq)
    })
}

fn check_size(filter: &Filter) -> Result<()> {
    if [&filter.object, &filter.path].into_iter().flatten().any(|text| text.len() > MAX_FILTER_TEXT_BYTES) {
        let message = format!("a query's object and path have at most {MAX_FILTER_TEXT_BYTES} bytes each");
        return Err(FailureKind::Invalid.because(message));
    }
    Ok(())
}

pub(crate) fn read_page(service: &Service, peer: Peer, request: ReadPage) -> Result<Page> {
    let auditor = authenticate(service, peer, actions::QUERY, &request.session)?;
    let Some(filter) = recorded_filter(&service.reader.lock(), &request)? else {
        let failure =
            FailureKind::Denied.because(format!("this session did not start query {}", request.query));
        return Err(service.refuse(peer, Event::now(actions::QUERY).by(&auditor), failure));
    };
    // Ending before its own record keeps a query from chasing a log that grows.
    select(&service.reader.lock(), &filter, request.after, request.query - 1)
}

fn recorded_filter(db: &Connection, request: &ReadPage) -> Result<Option<Filter>> {
    let query = "SELECT filter FROM queries WHERE seq = ? AND session = ?";
    let session = request.session.digest();
    let wanted = (request.query.cast_signed(), session.as_bytes());
    let json: Option<String> = db.query_row(query, wanted, |row| row.get(0)).optional().sql()?;
    Ok(json.map(|json| serde_json::from_str(&json)).transpose().map_err(std::io::Error::from)?)
}

fn select(db: &Connection, filter: &Filter, after: u64, last: u64) -> Result<Page> {
    let after = after.min(last);
    let mut end = last.min(after + PAGE_SPAN);
    let folder = filter.path.as_deref().map(|path| match path.trim_matches('/') {
        "" => "/".to_owned(),
        inner => format!("/{inner}/"),
    });
    let conditions = named_params! {
        ":after": after,
        ":end": end,
        ":actor": filter.actor.as_ref().map(|actor| actor.as_str()),
        ":outcome": filter.outcome.map(|outcome| outcome.as_str()),
        ":since": filter.since.map(Timestamp::micros),
        ":until": filter.until.map(Timestamp::micros),
        ":sender": filter.sender.as_ref().map(ToString::to_string),
        ":object": filter.object,
        ":vault": filter.vault.as_ref().map(|vault| vault.as_bytes()),
        ":file": filter.file.map(u64::cast_signed),
        ":action": filter.action.as_ref().map(|action| action.as_str()),
        ":folder": folder,
    };
    let mut statement = db.prepare_cached(SELECT_PAGE).sql()?;
    let mut rows = statement.query(conditions).sql()?;
    let (mut records, mut encoded) = (Vec::new(), Vec::new());
    while let Some(row) = rows.next().sql()? {
        let stored = Stored::read(row)?;
        let seq = stored.stamp.seq;
        stored.event.encode(&mut encoded);
        records.push(stored.into());
        if records.len() == PAGE_RECORDS || encoded.len() >= PAGE_BYTES {
            end = seq;
            break;
        }
    }
    Ok(Page { records, resume_after: (end < last).then_some(end) })
}
