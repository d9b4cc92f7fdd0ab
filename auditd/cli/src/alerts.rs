//! `strongroom-audit alerts` and `acknowledge`.

use strongroom_audit_protocol::Alert;
use strongroom_audit_protocol::auditor::{Acknowledge, ListAlerts};
use strongroom_common::Result;
use strongroom_terminal::process::{note, say, say_json};

use crate::account::Auditor;

#[derive(clap::Args)]
pub(crate) struct List {
    /// Acknowledged ones too
    #[arg(long)]
    all: bool,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

impl List {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        auditor.watching(|| {
            let alerts = auditor.read(|session| ListAlerts { session, all: self.all })?;
            if self.json {
                return alerts.iter().try_for_each(say_json);
            }
            if alerts.is_empty() {
                note("Nothing needs attention.");
            }
            alerts.iter().try_for_each(|Alert { id, time, kind, severity, message, acknowledged, .. }| {
                let seen = acknowledged
                    .as_ref()
                    .map_or_else(String::new, |seen| format!(" (acknowledged by {})", seen.by));
                say(format_args!("{id:>6} {time} {:<8} {kind:<18} {message}{seen}", severity.as_str()))
            })
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Settle {
    /// Their numbers, from `alerts`
    #[arg(required = true)]
    alerts: Vec<u64>,
    /// What you found; it goes on the record
    #[arg(long, default_value = "")]
    note: String,
}

impl Settle {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        auditor.change(|session| Acknowledge {
            session,
            alerts: self.alerts.clone(),
            note: self.note.clone(),
        })?;
        say("Acknowledged.")
    }
}
