//! Gathers events, seals them into the spool, and forwards the spool.
//!
//! Sealing and forwarding have a thread each, so a silent audit service keeps nothing off the disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use strongroom_access::Recorder;
use strongroom_audit_protocol::{Backlog, Event, SealedBatch, Sender, SenderGrant};
use strongroom_client::{Client, Home, Profile};
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, Reason, Result, VaultId, VaultRef};
use strongroom_keys::{Identity, Signed};
use strongroom_policy::records::FileNames;
use strongroom_vault_format::HeldDelegation;

use super::Spool;
use crate::warn_of;

/// How long events gather before they are sealed. It leaves half of the promised second for delivery.
const GATHERING: Duration = Duration::from_millis(400);
/// Past this many, whoever adds an event seals them, which bounds their memory.
const MAX_GATHERED: usize = 20_000;

pub(crate) struct Reporter {
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Shared {
    profile: Profile,
    identity: Arc<Identity>,
    grant: Signed<SenderGrant>,
    delegation: Option<Arc<HeldDelegation>>,
    /// The fields that every event gets.
    vault: Option<(VaultId, String)>,
    spool: Spool,
    gathered: Mutex<Vec<Event>>,
    stream: Mutex<Stream>,
    /// Why events could not be put in the spool, until they can.
    unspooled: Mutex<Option<Failure>>,
    refusing: AtomicBool,
    hides_paths: AtomicBool,
    seal_bell: Bell,
    forward_bell: Bell,
}

struct Stream {
    next_event: u64,
    next_batch: u64,
    /// Sealed, but not on disk yet.
    unstored: VecDeque<SealedBatch>,
}

impl Reporter {
    pub(crate) fn start(
        home: &Home,
        client: &Client,
        grant: Signed<SenderGrant>,
        vault: Option<(VaultId, &VaultRef)>,
    ) -> Result<Self> {
        let (profile, mut spool) = (client.profile().clone(), Spool::of(home)?);
        let intake = profile.intake().as_user(&grant);
        // What waits from before counts against the limit, so it gets its chance to go first.
        if spool.bytes()? > 0 && spool.drain(&intake).is_err() {
            // Some may have gone, so it is counted again.
            spool.bytes()?;
        }
        let stream = Stream { next_event: 1, next_batch: 1, unstored: VecDeque::new() };
        let shared = Arc::new(Shared {
            profile,
            identity: client.identity()?.clone(),
            grant,
            delegation: client.delegation().cloned(),
            vault: vault.map(|(id, name)| (id, name.to_string())),
            spool: spool.clone(),
            gathered: Mutex::default(),
            stream: Mutex::new(stream),
            unspooled: Mutex::default(),
            refusing: AtomicBool::new(false),
            hides_paths: AtomicBool::new(false),
            seal_bell: Bell::default(),
            forward_bell: Bell::default(),
        });
        let (sealing, forwarding) = (shared.clone(), shared.clone());
        let threads = vec![
            thread::spawn(move || {
                while sealing.seal_bell.wait() && sealing.seal_bell.pause(GATHERING) {
                    sealing.seal();
                }
            }),
            thread::spawn(move || spool.forward(&intake, &forwarding.forward_bell)),
        ];
        Ok(Self { shared, threads: Mutex::new(threads) })
    }

    /// Reports one event that concerns no open vault.
    pub(crate) fn report(home: &Home, client: &Client, event: Event) -> Result<()> {
        let reporter = Self::start(home, client, client.session()?.grant, None)?;
        reporter.record(event);
        reporter.finish()
    }

    pub(crate) fn name_files_by(&self, names: FileNames) {
        self.shared.hides_paths.store(names != FileNames::Paths, Ordering::Relaxed);
    }

    /// Records an event, and returns once it is on disk.
    pub(crate) fn record_durably(&self, event: Event) -> Result<()> {
        self.record(event);
        self.flush()
    }

    /// Returns once every event so far is on disk.
    pub(crate) fn flush(&self) -> Result<()> {
        self.shared.seal();
        self.shared.unspooled.lock().clone().map_or(Ok(()), Err)
    }

    /// Returns once the audit service has stored every event so far.
    pub(crate) fn deliver(&self) -> Result<()> {
        let Shared { profile, spool, grant, .. } = &*self.shared;
        self.flush()?;
        spool.clone().drain(&profile.intake().as_user(grant))?;
        self.admit()
    }

    /// Returns once all events are in the spool and delivery has been tried.
    pub(crate) fn finish(&self) -> Result<()> {
        self.shared.seal_bell.stop();
        self.shared.seal();
        self.shared.forward_bell.stop();
        for thread in self.threads.lock().drain(..) {
            thread.join().map_err(|_| FailureKind::Failed.because("a thread that reports events failed"))?;
        }
        self.shared.unspooled.lock().clone().map_or(Ok(()), Err)
    }
}

impl Drop for Reporter {
    /// If it was never finished, as when a prepared step is dropped, its events are kept and its threads end.
    fn drop(&mut self) {
        if !self.threads.get_mut().is_empty() {
            self.shared.seal_bell.stop();
            self.shared.seal();
            self.shared.forward_bell.stop();
        }
    }
}

impl Recorder for Reporter {
    fn admit(&self) -> Result<()> {
        let shared = &self.shared;
        let over_limit = shared.spool.estimate() >= u64::from(shared.profile.audit_backlog_kib.get()) << 10;
        let rejected = |reason| {
            FailureKind::Denied.because(format!(
                "the audit service refuses this mount's records, so new actions are refused: {reason}"
            ))
        };
        let refusal = shared.unspooled.lock().clone().or_else(|| shared.spool.refusal.get().map(rejected)).or_else(|| {
            over_limit.then(|| {
                Reason::AuditBacklogFull.because(
                    "the audit service is not taking records, and too many are waiting; new actions are refused until it does",
                )
            })
        });
        if !shared.refusing.swap(refusal.is_some(), Ordering::Relaxed)
            && let Some(failure) = &refusal
        {
            warn_of(Err(failure.clone()));
        }
        refusal.map_or(Ok(()), Err)
    }

    fn record(&self, event: Event) {
        let shared = &self.shared;
        let mut event = event.by(&shared.profile.account);
        (event.vault, event.object) = shared.vault.clone().unzip();
        if let Some(held) = &shared.delegation {
            event = event.under(held.id, &held.name).in_vault(held.vault);
        }
        if shared.hides_paths.load(Ordering::Relaxed) {
            hide_paths(&mut event);
        }
        let mut gathered = shared.gathered.lock();
        gathered.push(event);
        let count = gathered.len();
        drop(gathered);
        match count {
            1 => shared.seal_bell.ring(),
            MAX_GATHERED.. => shared.seal(),
            _ => {}
        }
    }
}

fn hide_paths(event: &mut Event) {
    event.details.remove("to");
    // The cause of a failure may quote the path.
    if event.path.take().is_some() {
        event.details.remove("reason");
    }
}

impl Shared {
    /// After a failure the events stay in memory, new actions are refused, and it is tried again.
    fn seal(&self) {
        let mut stream = self.stream.lock();
        let outcome = self
            .seal_into_spool(&mut stream)
            .context(|| "audit events cannot be kept, so new actions are refused");
        if outcome.is_err() {
            self.seal_bell.ring();
        }
        *self.unspooled.lock() = outcome.err();
        self.forward_bell.ring();
    }

    fn seal_into_spool(&self, stream: &mut Stream) -> Result<()> {
        let events = std::mem::take(&mut *self.gathered.lock());
        let sender = Sender {
            site: &self.profile.site,
            signer: &self.identity.signing,
            grant: Some(&self.grant),
            stream: self.spool.stream,
        };
        match sender.seal(stream.next_event, &events) {
            Ok(batches) => stream.unstored.extend(batches),
            Err(failure) => {
                self.gathered.lock().splice(..0, events);
                return Err(failure);
            }
        }
        stream.next_event += events.len() as u64;
        while let Some(batch) = stream.unstored.front() {
            self.spool.add(stream.next_batch, batch)?;
            stream.next_batch += 1;
            stream.unstored.pop_front();
        }
        Ok(())
    }
}
