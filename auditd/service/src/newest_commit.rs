//! Tells a user the newest commit of their vault that is on record.

use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Row};
use strongroom_audit_protocol::{
    CommitAnswer, CommitRequest, RecordedCommit, RecordedMemberList, SenderGrant, Witnesses,
};
use strongroom_common::{AccountName, Failure, FailureKind, Hash, Result, Timestamp, VaultId};
use strongroom_daemon::database::Sql;
use strongroom_daemon::{Peer, Throttle};
use strongroom_keys::{Service, Signed};
use strongroom_vault_format::Delegation;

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
            let delegation = grant.delegated(site.id())?;
            let question =
                request.question.verify(site.id(), grant.signer(delegation.as_ref()))?.into_inner();
            match delegation.is_none_or(|terms| terms.vault == question.vault) {
                true => Ok((question, grant.account)),
                false => Err(FailureKind::Denied.because("a delegate may ask only about its own vault")),
            }
        };
        let (question, account) = verify().map_err(|failure| failure.with_kind(FailureKind::Denied))?;
        self.rate.admit(&(peer.origin(), account.clone()))?;
        let answer = self.log.read(|db| {
            let mut answer = CommitAnswer {
                question,
                newest: None,
                own: None,
                next_member_lists: Vec::new(),
                renewals: 0,
            };
            let vault = answer.question.vault;
            let Some(Witnesses { founding, member_list, writers, readers }) = &answer.question.group else {
                return Ok(CommitAnswer {
                    newest: highest(db, vault, &account, Reporter::Either)?,
                    renewals: highest_renewal(db, vault, &account)?,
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
    let query = &format!("SELECT coalesce(details, ''), received, seq, batch FROM records INDEXED BY commits_by_vault
                 WHERE action IN ('vault.commit', 'mount.commit') AND outcome = 'ok' AND vault = ?1 AND actor = ?2
                 AND (?3 OR sender != 'main-service') AND NOT {retired}
                 AND (?4 IS NULL OR CASE WHEN json_valid(details) THEN details ->> '$.group' END = ?4)
                 ORDER BY CAST(CASE WHEN json_valid(details) THEN details ->> '$.sequence' END AS INTEGER) DESC, seq DESC");
    let group = if let Reporter::ClientIn(founding) = reporter { Some(founding.to_string()) } else { None };
    let wanted = (vault.as_bytes(), account.as_str(), matches!(reporter, Reporter::Either), group);
    let mut rows = db.prepare_cached(query).sql()?;
    let columns = |row: &Row| Ok((row.get::<_, String>(0)?, row.get(1)?, row.get(2)?, row.get(3)?));
    for row in rows.query_map(wanted, columns).sql()? {
        let (details, received, seq, batch) = row.sql()?;
        let received = Timestamp::from_micros(received)?;
        if let Some(commit) = parse(&details).filter(|commit| commit.counts(received, Timestamp::now()))
            && delegation_of(db, batch)?.map_or(Ok(true), |terms| {
                // The account's own word on its member list is its own alone.
                Ok::<_, Failure>(
                    !matches!(reporter, Reporter::Client) && could_write(db, &terms, seq, received)?,
                )
            })?
        {
            return Ok(Some(commit));
        }
    }
    Ok(None)
}

fn delegation_of(db: &Connection, batch: Option<u64>) -> Result<Option<Delegation>> {
    let mut select = db.prepare_cached("SELECT sender_grant FROM batches WHERE seq = ?").sql()?;
    let grant: Option<String> = select.query_row([batch], |row| row.get(0)).optional().sql()?.flatten();
    let grant =
        grant.map(|json| Signed::<SenderGrant>::from_json(json.as_bytes())?.unverified()).transpose()?;
    grant.and_then(|grant| grant.delegation).as_ref().map(Signed::unverified).transpose()
}

/// A delegate can still report once it has been revoked, and must not be able to keep the vault shut then.
fn could_write(db: &Connection, terms: &Delegation, seq: u64, received: Timestamp) -> Result<bool> {
    let query = "SELECT 1 FROM records INDEXED BY revocations_by_vault
                 WHERE action IN ('delegation.revoke', 'client.renewal') AND outcome = 'ok'
                 AND vault = ? AND action = 'delegation.revoke'
                 AND CASE WHEN json_valid(details) THEN details ->> '$.delegation' END = ? AND seq < ?";
    let wanted = (terms.vault.as_bytes(), terms.id.to_string(), seq);
    Ok(terms.write && received <= terms.expires && !db.prepare_cached(query).sql()?.exists(wanted).sql()?)
}

fn highest_renewal(db: &Connection, vault: VaultId, account: &AccountName) -> Result<u64> {
    let retired = retired("records.batch");
    let query = &format!(
        "SELECT CASE WHEN json_valid(details) THEN details ->> '$.serial' END
                 FROM records INDEXED BY revocations_by_vault
                 WHERE action IN ('delegation.revoke', 'client.renewal') AND outcome = 'ok'
                 AND vault = ? AND action = 'client.renewal' AND actor = ? AND NOT {retired}"
    );
    let mut select = db.prepare_cached(query).sql()?;
    let serials =
        select.query_map((vault.as_bytes(), account.as_str()), |row| row.get::<_, Option<String>>(0));
    let serials: Vec<_> = serials.and_then(Iterator::collect).sql()?;
    Ok(serials.iter().flatten().filter_map(|serial| serial.parse().ok()).max().unwrap_or(0))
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
