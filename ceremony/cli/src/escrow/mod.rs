//! `strongroom-ceremony escrow`.

mod enrol;
mod handover;
mod progress;
mod recovery;

use std::sync::Arc;

use strongroom_ceremony::{EscrowUser, ShareTask};
use strongroom_commands::{ListOptions, locate_home};
use strongroom_common::{AccountName, Dialogue, RandomId, Result};
use strongroom_keys::PublicIdentity;
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::say;

use crate::consent::{Consent, Vouching};
use crate::passphrase::{NewPassphrase, say_changed};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    who: Who,
}

#[derive(clap::Args)]
pub(crate) struct Who {
    /// Which escrow user you are, if several use this computer
    #[arg(long = "as", value_name = "NAME", global = true, id = "officer")]
    pub(crate) name: Option<AccountName>,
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
    /// Change the passphrase of your keys, if they are in a file
    Passphrase(NewPassphrase),
}

impl Arguments {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        let Self { command, who } = self;
        let user = || who.open(passphrase.dialogue());
        let work = |task, consent| handover::run(&who, passphrase, task, consent);
        match command {
            Command::Init(init) => init.run(passphrase),
            Command::List { options, json } => options.print_from(json, |query| user()?.list_escrows(&query)),
            Command::Release { order, vouching } => recovery::release(&user()?, order.as_deref(), &vouching),
            Command::Finish { order, consent } => recovery::finish(&user()?, order.as_deref(), &consent),
            Command::Pass(consent) => work(ShareTask::Pass, Some(consent)),
            Command::Deal(consent) => work(ShareTask::Deal, Some(consent)),
            Command::Accept => work(ShareTask::Accept, None),
            Command::Drill => work(ShareTask::Drill, None),
            Command::Passphrase(new) => {
                let (home, dialogue) = (locate_home()?, new.dialogue(passphrase));
                say_changed(&EscrowUser::change_passphrase(&home, who.name.as_ref(), new.strength, dialogue)?)
            }
            Command::Words => say(user()?.identity().words()),
        }
    }
}

impl Who {
    fn open(&self, dialogue: Arc<dyn Dialogue>) -> Result<EscrowUser> {
        EscrowUser::open(&locate_home()?, self.name.as_ref(), dialogue)
    }
}

fn words_to_check(member: &AccountName, keys: &PublicIdentity) -> String {
    format!("Check with {member} that these are their words: {}", keys.words())
}

/// Words show whose a key is, and not that they should get anything. An order that the auditors have cannot stay hidden.
fn record_to_check(order: RandomId) -> String {
    format!("Check with an auditor that order {order} says the same in the audit log.")
}
