//! One record as the database holds it.

use rusqlite::{Row, Statement, params};
use strongroom_audit_protocol::{Columns, Event, Origin, Record};
use strongroom_common::{Failure, FailureKind, Hash, Result, Timestamp, VaultId};
use strongroom_daemon::database::Sql;

pub(super) const INSERT: &str = "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";

type Anyhow<T> = Result<T, Box<dyn std::error::Error>>;

pub(super) fn insert(statement: &mut Statement, columns: &Columns, hash: Hash) -> Result<()> {
    let Columns {
        seq,
        received,
        sender,
        batch,
        time,
        actor,
        action,
        outcome,
        object,
        vault,
        file,
        path,
        details,
    } = columns;
    let values = params![
        seq,
        received,
        sender,
        batch,
        time,
        actor,
        action,
        outcome,
        object,
        vault,
        file,
        path,
        details,
        hash.as_bytes()
    ];
    statement.execute(values).map(drop).sql()
}

pub(crate) fn details_text(event: &Event) -> Option<String> {
    (!event.details.is_empty())
        .then(|| serde_json::to_string(&event.details).expect("a map of strings is JSON"))
}

/// A row of `SELECT * FROM records`, and its hash, which has not been checked.
pub(crate) fn columns<'a>(row: &'a Row) -> Result<(Columns<'a>, Hash)> {
    let read = || -> Anyhow<_> {
        let at = |column: usize| row.get_ref_unwrap(column);
        let columns = Columns {
            seq: at(0).as_i64()?,
            received: at(1).as_i64()?,
            sender: at(2).as_str()?,
            batch: at(3).as_i64_or_null()?,
            time: at(4).as_i64()?,
            actor: at(5).as_str_or_null()?,
            action: at(6).as_str()?,
            outcome: at(7).as_str()?,
            object: at(8).as_str_or_null()?,
            vault: at(9).as_blob_or_null()?,
            file: at(10).as_i64_or_null()?,
            path: at(11).as_str_or_null()?,
            details: at(12).as_str_or_null()?,
        };
        Ok((columns, Hash::from_bytes(at(13).as_blob()?.try_into()?)))
    };
    read().map_err(|_| misshapen(row.get(0).unwrap_or_default()))
}

/// Only the spelling that the service writes is accepted. Another, such as an actor in capitals,
/// would pass the sender's signature and yet escape a query.
pub(crate) fn parse(columns: &Columns) -> Result<(Origin, Event)> {
    let parse = || -> Anyhow<_> {
        let event = Event {
            time: Timestamp::from_micros(columns.time)?,
            actor: columns.actor.map(str::parse).transpose()?,
            action: columns.action.parse()?,
            outcome: columns.outcome.parse()?,
            object: columns.object.map(str::to_owned),
            vault: columns.vault.map(<[u8; 16]>::try_from).transpose()?.map(VaultId::from_bytes),
            file: columns.file.map(i64::cast_unsigned),
            path: columns.path.map(str::to_owned),
            details: columns.details.map(serde_json::from_str).transpose()?.unwrap_or_default(),
        };
        Timestamp::from_micros(columns.received)?;
        Ok((columns.sender.parse()?, event))
    };
    let as_written = |(sender, event): &(Origin, Event)| {
        let user = if let Origin::User(user) = sender { Some(user.as_str()) } else { None };
        (user, event.actor.as_ref().map(|actor| actor.as_str()), details_text(event).as_deref())
            == (columns.sender.strip_prefix("user:"), columns.actor, columns.details)
    };
    parse().ok().filter(as_written).ok_or_else(|| misshapen(columns.seq))
}

pub(crate) fn record(columns: &Columns, hash: Hash) -> Result<Record> {
    let (sender, Event { time, actor, action, outcome, object, vault, file, path, details }) =
        parse(columns)?;
    let (seq, received) = (columns.seq.cast_unsigned(), Timestamp::from_micros(columns.received)?);
    Ok(Record {
        seq,
        time,
        received,
        sender,
        actor,
        action,
        outcome,
        object,
        vault,
        file,
        path,
        details,
        hash,
    })
}

/// The size of the fields that can be long.
pub(crate) fn text_bytes(columns: &Columns) -> usize {
    [columns.object, columns.path, columns.details].into_iter().flatten().map(str::len).sum()
}

fn misshapen(seq: i64) -> Failure {
    FailureKind::Integrity.because(format!("record {seq} is not in the form that the service writes"))
}
