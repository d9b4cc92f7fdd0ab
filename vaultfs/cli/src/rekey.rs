//! `strongroom vault rekey`.

use strongroom_common::{Result, VaultRef, size};
use strongroom_researcher::Researcher;
use strongroom_terminal::process::say;

use crate::terminal::Terminal;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A vault that you may write; it can stay mounted
    vault: VaultRef,
    /// Go on though there are snapshots, which stay under the older keys
    #[arg(long)]
    keep_snapshots: bool,
}

impl Arguments {
    pub(crate) fn run(self, researcher: &Researcher, terminal: &Terminal) -> Result<()> {
        let left = researcher.rekey(&self.vault, self.keep_snapshots)?;
        terminal.clear_progress();
        match left {
            0 => say(format_args!(
                "Everything in {} is under its newest key. Earlier backups are not.",
                self.vault
            )),
            left => say(format_args!(
                "Done, but for {} that snapshots or readers keep under older keys.",
                size::show(left)
            )),
        }
    }
}
