//! `strongroom vault check`.

use indicatif::HumanBytes;
use strongroom_common::{Result, SnapshotName, VaultRef, text};
use strongroom_engine::{Damage, Loss, Lost};
use strongroom_researcher::{CheckReport, Repair, Researcher, classify_loss, describe_loss};
use strongroom_terminal::process::{say, say_json};
use strongroom_terminal::question;

use crate::terminal::Terminal;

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
    pub(crate) fn run(self, researcher: &Researcher, terminal: &Terminal) -> Result<()> {
        if !self.discard_damaged {
            let report = researcher.check(&self.vault)?;
            terminal.clear_progress();
            return self.show(&report);
        }
        let Repair { given_up, afterwards } = researcher.discard_damaged(&self.vault, &|losses| {
            terminal.clear_progress();
            self.consent_to(losses)
        })?;
        terminal.clear_progress();
        match given_up.filter(|_| !self.json) {
            None => {}
            Some(losses) if losses.is_empty() => say("Replaced what was damaged. Nothing was given up.")?,
            Some(_) => say("Gave up what is listed above.")?,
        }
        self.show(&afterwards?)
    }

    fn consent_to(&self, losses: &[Loss]) -> Result<()> {
        losses.iter().try_for_each(|loss| self.show_loss(loss))?;
        if self.yes || losses.is_empty() {
            return Ok(());
        }
        let asked = format!("Losses: {}. This cannot be undone. Type yes to give them up:", losses.len());
        question::confirm(&asked, "nothing was given up")
    }

    fn show(&self, report: &CheckReport) -> Result<()> {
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
        let (what, within) = (describe_loss(*lost), within(snapshot));
        match path.as_deref().map(text::from_name_bytes) {
            path if self.json => {
                let (kind, count) = classify_loss(*lost);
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

fn within(snapshot: &Option<SnapshotName>) -> String {
    snapshot.as_ref().map_or_else(String::new, |name| format!(" in snapshot {name}"))
}
