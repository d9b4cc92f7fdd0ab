//! The tables of delegations and of their sessions.

use std::time::Duration;

use rusqlite::{Connection, Params, Row, Transaction, params};
use strongroom_audit_protocol::{Event, Record};
use strongroom_common::{
    AccountName, DelegateName, FailureKind, FullVaultName, FullVmName, RandomId, Reason, Result, Timestamp,
    Token, VaultId,
};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_keys::{Signed, Verified};
use strongroom_policy::{Caller, Permit, VaultUse, Welcome};
use strongroom_vault_format::Delegation;

use super::vaults::VaultRow;
use crate::actions;

/// How long one stays listed after it has expired. It can be revoked meanwhile, which starts an epoch.
const RETENTION: Duration = Duration::from_hours(30 * 24);
/// Of one account in one vault, listed or live. Each revocation costs a group one of its member lists.
const MAX_OF_ACCOUNT: u64 = 200;
/// Each takes room in the vault's next keyring.
const MAX_LIVE_IN_VAULT: u64 = 1000;
const LIVE: &str = "revoked IS NULL AND expires > unixepoch('subsec') * 1000000";

#[derive(Clone)]
pub(crate) struct DelegationRow {
    pub(crate) id: RandomId,
    pub(crate) account: AccountName,
    pub(crate) vault: VaultRow,
    pub(crate) name: DelegateName,
    pub(crate) writes: bool,
    pub(crate) expires: Timestamp,
    /// Whether the session that granted it was started with a code.
    second_factor: bool,
    pub(crate) revoked: Option<Timestamp>,
    pub(crate) has_key: bool,
    /// The VM that it is a drive of.
    pub(crate) vm: Option<FullVmName>,
}

impl DelegationRow {
    fn read(row: &Row) -> rusqlite::Result<Self> {
        let time = |micros| {
            Timestamp::from_micros(micros).map_err(|_| rusqlite::Error::IntegralValueOutOfRange(0, micros))
        };
        Ok(Self {
            id: parsed(row, 0)?,
            account: parsed(row, 1)?,
            vault: VaultRow {
                id: parsed(row, 2)?,
                name: FullVaultName { owner: parsed(row, 3)?, name: parsed(row, 4)? },
            },
            name: parsed(row, 5)?,
            writes: row.get(6)?,
            expires: time(row.get(7)?)?,
            second_factor: row.get(8)?,
            revoked: row.get::<_, Option<i64>>(9)?.map(time).transpose()?,
            has_key: row.get(10)?,
            vm: row.get::<_, Option<String>>(11)?.map(|_| parsed(row, 11)).transpose()?,
        })
    }

    /// The person to whom every rule is applied.
    pub(crate) fn grantor(&self) -> Caller {
        Caller { name: self.account.clone(), second_factor: self.second_factor }
    }

    pub(crate) fn check_is_live(&self) -> Result<()> {
        match self.revoked {
            Some(time) => {
                Err(Reason::DelegationEnded.because(format!("the delegation was revoked at {time}")))
            }
            None if self.expires <= Timestamp::now() => {
                Err(Reason::DelegationEnded.because(format!("the delegation expired at {}", self.expires)))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn check_allows(&self, vault: VaultId, write: bool) -> Result<()> {
        self.check_is_live()?;
        match (vault == self.vault.id, self.writes || !write) {
            (true, true) => Ok(()),
            (true, false) => Err(Reason::NotDelegated.because("the delegation is for reading alone")),
            (false, _) => {
                Err(Reason::NotDelegated.because(format!("the delegation is for {} alone", self.vault.name)))
            }
        }
    }

    fn mark(&self, event: Event) -> Event {
        event.under(self.id, &self.name)
    }

    /// Makes an event one about it.
    pub(crate) fn describe(&self, event: Event) -> Event {
        self.mark(event).on(&self.vault.name).in_vault(self.vault.id).with("grantor", &self.account)
    }
}

/// Names who did something, and through which delegate if not in person.
pub(crate) fn attributed(event: Event, account: &AccountName, delegation: Option<&DelegationRow>) -> Event {
    delegation.into_iter().fold(event.by(account), |event, delegation| delegation.mark(event))
}

fn select(db: &Connection, condition: &str, values: impl Params) -> Result<Vec<DelegationRow>> {
    let query = format!(
        "SELECT delegations.id, account, vault, owner, vaults.name, delegations.name, writes, expires, second_factor,
         revoked, has_key, vm FROM delegations JOIN vaults ON vaults.id = vault WHERE {condition}"
    );
    db.prepare_cached(&query).sql()?.query_map(values, DelegationRow::read).and_then(Iterator::collect).sql()
}

pub(crate) fn find(db: &Connection, id: RandomId) -> Result<Option<DelegationRow>> {
    Ok(select(db, "delegations.id = ?", [id.to_string()])?.pop())
}

pub(crate) fn granted_by(db: &Connection, account: &AccountName) -> Result<Vec<DelegationRow>> {
    select(db, "account = ?", [account.as_str()])
}

pub(crate) fn in_vault(db: &Connection, vault: &FullVaultName) -> Result<Vec<DelegationRow>> {
    select(db, "owner = ? AND vaults.name = ?", [vault.owner.as_str(), vault.name.as_str()])
}

/// Those of a run of a VM that are live.
pub(crate) fn of_run(db: &Connection, run: RandomId) -> Result<Vec<DelegationRow>> {
    select(db, &format!("run = ? AND {LIVE}"), [run.to_string()])
}

/// Makes it expire after `grace`. That starts no epoch, so it is for a VM host that is still trusted.
pub(crate) fn cut_short(db: &Transaction, id: RandomId, grace: Duration) -> Result<()> {
    let values = params![Timestamp::now().plus(grace).micros(), id.to_string()];
    db.execute("UPDATE delegations SET expires = min(expires, ?) WHERE id = ?", values).map(drop).sql()
}

pub(crate) fn signed(db: &Connection, id: RandomId) -> Result<Option<Signed<Delegation>>> {
    let mut query = db.prepare_cached("SELECT signed FROM delegations WHERE id = ?").sql()?;
    let json: Option<String> = query.query_row([id.to_string()], |row| row.get(0)).sql()?;
    json.map(|json| Signed::from_json(json.as_bytes())).transpose()
}

pub(crate) fn all_live(db: &Connection) -> Result<Vec<DelegationRow>> {
    select(db, LIVE, [])
}

/// Lists as revoked the one that `grant` tells of, which a restore has lost, so that its vault gets a new epoch.
pub(crate) fn note_lost(db: &Transaction, grant: &Record) -> Result<Option<Event>> {
    let detail = |key| grant.details.get(key).map(String::as_str).unwrap_or_default();
    let (id, name, expires) =
        (detail("delegation").parse(), detail("delegate").parse(), detail("expires").parse());
    let (Ok::<RandomId, _>(id), Ok::<DelegateName, _>(name), Ok::<Timestamp, _>(expires)) =
        (id, name, expires)
    else {
        return Ok(None);
    };
    let insert =
        "INSERT OR IGNORE INTO delegations SELECT ?, accounts.name, vaults.id, ?, ?, ?, 0, ?, 1, NULL, NULL, NULL
                  FROM accounts, vaults WHERE accounts.name = ? AND vaults.id = ?";
    let values = params![
        id.to_string(),
        name.as_str(),
        detail("access") == "write",
        expires.micros(),
        Timestamp::now().micros(),
        grant.actor.as_ref().map(AccountName::as_str),
        grant.vault.map(|vault| vault.to_string()),
    ];
    db.execute(insert, values).sql()?;
    let event = Event { vault: grant.vault, object: grant.object.clone(), ..Event::now(actions::REVOKE) };
    Ok(Some(event.under(id, &name).with("cause", "restore")))
}

pub(crate) fn live_in(db: &Connection, vault: VaultId) -> Result<Vec<DelegationRow>> {
    select(db, &format!("vault = ? AND {LIVE}"), [vault.to_string()])
}

/// Whether a revoked delegate has the key of the vault's newest epoch.
pub(crate) fn needs_new_epoch(db: &Connection, vault: VaultId) -> Result<bool> {
    let query = "SELECT 1 FROM delegations WHERE vault = ? AND revoked IS NOT NULL AND has_key";
    db.prepare_cached(query).sql()?.exists([vault.to_string()]).sql()
}

/// `terms` is `signed` verified, and `grantor` is who signed. `drive_of` is a VM and its run.
pub(crate) fn insert(
    db: &Transaction,
    _: &Permit<VaultUse>,
    grantor: &Caller,
    signed: &Signed<Delegation>,
    terms: &Verified<Delegation>,
    drive_of: Option<(&FullVmName, RandomId)>,
) -> Result<()> {
    let forget = "DELETE FROM delegations WHERE expires < ? AND NOT (revoked IS NOT NULL AND has_key)";
    db.execute(forget, [Timestamp::now().minus(RETENTION).micros()]).sql()?;
    if find(db, terms.id)?.is_some() {
        return Err(FailureKind::Conflict.because("that delegation has been given already"));
    }
    let count = format!(
        "SELECT count(*) FILTER (WHERE account = ? AND (run IS NULL OR revoked IS NOT NULL OR {LIVE})),
                count(*) FILTER (WHERE {LIVE}) FROM delegations WHERE vault = ?"
    );
    let (own, live): (u64, u64) = db
        .query_row(&count, [terms.account.as_str(), &terms.vault.to_string()], |row| {
            Ok((row.get(0)?, row.get(1)?))
        })
        .sql()?;
    if own >= MAX_OF_ACCOUNT || live >= MAX_LIVE_IN_VAULT {
        return Err(Reason::Rule.because(format!(
            "a vault has at most {MAX_LIVE_IN_VAULT} live delegations, and {MAX_OF_ACCOUNT} of one person's that are listed; \
             one delegation can serve many jobs"
        )));
    }
    let values = params![
        terms.id.to_string(),
        terms.account.as_str(),
        terms.vault.to_string(),
        terms.name.as_str(),
        terms.write,
        terms.expires.micros(),
        grantor.second_factor,
        signed.to_json(),
        drive_of.map(|(vm, _)| vm.to_string()),
        drive_of.map(|(_, run)| run.to_string()),
    ];
    db.execute("INSERT INTO delegations VALUES (?, ?, ?, ?, ?, ?, ?, NULL, 1, ?, ?, ?)", values)
        .map(drop)
        .sql()
}

pub(crate) fn revoke(db: &Transaction, id: RandomId) -> Result<()> {
    let values = params![Timestamp::now().micros(), id.to_string()];
    db.execute("UPDATE delegations SET revoked = coalesce(revoked, ?) WHERE id = ?", values).map(drop).sql()
}

/// Revokes each of `rows` that is live, and returns the events for that.
pub(crate) fn revoke_all(db: &Transaction, rows: &[DelegationRow], cause: &str) -> Result<Vec<Event>> {
    let event = |row: &DelegationRow| row.describe(Event::now(actions::REVOKE)).with("cause", cause);
    let live = rows.iter().filter(|row| row.check_is_live().is_ok());
    live.map(|row| revoke(db, row.id).map(|()| event(row))).collect()
}

/// Notes that a new epoch has shut out all of the vault's delegates but those that its keyring `keeps`.
pub(crate) fn note_new_epoch(
    db: &Transaction,
    vault: VaultId,
    keeps: impl Fn(&Signed<Delegation>) -> bool,
) -> Result<()> {
    for row in select(db, "vault = ? AND has_key", [vault.to_string()])? {
        if !signed(db, row.id)?.is_some_and(|signed| keeps(&signed)) {
            db.execute("UPDATE delegations SET has_key = 0 WHERE id = ?", [row.id.to_string()]).sql()?;
        }
    }
    Ok(())
}

pub(crate) fn start_session(db: &Transaction, _: &Permit<Welcome>, id: RandomId) -> Result<Token> {
    let token = Token::generate();
    let values = [token.digest().to_string(), id.to_string()];
    db.execute("INSERT INTO delegated_sessions VALUES (?, ?)", values).map(|_| token).sql()
}

pub(crate) fn end_session(db: &Transaction, token: &Token) -> Result<()> {
    db.execute("DELETE FROM delegated_sessions WHERE token_hash = ?", [token.digest().to_string()])
        .map(drop)
        .sql()
}

/// The delegation behind a token, even one that has ended, so that its mount can be told why.
pub(crate) fn behind(db: &Connection, token: &Token) -> Result<Option<DelegationRow>> {
    let condition = "delegations.id = (SELECT delegation FROM delegated_sessions WHERE token_hash = ?)";
    Ok(select(db, condition, [token.digest().to_string()])?.pop())
}
