//! `strongroom declassify`.

use std::path::PathBuf;

use strongroom_common::{Remark, Result, VaultRef};
use strongroom_researcher::Researcher;
use strongroom_terminal::process::say;

#[derive(clap::Args)]
pub(crate) struct Declassify {
    /// A vault that you can open, tagged with a project that you manage
    vault: VaultRef,
    /// A file or a folder, from the top of the vault
    path: PathBuf,
    /// Where to put the copy, which must not exist; it is not encrypted unless that is in another vault
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Why it may leave the project; the main service sees this and the audit log keeps it
    #[arg(long)]
    reason: Remark,
}

impl Declassify {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let Self { vault, path, destination, reason } = self;
        let count = researcher.prepare_declassification(&vault, &path, &destination)?.approve(reason)?;
        say(format_args!("Declassified to {}. Files copied and recorded: {count}.", destination.display()))
    }
}
