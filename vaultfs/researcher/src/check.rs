//! Verifying a vault, and giving up what is damaged.

use strongroom_access::{FILE_INTEGRITY, Recorder};
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::dialogue::{Progress, Unit};
use strongroom_common::{Context, FailureKind, Result, SnapshotName, VaultRef};
use strongroom_engine::{Damage, Diagnosis, Loss, Lost};

use crate::Researcher;
use crate::open_vault::{OpenVault, Purpose};
use crate::researcher::Unlocked;

const CHECK: Action = Action::named("client.check");
const DISCARD: Action = Action::named("client.discard");
const GIVE_UP: Action = Action::named("file.discard");
/// A vault that is wholly lost must not flood the audit log.
const MAX_RECORDED: usize = 1000;

/// What a check has found.
pub struct CheckReport {
    /// All that is wrong.
    pub findings: Vec<Damage>,
    /// The number of the commit that was checked.
    pub sequence: u64,
    /// How many bytes of packs there were to verify.
    pub bytes: u64,
    /// If the check came to its end.
    diagnosis: Result<Diagnosis>,
}

/// What [`Researcher::discard_damaged`] has done.
pub struct Repair {
    /// What was given up, which may be nothing. It is `None` if nothing was damaged.
    pub given_up: Option<Vec<Loss>>,
    /// A check of the vault as it is now.
    pub afterwards: Result<CheckReport>,
}

impl CheckReport {
    /// Fails unless the check came to its end and found nothing.
    pub fn verdict(&self) -> Result<()> {
        self.diagnosis.as_ref().map_err(Clone::clone)?;
        let way_out =
            "the operator can restore their packs from a backup, or --discard-damaged gives them up for good";
        Err(FailureKind::Integrity.because(match self.findings.iter().filter(|damage| damage.path.is_some()).count() {
            _ if self.findings.is_empty() => return Ok(()),
            paths if self.findings.iter().any(|damage| damage.hides_snapshots) => {
                format!("damaged paths: {paths}, and any snapshots; {way_out}")
            }
            0 => "the store is damaged, but every file can still be read; tell the operator, and replace what is damaged with --discard-damaged".to_owned(),
            paths => format!("damaged paths: {paths}; {way_out}"),
        }))
    }
}

impl Researcher {
    /// Reads and verifies all that is committed, snapshots too, and records what it finds. The vault may be mounted.
    pub fn check(&self, vault: &VaultRef) -> Result<CheckReport> {
        self.check_with(&self.unlock()?, vault)
    }

    /// Removes every damaged file for good, and replaces damaged second copies.
    ///
    /// Nothing is given up unless `consent`, which is shown what would be, succeeds.
    pub fn discard_damaged(
        &self,
        vault: &VaultRef,
        consent: &dyn Fn(&[Loss]) -> Result<()>,
    ) -> Result<Repair> {
        let keys = self.unlock()?;
        // First, so that nobody changes the vault between the check and the repair.
        let writer = OpenVault::open(self, &keys, vault, Purpose::Write, false, &Event::now(DISCARD))
            .context(|| "cannot discard what is damaged")?;
        let mut given_up = None;
        let outcome = self.check_with(&keys, vault).and_then(|report| {
            let diagnosis = report.diagnosis.as_ref().map_err(Clone::clone)?;
            if !report.findings.is_empty() {
                let consent = |losses: &[Loss]| consent(losses).and_then(|()| record(&writer, losses));
                given_up = Some(writer.vault.discard_damaged(diagnosis, &consent)?);
            }
            Ok(report)
        });
        let before = writer.close_after(Event::now(DISCARD).with("stage", "end"), outcome);
        let afterwards = match given_up {
            Some(_) => before.and_then(|_| self.check_with(&keys, vault)),
            None => Ok(before?),
        };
        Ok(Repair { given_up, afterwards })
    }

    fn check_with(&self, keys: &Unlocked, vault: &VaultRef) -> Result<CheckReport> {
        let opened = OpenVault::open(self, keys, vault, Purpose::Check, false, &Event::now(CHECK))?;
        let (mut findings, mut bytes) = (Vec::new(), 0);
        let looked = opened.vault.check(&mut |damage| findings.push(damage), &mut |done, total| {
            bytes = total;
            let progress = Progress { task: "Checking", done, total: Some(total), unit: Unit::Bytes };
            opened.halt_if_failed(self.dialogue.progress(progress));
        });
        for Damage { path, snapshot, cause, .. } in findings.iter().take(MAX_RECORDED) {
            opened.reporter.record(located(Event::now(FILE_INTEGRITY).ended_by(cause), path, snapshot));
        }
        let sequence = opened.vault.head().sequence;
        let report = CheckReport { findings, diagnosis: looked.map_err(Into::into), sequence, bytes };
        // A reader has nothing to save, so this only gives the verdict back.
        let _ = opened.close_after(Event::now(CHECK).with("sequence", sequence), report.verdict());
        Ok(report)
    }
}

/// On disk before the repair, so that no crash leaves it done but unrecorded.
fn record(writer: &OpenVault, losses: &[Loss]) -> Result<()> {
    for Loss { path, snapshot, lost } in losses.iter().take(MAX_RECORDED) {
        let (kind, count) = classify_loss(*lost);
        let event = Event::now(GIVE_UP).with("given-up", kind);
        let event = count.iter().fold(event, |event, count| event.with("count", count));
        writer.reporter.record(located(event, path, snapshot));
    }
    writer.reporter.record_durably(Event::now(DISCARD).with("stage", "start").with("losses", losses.len()))
}

fn located(event: Event, path: &Option<Vec<u8>>, snapshot: &Option<SnapshotName>) -> Event {
    let event = path.iter().fold(event, |event, path| event.at_path(path));
    snapshot.iter().fold(event, |event, name| event.with("snapshot", name))
}

/// What programs and the audit log call a loss, and how many things it counts.
pub fn classify_loss(lost: Lost) -> (&'static str, Option<u64>) {
    match lost {
        Lost::File => ("file", None),
        Lost::Directory => ("directory", None),
        Lost::Entries(count) => ("entries", Some(count)),
        Lost::ExtendedAttributes => ("xattrs", None),
        Lost::Name => ("name", None),
        Lost::Records => ("records", None),
    }
}

/// What people are told of a loss.
pub fn describe_loss(lost: Lost) -> String {
    match lost {
        Lost::File => "a file".to_owned(),
        Lost::Directory => "a folder's attributes, and any entries that left no trace".to_owned(),
        Lost::Entries(count) => format!("{count} of a folder's entries, which left no trace"),
        Lost::ExtendedAttributes => "any extended attributes".to_owned(),
        Lost::Name => "the earlier name and place".to_owned(),
        Lost::Records => "any snapshots and schedule whose records were lost".to_owned(),
    }
}
