//! Tells a user the newest commit of their vault that is on record.

use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension};
use strongroom_audit_protocol::{CommitAnswer, CommitRequest, RecordedCommit, RecordedMemberList, Witnesses};
use strongroom_common::{AccountName, FailureKind, Hash, Result, Timestamp, VaultId};
use strongroom_daemon::database::Sql;
use strongroom_daemon::{Peer, Throttle};
use strongroom_keys::{Service, Signed};

use crate::key_binding::retired;
use crate::log::Log;

const MAX_WITNESSES: usize = 256;

pub(crate) struct CommitQuestions {
    log: Arc<Log>,
    rate: Throttle<(Peer, AccountName)>,
}

impl CommitQuestions {
    pub(crate) fn new(log: Arc<Log>) -> Self {
        Self { log, rate: Throttle::new("openings of a vault", 1200, 600) }
    }

    pub(crate) fn answer(&self, peer: Peer, request: &CommitRequest) -> Result<Signed<CommitAnswer>> {
        let site = &self.log.site;
        let verify = || -> Result<_> {
            let grant =
                request.grant.verify(site.id(), &site.service(Service::Main).signing_key)?.into_inner();
            Ok((request.question.verify(site.id(), &grant.key)?.into_inner(), grant.account))
        };
        let (question, account) = verify().map_err(|failure| failure.with_kind(FailureKind::Denied))?;
        self.rate.admit(&(peer.origin(), account.clone()))?;
        let answer = self.log.read(|db| {
            let mut answer =
                CommitAnswer { question, newest: None, own: None, next_member_lists: Vec::new() };
            let vault = answer.question.vault;
            let Some(Witnesses { founding, member_list, writers, readers }) = &answer.question.group else {
                return Ok(CommitAnswer {
                    newest: highest(db, vault, &account, Reporter::Either)?,
                    ..answer
                });
            };
            if writers.len() + readers.len() > MAX_WITNESSES {
                return Err(
                    FailureKind::Invalid.because(format!("a question names at most {MAX_WITNESSES} members"))
                );
            }
            for writer in writers {
                let found = highest(db, vault, writer, Reporter::ClientIn(*founding))?;
                answer.newest = answer.newest.into_iter().chain(found).max_by_key(|commit| commit.sequence);
            }
            for member in writers.iter().chain(readers) {
                answer.next_member_lists.extend(next_member_list(db, vault, member, *member_list)?);
            }
            Ok(CommitAnswer { own: highest(db, vault, &account, Reporter::Client)?, ..answer })
        })?;
        Signed::sign(&answer, site.id(), &self.log.identity.signing)
    }
}

enum Reporter {
    /// The account's client, or the main service.
    Either,
    Client,
    /// Its client, in the group with this first member list.
    ClientIn(Hash),
}

/// The highest-numbered commit. Only records in the account's own name count, so no other user can plant one.
///
/// One that is malformed or past the clock is passed over: it would stay on record, and keep the vault shut.
fn highest(
    db: &Connection,
    vault: VaultId,
    account: &AccountName,
    reporter: Reporter,
) -> Result<Option<RecordedCommit>> {
    let retired = retired("records.batch");
    let query = &format!("SELECT coalesce(details, ''), received FROM records INDEXED BY commits_by_vault
                 WHERE action IN ('vault.commit', 'mount.commit') AND outcome = 'ok' AND vault = ?1 AND actor = ?2
                 AND (?3 OR sender != 'main-service') AND NOT {retired}
                 AND (?4 IS NULL OR CASE WHEN json_valid(details) THEN details ->> '$.group' END = ?4)
                 ORDER BY CAST(CASE WHEN json_valid(details) THEN details ->> '$.sequence' END AS INTEGER) DESC, seq DESC");
    let group = if let Reporter::ClientIn(founding) = reporter { Some(founding.to_string()) } else { None };
    let wanted = (vault.as_bytes(), account.as_str(), matches!(reporter, Reporter::Either), group);
    let mut rows = db.prepare_cached(query).sql()?;
    for row in rows.query_map(wanted, |row| Ok((row.get::<_, String>(0)?, row.get(1)?))).sql()? {
        let (details, received) = row.sql()?;
        let received = Timestamp::from_micros(received)?;
        if let Some(commit) = parse(&details).filter(|commit| commit.counts(received, Timestamp::now())) {
            return Ok(Some(commit));
        }
    }
    Ok(None)
}

fn parse(details: &str) -> Option<RecordedCommit> {
    let details: BTreeMap<String, String> = serde_json::from_str(details).ok()?;
    let member_list = || {
        Some(RecordedMemberList {
            serial: details.get("serial")?.parse().ok()?,
            digest: details.get("roster")?.parse().ok()?,
        })
    };
    Some(RecordedCommit {
        sequence: details.get("sequence")?.parse().ok()?,
        commit: details.get("commit")?.parse().ok()?,
        term: details.get("term")?.parse().ok()?,
        member_list: member_list(),
    })
}

fn next_member_list(
    db: &Connection,
    vault: VaultId,
    account: &AccountName,
    parent: Hash,
) -> Result<Option<String>> {
    let retired = retired("records.batch");
    let query = &format!("SELECT details ->> '$.signed' FROM records INDEXED BY rosters_by_parent
                 WHERE action = 'client.roster' AND vault = ? AND actor = ? AND NOT {retired}
                 AND CASE WHEN json_valid(details) THEN details ->> '$.parent' END = ? ORDER BY seq DESC LIMIT 1");
    let wanted = (vault.as_bytes(), account.as_str(), parent.to_string());
    Ok(db.prepare_cached(query).sql()?.query_row(wanted, |row| row.get(0)).optional().sql()?.flatten())
}
