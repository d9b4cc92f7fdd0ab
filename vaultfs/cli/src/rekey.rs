//! `strongroom vault rekey`.

use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Credentials, Home};
use strongroom_common::process::say;
use strongroom_common::{FailureKind, Result, VaultRef, size};
use strongroom_engine::Vault;

use crate::opened::{Opened, Purpose, User};
use crate::output::progress_bar;

const REKEY: Action = Action::named("client.rekey");

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A vault that you may write; it can stay mounted
    vault: VaultRef,
    /// Go on though there are snapshots, which stay under the older keys
    #[arg(long)]
    keep_snapshots: bool,
}

impl Arguments {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let opened = Opened::open(
            &User::log_in(home, credentials)?,
            &self.vault,
            Purpose::WriteBeside,
            false,
            &Event::now(REKEY),
        )?;
        let outcome = self.rewrite(&opened.vault);
        let event = outcome.iter().fold(Event::now(REKEY), |event, left| event.with("left", left));
        match opened.close_after(event, outcome)? {
            0 => say(format_args!("Everything in {} is under its newest key. Earlier backups are not.", self.vault)),
            left if self.keep_snapshots => say(format_args!("Done, but for {} that snapshots or readers keep under older keys.", size::show(left))),
            left => Err(FailureKind::Conflict.because(format!(
                "{} is still under older keys, since a read-only mount or a check is using it; run this again when that has ended",
                size::show(left)
            ))),
        }
    }

    /// Returns how many bytes are still under older keys.
    fn rewrite(&self, vault: &Vault) -> Result<u64> {
        let (earlier, snapshots) = (vault.bytes_under_earlier_keys()?, vault.snapshots()?.len());
        if earlier > 0 && snapshots > 0 && !self.keep_snapshots {
            return Err(FailureKind::Conflict.because(format!(
                "a snapshot keeps its data under the keys of its time, and there are {snapshots}; delete them, or pass --keep-snapshots"
            )));
        }
        let bar = progress_bar("Rewriting");
        bar.set_length(earlier);
        let left = vault.rewrite_earlier_epochs(&|bytes| bar.inc(bytes));
        bar.finish_and_clear();
        Ok(left?)
    }
}
