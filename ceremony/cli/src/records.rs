//! `status`, `transcript` and `verify`: where ceremonies stand, and what was done in them.

use std::path::PathBuf;

use strongroom_ceremony::{Observer, read_transcript};
use strongroom_commands::escrow::{print_status, put_transcript};
use strongroom_common::{Context, Result};
use strongroom_escrow::{Transcript, wording};
use strongroom_keys::{PublicKey, SiteBundle};
use strongroom_local::files;
use strongroom_local::versioned::Format;
use strongroom_terminal::passphrase::Credentials;
use strongroom_terminal::process::say;

use crate::consent::show;
use crate::escrow::Who;

const MAX_TRANSCRIPT_BYTES: usize = 4 << 20;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show where every ceremony stands and whom it waits for, as an escrow user or a super-admin
    Status {
        /// Print it as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        who: Who,
    },
    /// Print the signed transcript of an order's ceremony
    Transcript {
        /// The order's id, or its start
        order: String,
        /// Write it to this new file
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        #[command(flatten)]
        who: Who,
    },
    /// Check a transcript's signatures; this needs no account and no network
    Verify(Box<Verify>),
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// The transcript
    file: PathBuf,
    /// The site's certificates
    #[arg(long, value_name = "FILE")]
    site: PathBuf,
    /// The issuer's public key
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
}

impl Command {
    pub(crate) fn run(self, credentials: &Credentials) -> Result<()> {
        let observer = |who: Who| {
            Observer::open(strongroom_commands::locate_home()?, who.name.as_ref(), credentials.dialogue())
        };
        match self {
            Self::Status { json, who } => print_status(&observer(who)?.status()?, json),
            Self::Transcript { order, out, who } => {
                let observer = observer(who)?;
                let transcript = observer.transcript(observer.find_order(&order)?)?;
                put_transcript(transcript.envelope(), transcript.site(), out.as_deref())
            }
            Self::Verify(verify) => verify.run(),
        }
    }
}

impl Verify {
    fn run(&self) -> Result<()> {
        let site = SiteBundle::load(&self.site)?.verify(&self.issuer)?;
        let read = read_transcript(&files::read(&self.file, MAX_TRANSCRIPT_BYTES)?, &site);
        let Transcript { order, signed, stage, .. } =
            read.context(|| format!("cannot trust {}", self.file.display()))?;
        say(format_args!(
            "It is the main service's transcript of order {}, which was then {stage}.",
            order.id
        ))?;
        // From the order itself, since the text above it is the service's.
        show(
            if signed.is_some() {
                "The site key has signed this:"
            } else {
                "The site key's signature of this is not in it:"
            },
            &wording::order(&order),
        )
    }
}
