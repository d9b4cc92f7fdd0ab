//! `strongroom share`.

use std::path::{Path, PathBuf};

use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{AccountName, Result, VaultName};
use strongroom_researcher::{Researcher, ShareProposal};
use strongroom_terminal::process::say;

use crate::group::{self, Admission};
use crate::terminal::Terminal;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true))]
pub(crate) struct Share {
    /// A file or a folder in a mounted vault that you own
    #[arg(group = "what", requires = "with", conflicts_with = "ListOptions")]
    path: Option<PathBuf>,
    /// Who gets the copy
    #[arg(long, value_name = "USER", requires = "path")]
    with: Option<AccountName>,
    #[command(flatten)]
    admission: Admission,
    /// Instead, list the copies that you have given and got
    #[arg(long, group = "what", conflicts_with = "Admission")]
    list: bool,
    #[command(flatten)]
    options: ListOptions,
    /// With --list, print one JSON object a line
    #[arg(long, requires = "list")]
    json: bool,
    /// Instead, take a copy back, and free its space
    #[arg(long, value_name = "NAME", group = "what", conflicts_with_all = ["Admission", "ListOptions"])]
    withdraw: Option<VaultName>,
}

impl Share {
    pub(crate) fn run(self, researcher: &Researcher, terminal: &Terminal) -> Result<()> {
        match (&self.path, &self.with, &self.withdraw) {
            (Some(path), Some(recipient), _) => self.share(researcher, terminal, path, recipient),
            (_, _, Some(name)) => {
                researcher.withdraw_share(name)?;
                let account = researcher.home().profile()?.account;
                say(format_args!(
                    "Withdrew {account}/{name}. What its recipient has read or copied, they keep."
                ))
            }
            _ => self.options.print_from(self.json, |query| researcher.list(Listed::Shares, &query)),
        }
    }

    fn share(
        &self,
        researcher: &Researcher,
        terminal: &Terminal,
        path: &Path,
        recipient: &AccountName,
    ) -> Result<()> {
        let (until, words) = (self.admission.until()?, self.admission.words.as_deref());
        let share = researcher.prepare_share(path, recipient, until, words)?;
        let ShareProposal { name, source, path, files, rights, .. } = share.proposal().clone();
        terminal.let_signals_end_a_share()?;
        share.approve()?;
        terminal.clear_progress();
        say(format_args!(
            "Shared as {name}, which {recipient} can {}. Files copied from {} of {source}: {files}.",
            group::describe(rights),
            path.display()
        ))?;
        say(format_args!(
            "They open it with `strongroom mount {name} DIR`; `strongroom share --withdraw {name}` takes it back."
        ))
    }
}
