//! `strongroom delegate` and `strongroom delegation`.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{DelegateName, RandomId, Result, VaultRef, parse_span};
use strongroom_keys::Recipient;
use strongroom_local::files;
use strongroom_local::versioned::Format;
use strongroom_researcher::{DelegationProposal, DelegationRequest, Researcher, Revoked};
use strongroom_terminal::process::say;

#[derive(clap::Args)]
pub(crate) struct Delegate {
    /// One of yours, a group or a shared copy
    vault: VaultRef,
    /// What `strongroom delegation key` prints on the other machine
    #[arg(long, value_name = "PUBLIC_KEY")]
    to: Recipient,
    /// How long it lasts from now, such as 8h; at most 30d
    #[arg(long = "for", value_name = "TIME", value_parser = parse_span)]
    span: Duration,
    /// Let it change the vault too
    #[arg(long)]
    write: bool,
    /// What the audit log and `delegation list` call it; otherwise the start of its key
    #[arg(long)]
    name: Option<DelegateName>,
    /// A new file, to be copied to the other machine
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// On the receiving machine, print its public key, which is made if there is none; it needs no account
    Key,
    /// List the delegations that you have given, and those in groups that you own
    List {
        #[command(flatten)]
        options: ListOptions,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// End a delegation at once, and give its vault a new key for all that is written from now on
    Revoke {
        /// From `delegation list`
        id: RandomId,
    },
}

impl Delegate {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let Self { vault, to: receiver, span, write, name, out } = self;
        files::check_free(&out)?;
        let prepared =
            researcher.prepare_delegation(&vault, DelegationRequest { receiver, name, write, span })?;
        let DelegationProposal { vault, terms } = prepared.proposal().clone();
        let (id, file) = prepared.approve()?;
        file.create(&out)?;
        let (access, out) = (if write { "read and change" } else { "read" }, out.display());
        say(format_args!("{} may {access} {vault} in your name until {}.", terms.name, terms.expires))?;
        say(format_args!(
            "Copy {out} there, and run `strongroom run {vault} DIR --delegation FILE -- COMMAND`."
        ))?;
        say(format_args!("`strongroom delegation revoke {id}` ends it sooner."))
    }
}

impl Command {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        match self {
            Self::Key => say(researcher.receiving_key()?),
            Self::List { options, json } => {
                options.print_from(json, |query| researcher.list(Listed::Delegations, &query))
            }
            Self::Revoke { id } => match researcher.revoke_delegation(id)? {
                Revoked { vault, awaits: None } => say(format_args!(
                    "Revoked it. Its key opens nothing that is written to {vault} from now on."
                )),
                Revoked { vault, awaits: Some(owner) } => {
                    say(format_args!("Revoked it. {vault} gets a new key as soon as {owner} has it open."))
                }
            },
        }
    }
}
