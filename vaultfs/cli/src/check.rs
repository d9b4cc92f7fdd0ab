//! `strongroom vault check`.

use indicatif::HumanBytes;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Credentials, Home};
use strongroom_common::process::{say, say_json};
use strongroom_common::{Context, FailureKind, Result, SnapshotName, VaultRef, question, text};
use strongroom_engine::{Damage, Diagnosis, Loss, Lost};
use strongroom_fuse::{FILE_INTEGRITY, Recorder};

use crate::opened::{Opened, Purpose, User};
use crate::output::progress_bar;

const CHECK: Action = Action::named("client.check");
const DISCARD: Action = Action::named("client.discard");
const GIVE_UP: Action = Action::named("file.discard");
/// A vault that is wholly lost must not flood the audit log.
const MAX_RECORDED: usize = 1000;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The vault; `home` is your own. It may be mounted.
    vault: VaultRef,
    /// Print each finding as one line of JSON
    #[arg(long)]
    json: bool,
    /// Remove every damaged file for good, from snapshots too, and replace damaged second
    /// copies. Unmount first, and ask for a backup of the packs before you do this.
    #[arg(long)]
    discard_damaged: bool,
    /// Give up what --discard-damaged lists without asking first
    #[arg(long, requires = "discard_damaged")]
    yes: bool,
}

impl Arguments {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let Self { vault, json, discard_damaged, yes } = self;
        let check = Check { user: User::log_in(home, credentials)?, vault, json };
        if discard_damaged { check.discard_damaged(yes) } else { check.show(&check.look()?) }
    }
}

struct Check {
    user: User,
    vault: VaultRef,
    json: bool,
}

struct Report {
    findings: Vec<Damage>,
    /// If the check came to its end.
    diagnosis: Result<Diagnosis>,
    sequence: u64,
    bytes: u64,
}

impl Report {
    fn verdict(&self) -> Result<()> {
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

impl Check {
    fn open(&self, purpose: Purpose, attempt: Action) -> Result<Opened> {
        Opened::open(&self.user, &self.vault, purpose, false, &Event::now(attempt))
    }

    /// Verifies the vault, and records what it finds.
    fn look(&self) -> Result<Report> {
        let opened = self.open(Purpose::Check, CHECK)?;
        let bar = progress_bar("Checking");
        let mut findings = Vec::new();
        let looked = opened.vault.check(&mut |damage| findings.push(damage), &mut |done, total| {
            bar.update(|state| {
                state.set_len(total);
                state.set_pos(done);
            });
        });
        bar.finish_and_clear();

        for Damage { path, snapshot, cause, .. } in findings.iter().take(MAX_RECORDED) {
            opened.reporter.record(located(Event::now(FILE_INTEGRITY).ended_by(cause), path, snapshot));
        }
        let (sequence, bytes) = (opened.vault.head().sequence, bar.length().unwrap_or(0));
        let report = Report { findings, diagnosis: looked.map_err(Into::into), sequence, bytes };
        // A reader has nothing to save, so this only gives the verdict back.
        let _ = opened.close_after(Event::now(CHECK).with("sequence", sequence), report.verdict());
        Ok(report)
    }

    fn show(&self, report: &Report) -> Result<()> {
        report.findings.iter().try_for_each(|damage| self.show_damage(damage))?;
        report.verdict()?;
        let (vault, sequence, bytes) = (&self.vault, report.sequence, HumanBytes(report.bytes));
        match self.json {
            true => Ok(()),
            false => {
                say(format_args!("{vault} is intact as of commit {sequence}: {bytes} of packs verified."))
            }
        }
    }

    fn discard_damaged(&self, confirmed: bool) -> Result<()> {
        // First, so that nobody changes the vault between the check and the repair.
        let writer = self.open(Purpose::Write, DISCARD).context(|| "cannot discard what is damaged")?;
        let consent = |losses: &[Loss]| {
            losses.iter().try_for_each(|loss| self.show_loss(loss))?;
            if !confirmed && !losses.is_empty() {
                let asked =
                    format!("Losses: {}. This cannot be undone. Type yes to give them up:", losses.len());
                question::confirm(&asked, "nothing was given up")?;
            }
            record(&writer, losses)
        };
        let outcome = self.look().and_then(|report| {
            let diagnosis = report.diagnosis.as_ref().map_err(Clone::clone)?;
            if !report.findings.is_empty() {
                match writer.vault.discard_damaged(diagnosis, &consent)?.len() {
                    _ if self.json => {}
                    0 => say("Replaced what was damaged. Nothing was given up.")?,
                    _ => say("Gave up what is listed above.")?,
                }
            }
            Ok(report)
        });
        let report = writer.close_after(Event::now(DISCARD).with("stage", "end"), outcome)?;
        self.show(&if report.findings.is_empty() { report } else { self.look()? })
    }

    fn show_damage(&self, Damage { path, snapshot, cause, .. }: &Damage) -> Result<()> {
        match path.as_deref().map(text::from_name_bytes) {
            path if self.json => say_json(
                &serde_json::json!({ "path": path, "snapshot": snapshot, "cause": cause.to_string() }),
            ),
            Some(path) => say(format_args!("Damaged{}: {path}", within(snapshot))),
            None => say(format_args!("In the store: {cause}")),
        }
    }

    fn show_loss(&self, Loss { path, snapshot, lost }: &Loss) -> Result<()> {
        let (what, within) = (describe(*lost), within(snapshot));
        match path.as_deref().map(text::from_name_bytes) {
            path if self.json => {
                let (kind, count) = classify(*lost);
                say_json(
                    &serde_json::json!({ "path": path, "snapshot": snapshot, "to_give_up": kind, "count": count }),
                )
            }
            Some(path) => say(format_args!("Will give up {what}{within}: {path}")),
            None if *lost == Lost::Records => say(format_args!("Will give up {what}.")),
            None => say(format_args!("Will give up {what}{within}, whose name was lost too.")),
        }
    }
}

/// On disk before the repair, so that no crash leaves it done but unrecorded.
fn record(writer: &Opened, losses: &[Loss]) -> Result<()> {
    for Loss { path, snapshot, lost } in losses.iter().take(MAX_RECORDED) {
        let (kind, count) = classify(*lost);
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

fn within(snapshot: &Option<SnapshotName>) -> String {
    snapshot.as_ref().map_or_else(String::new, |name| format!(" in snapshot {name}"))
}

/// For programs, and for the audit log.
fn classify(lost: Lost) -> (&'static str, Option<u64>) {
    match lost {
        Lost::File => ("file", None),
        Lost::Directory => ("directory", None),
        Lost::Entries(count) => ("entries", Some(count)),
        Lost::ExtendedAttributes => ("xattrs", None),
        Lost::Name => ("name", None),
        Lost::Records => ("records", None),
    }
}

fn describe(lost: Lost) -> String {
    match lost {
        Lost::File => "a file".to_owned(),
        Lost::Directory => "a folder's attributes, and any entries that left no trace".to_owned(),
        Lost::Entries(count) => format!("{count} of a folder's entries, which left no trace"),
        Lost::ExtendedAttributes => "any extended attributes".to_owned(),
        Lost::Name => "the earlier name and place".to_owned(),
        Lost::Records => "any snapshots and schedule whose records were lost".to_owned(),
    }
}
