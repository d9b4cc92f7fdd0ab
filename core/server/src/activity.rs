//! Records what happens on the data path, a second at a time.
//!
//! An event for each commit would double the cost of an `fsync`. Commits are durable in the
//! journal anyway, so after a crash their event is made from there.

use std::collections::{HashMap, HashSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::Event;
use strongroom_common::bell::Bell;
use strongroom_common::{AccountName, Hash, Result, VaultId, text};
use strongroom_keys::Signed;
use strongroom_store::Writer;
use strongroom_vault_format::PackId;

use crate::actions;
use crate::recorder::Recorder;
use crate::registry::delegations::{DelegationRow, attributed};
use crate::registry::vaults::{self, VaultRow};
use crate::stores::Stores;

const INTERVAL: Duration = Duration::from_millis(800);
/// After this long without a request, a session's next use of a vault is a new opening.
const FORGET_AFTER: Duration = Duration::from_secs(60 * 60);

/// One session's use of one vault. The session is known by its token's hash.
pub(crate) type VaultSession = (Hash, VaultId);

/// The fetches and commits that have no event yet.
pub(crate) struct Activity {
    recorder: Arc<Recorder>,
    stores: Arc<Stores>,
    /// Rung after each fetch and commit.
    pub(crate) bell: Bell,
    sessions: Mutex<HashMap<VaultSession, Usage>>,
    committed: Mutex<HashMap<VaultId, VaultRow>>,
}

struct Usage {
    account: AccountName,
    delegation: Option<DelegationRow>,
    vault: VaultRow,
    seen: Instant,
    unrecorded_bytes: u64,
    /// With their inode numbers. Lending one of these again gives nothing new, and is not counted.
    lent: HashSet<(PackId, u64)>,
}

impl Activity {
    pub(crate) fn new(recorder: Arc<Recorder>, stores: Arc<Stores>) -> Self {
        Self {
            recorder,
            stores,
            bell: Bell::default(),
            sessions: Mutex::default(),
            committed: Mutex::default(),
        }
    }

    /// Whether this session has an opening of this vault on record.
    pub(crate) fn continues(&self, session: VaultSession) -> bool {
        self.sessions.lock().get_mut(&session).map(|usage| usage.seen = Instant::now()).is_some()
    }

    pub(crate) fn opened(
        &self,
        session: VaultSession,
        account: &AccountName,
        delegation: Option<DelegationRow>,
        vault: &VaultRow,
    ) {
        let usage = Usage {
            account: account.clone(),
            delegation,
            vault: vault.clone(),
            seen: Instant::now(),
            unrecorded_bytes: 0,
            lent: HashSet::new(),
        };
        self.sessions.lock().entry(session).or_insert(usage);
    }

    pub(crate) fn fetched(&self, session: VaultSession, bytes: u64) {
        self.sessions.lock().entry(session).and_modify(|usage| usage.unrecorded_bytes += bytes);
    }

    pub(crate) fn lent(&self, session: VaultSession, pack: PackId, file: &Metadata) {
        self.sessions.lock().entry(session).and_modify(|usage| {
            usage.unrecorded_bytes += if usage.lent.insert((pack, file.ino())) { file.len() } else { 0 };
        });
    }

    pub(crate) fn committed(&self, vault: &VaultRow) {
        self.committed.lock().entry(vault.id).or_insert_with(|| vault.clone());
    }

    /// Records soon after the bell rings, and once more when it stops.
    pub(crate) fn run(&self) {
        let mut running = true;
        while running {
            running = self.bell.wait() && self.bell.pause(INTERVAL);
            if let Err(failure) = self.record_commits().and(self.record_fetches()) {
                tracing::error!("cannot record activity: {}", text::inert(&failure.to_string()));
                self.bell.ring();
            }
        }
    }

    fn record_commits(&self) -> Result<()> {
        let committed = std::mem::take(&mut *self.committed.lock());
        let mut outcome = Ok(());
        for vault in committed.into_values() {
            if let Err(failure) = self.record_commits_of(&vault) {
                self.committed(&vault);
                outcome = Err(failure);
            }
        }
        outcome
    }

    /// Records the commits of one vault that have no event yet.
    pub(crate) fn record_commits_of(&self, vault: &VaultRow) -> Result<()> {
        self.recorder.write(|db| {
            // Read inside the transaction, so that a vault's events are in the order of its commits.
            let event = Event::now(actions::COMMIT).by(&vault.name.owner).on(&vault.name).in_vault(vault.id);
            let (head, event) = match self.stores.head(vault) {
                Ok((head, Writer { member, delegation })) => {
                    let terms = delegation.as_ref().map(Signed::unverified).transpose()?;
                    let event = terms.iter().fold(event, |event, terms| event.under(terms.id, &terms.name));
                    (head, member.iter().fold(event, Event::by))
                }
                Err(failure) => return Ok(vec![event.ended_by(&failure)]),
            };
            let before = vaults::recorded(db, vault.id)?;
            vaults::set_recorded(db, vault.id, head.sequence, self.stores.quotas.meter(&vault.name).bytes())?;
            if before == head.sequence {
                return Ok(Vec::new());
            }
            Ok(vec![
                event
                    .with("previous", before)
                    .with("sequence", head.sequence)
                    .with("commit", head.commit)
                    .with("term", head.term),
            ])
        })
    }

    fn record_fetches(&self) -> Result<()> {
        let (mut events, mut taken) = (Vec::new(), Vec::new());
        self.sessions.lock().retain(
            |&session, Usage { account, delegation, vault, seen, unrecorded_bytes, .. }| {
                let bytes = std::mem::take(unrecorded_bytes);
                if bytes > 0 {
                    events.push(
                        attributed(Event::now(actions::FETCH), account, delegation.as_ref())
                            .on(&vault.name)
                            .in_vault(vault.id)
                            .with("bytes", bytes),
                    );
                    taken.push((session, bytes));
                }
                bytes > 0 || seen.elapsed() < FORGET_AFTER
            },
        );
        if events.is_empty() {
            return Ok(());
        }
        let recorded = self.recorder.write(|_| Ok(events));
        recorded.inspect_err(|_| taken.into_iter().for_each(|(session, bytes)| self.fetched(session, bytes)))
    }
}
