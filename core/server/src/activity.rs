//! Records what happens on the data path, a second at a time.
//!
//! An event for each commit would double the cost of an `fsync`. Commits are durable in the
//! journal anyway, so after a crash their event is made from there.

use std::collections::{HashMap, HashSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, Hash, Result, VaultId, text};
use strongroom_store::PackId;

use crate::actions;
use crate::registry::vaults::{self, VaultRow};
use crate::service::Service;

const INTERVAL: Duration = Duration::from_millis(800);
/// After this long without a request, a session's next use of a vault is a new opening.
const FORGET_AFTER: Duration = Duration::from_secs(60 * 60);

/// A session, by its token's hash, and a vault.
pub(crate) type Visit = (Hash, VaultId);

#[derive(Default)]
pub(crate) struct Activity {
    visits: Mutex<HashMap<Visit, Visitor>>,
    committed: Mutex<HashMap<VaultId, VaultRow>>,
}

struct Visitor {
    account: AccountName,
    vault: VaultRow,
    seen: Instant,
    unrecorded_bytes: u64,
    /// With their inode numbers. Lending one of these again gives nothing new, and is not counted.
    lent: HashSet<(PackId, u64)>,
}

impl Activity {
    /// Whether this visit's opening is on record.
    pub(crate) fn continues(&self, visit: Visit) -> bool {
        self.visits.lock().get_mut(&visit).map(|visitor| visitor.seen = Instant::now()).is_some()
    }

    pub(crate) fn opened(&self, visit: Visit, account: &AccountName, vault: &VaultRow) {
        let visitor = Visitor {
            account: account.clone(),
            vault: vault.clone(),
            seen: Instant::now(),
            unrecorded_bytes: 0,
            lent: HashSet::new(),
        };
        self.visits.lock().entry(visit).or_insert(visitor);
    }

    pub(crate) fn fetched(&self, visit: Visit, bytes: u64) {
        self.visits.lock().entry(visit).and_modify(|visitor| visitor.unrecorded_bytes += bytes);
    }

    pub(crate) fn lent(&self, visit: Visit, pack: PackId, file: &Metadata) {
        self.visits.lock().entry(visit).and_modify(|visitor| {
            visitor.unrecorded_bytes += if visitor.lent.insert((pack, file.ino())) { file.len() } else { 0 };
        });
    }

    pub(crate) fn committed(&self, vault: &VaultRow) {
        self.committed.lock().entry(vault.id).or_insert_with(|| vault.clone());
    }
}

/// Records soon after the service's activity bell rings, and once more when it stops.
pub(crate) fn run(service: &Service) {
    let mut running = true;
    while running {
        running = service.activity_bell.wait() && service.activity_bell.pause(INTERVAL);
        if let Err(failure) = record_commits(service).and(record_fetches(service)) {
            tracing::error!("cannot record activity: {}", text::inert(&failure.to_string()));
            service.activity_bell.ring();
        }
    }
}

fn record_commits(service: &Service) -> Result<()> {
    let committed = std::mem::take(&mut *service.activity.committed.lock());
    let mut outcome = Ok(());
    for vault in committed.into_values() {
        if let Err(failure) = record_commits_of(service, &vault) {
            service.activity.committed(&vault);
            outcome = Err(failure);
        }
    }
    outcome
}

/// Records the commits of one vault that have no event yet.
pub(crate) fn record_commits_of(service: &Service, vault: &VaultRow) -> Result<()> {
    service.write(|db| {
        // Read inside the transaction, so that a vault's events are in the order of its commits.
        let event = Event::now(actions::COMMIT).by(&vault.name.owner).on(&vault.name).in_vault(vault.id);
        let (head, event) = match service.stores.head(vault) {
            Ok((head, writer)) => (head, writer.iter().fold(event, Event::by)),
            Err(failure) => return Ok(((), vec![event.ended_by(&failure)])),
        };
        let before = vaults::recorded(db, vault.id)?;
        vaults::set_recorded(db, vault.id, head.sequence, service.stores.quotas.meter(&vault.name).bytes())?;
        if before == head.sequence {
            return Ok(((), Vec::new()));
        }
        Ok((
            (),
            vec![
                event
                    .with("previous", before)
                    .with("sequence", head.sequence)
                    .with("commit", head.commit)
                    .with("term", head.term),
            ],
        ))
    })
}

fn record_fetches(service: &Service) -> Result<()> {
    let (mut events, mut taken) = (Vec::new(), Vec::new());
    service.activity.visits.lock().retain(
        |&visit, Visitor { account, vault, seen, unrecorded_bytes, .. }| {
            let bytes = std::mem::take(unrecorded_bytes);
            if bytes > 0 {
                events.push(
                    Event::now(actions::FETCH)
                        .by(account)
                        .on(&vault.name)
                        .in_vault(vault.id)
                        .with("bytes", bytes),
                );
                taken.push((visit, bytes));
            }
            bytes > 0 || seen.elapsed() < FORGET_AFTER
        },
    );
    if events.is_empty() {
        return Ok(());
    }
    let recorded = service.write(|_| Ok(((), events)));
    recorded
        .inspect_err(|_| taken.into_iter().for_each(|(visit, bytes)| service.activity.fetched(visit, bytes)))
}
