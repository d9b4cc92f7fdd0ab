//! `strongroom-ceremony escrow`.

mod connection;
mod enrol;
mod handover;
mod recovery;
mod sitting;

use strongroom_api::routes;
use strongroom_client::ListOptions;
use strongroom_common::Result;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;

pub(crate) use self::connection::{Connection, Who};
use self::sitting::Sitting;
use crate::consent::{Consent, Vouching};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    who: Who,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Become an escrow user, or set up another computer for a token that is one already
    Init(Box<enrol::Init>),
    /// List who is escrowed, and in what state
    List {
        #[command(flatten)]
        options: ListOptions,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Recovery: release your share to the order's designated user
    Release {
        /// The order's id or its start, if several are under way
        order: Option<String>,
        #[command(flatten)]
        vouching: Vouching,
    },
    /// Recovery: as the designated user, rebuild the key and seal it to its receiver
    Finish {
        /// The order's id or its start, if several are under way
        order: Option<String>,
        #[command(flatten)]
        consent: Consent,
    },
    /// After your group has changed: pass your shares to its dealer
    Pass(Consent),
    /// After your group has changed: as its dealer, split its keys afresh
    Deal(Consent),
    /// After your group has changed: prove your new shares, so that the old ones can go
    Accept,
    /// Prove that you can still open all your shares; nothing is rebuilt
    Drill,
    /// Show your twelve words, for a colleague to check
    Words,
}

impl Arguments {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        let connect = || Connection::open(&self.who, passphrase);
        let sit = || Sitting::open(connect()?);
        match self.command {
            Command::Init(init) => init.run(passphrase),
            Command::List { options, json } => {
                options.print_from(json, |query| connect()?.post(routes::ESCROWS, &query))
            }
            Command::Release { order, vouching } => sit()?.release(order.as_deref(), &vouching),
            Command::Finish { order, consent } => sit()?.finish(order.as_deref(), &consent),
            Command::Pass(consent) => sit()?.pass(&consent),
            Command::Deal(consent) => sit()?.deal(&consent),
            Command::Accept => sit()?.accept(),
            Command::Drill => sit()?.drill(),
            Command::Words => say(connect()?.keys.public_identity().words()),
        }
    }
}
