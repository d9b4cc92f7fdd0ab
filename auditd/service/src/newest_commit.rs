//! Tells a user the newest commit of their vault that is on record.

use std::collections::BTreeMap;

use rusqlite::{Connection, OptionalExtension};
use strongroom_audit_protocol::{CommitAnswer, CommitRequest, RecordedCommit};
use strongroom_common::{AccountName, FailureKind, Result, VaultId};
use strongroom_daemon::database::Sql;
use strongroom_keys::{Service as Kind, Signed};

use crate::service::Service;

pub(crate) fn answer(service: &Service, request: &CommitRequest) -> Result<Signed<CommitAnswer>> {
    let site = &service.log.site;
    let verify = || -> Result<_> {
        let grant = request.grant.verify(site.id(), &site.service(Kind::Main).signing_key)?.into_inner();
        Ok((request.question.verify(site.id(), &grant.key)?.into_inner(), grant.account))
    };
    let (question, account) = verify().map_err(|failure| failure.with_kind(FailureKind::Denied))?;
    let newest = service.log.read(|db| newest(db, question.vault, &account))?;
    Signed::sign(&CommitAnswer { question, newest }, site.id(), &service.log.identity.signing)
}

/// Only records in the account's own name count, so no other user can plant one.
fn newest(db: &Connection, vault: VaultId, account: &AccountName) -> Result<Option<RecordedCommit>> {
    let query = "SELECT details FROM records INDEXED BY commits_by_vault
                 WHERE action IN ('vault.commit', 'mount.commit') AND outcome = 'ok' AND vault = ? AND actor = ?
                 ORDER BY CAST(CASE WHEN json_valid(details) THEN details ->> '$.sequence' END AS INTEGER) DESC
                 LIMIT 1";
    let found =
        db.query_row(query, (vault.as_bytes(), account.as_str()), |row| row.get::<_, Option<String>>(0));
    let parse = |json: Option<String>| {
        let details: BTreeMap<String, String> = serde_json::from_str(&json?).ok()?;
        Some(RecordedCommit {
            sequence: details.get("sequence")?.parse().ok()?,
            commit: details.get("commit")?.parse().ok()?,
            term: details.get("term")?.parse().ok()?,
        })
    };
    let malformed =
        || FailureKind::Integrity.because("the newest record of a commit of this vault is malformed");
    found.optional().sql()?.map(|json| parse(json).ok_or_else(malformed)).transpose()
}
