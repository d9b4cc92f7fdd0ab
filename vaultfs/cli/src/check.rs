//! `strongroom vault check`.

use indicatif::{ProgressBar, ProgressStyle};
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Home;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{say, say_json};
use strongroom_common::{FailureKind, Result, VaultRef, text};
use strongroom_engine::Damage;
use strongroom_fuse::Recorder;

use crate::opened::{Opened, Purpose};

const CHECK: Action = Action::named("client.check");
const INTEGRITY: Action = Action::named("file.integrity");
/// A vault that is wholly lost must not flood the audit log.
const MAX_RECORDED: usize = 1000;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Read and verify all that is committed, snapshots too; exit with 4 if anything is damaged
    Check {
        /// The vault; `home` is your own. It may be mounted.
        vault: VaultRef,
        /// Print each finding as one line of JSON
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub(crate) fn run(self, home: &Home, passphrase: &PassphraseSource) -> Result<()> {
        let Self::Check { vault, json } = self;
        let identity = home.unlock(passphrase, &home.profile()?.account)?;
        let opened = Opened::open(home, identity, &vault, Purpose::Check, false, &Event::now(CHECK))?;

        let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left");
        let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let mut findings = Vec::new();
        let looked = opened.vault.check(&mut |damage| findings.push(damage), &mut |done, total| {
            bar.update(|state| {
                state.set_len(total);
                state.set_pos(done);
            });
        });
        bar.finish_and_clear();

        findings.iter().take(MAX_RECORDED).for_each(|damage| opened.reporter.record(event(damage)));
        let paths = findings.iter().filter(|damage| damage.path.is_some()).count();
        let verdict = looked.map_err(Into::into).and_then(|()| match paths {
            _ if findings.is_empty() => Ok(()),
            0 => Err(FailureKind::Integrity
                .because("the store is damaged, but every file can still be read; tell the operator")),
            _ => Err(FailureKind::Integrity.because(format!(
                "damaged paths: {paths}; the operator can restore their packs from a backup"
            ))),
        });
        let (sequence, bytes) = (opened.vault.head().sequence, bar.length().unwrap_or(0));
        let verdict = opened.close_after(Event::now(CHECK).with("sequence", sequence), verdict);

        findings.iter().try_for_each(|damage| show(damage, json))?;
        if verdict.is_ok() && !json {
            say(format_args!(
                "{vault} is intact as of commit {sequence}: {} of packs verified.",
                indicatif::HumanBytes(bytes)
            ))?;
        }
        verdict
    }
}

fn event(Damage { path, snapshot, cause }: &Damage) -> Event {
    let event = path.iter().fold(Event::now(INTEGRITY).ended_by(cause), |event, path| event.at_path(path));
    snapshot.iter().fold(event, |event, name| event.with("snapshot", name))
}

fn show(Damage { path, snapshot, cause }: &Damage, json: bool) -> Result<()> {
    let path = path.as_deref().map(text::from_name_bytes);
    match (path, snapshot) {
        (path, _) if json => {
            say_json(&serde_json::json!({ "path": path, "snapshot": snapshot, "cause": cause.to_string() }))
        }
        (Some(path), Some(snapshot)) => say(format_args!("Damaged in snapshot {snapshot}: {path}")),
        (Some(path), None) => say(format_args!("Damaged: {path}")),
        (None, _) => say(format_args!("In the store: {cause}")),
    }
}
