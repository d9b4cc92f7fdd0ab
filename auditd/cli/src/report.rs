//! `strongroom-audit report`.

use strongroom_audit_protocol::auditor::MakeReport;
use strongroom_audit_protocol::report::{Activity, Period};
use strongroom_common::Result;
use strongroom_terminal::process::{say, say_json};

use crate::account::Auditor;
use crate::query::readable;

#[derive(clap::Args)]
pub(crate) struct Report {
    #[command(flatten)]
    period: Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Report {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        auditor.watching(|| {
            let report = auditor.read(|session| MakeReport { session, period: self.period })?;
            if self.json {
                return say_json(&report);
            }
            let (users, teams) =
                (Activity::lines("User", &report.users), Activity::lines("Team", &report.teams));
            [report.summary.lines(), users, teams].iter().flatten().try_for_each(say)?;
            for (title, listed) in [
                ("Role changes", &report.role_changes),
                ("Escrow and recovery", &report.escrow),
                ("Violations and integrity failures", &report.violations),
                ("Alerts", &report.alerts),
            ] {
                let count =
                    format!("{}{}", if listed.more { "the newest " } else { "" }, listed.records.len());
                say("").and_then(|()| say(format_args!("{title}: {count}")))?;
                listed.records.iter().try_for_each(|record| say(readable(record)))?;
            }
            Ok(())
        })
    }
}
