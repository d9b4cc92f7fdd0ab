//! `strongroom colleague`.

use serde_json::json;
use strongroom_common::{AccountName, Result};
use strongroom_researcher::{PinnedColleague, Researcher};
use strongroom_terminal::process::{say, say_json};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the keys that you have pinned
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Pin a colleague's key before you first share with them, or check it
    Pin {
        /// Their account
        name: AccountName,
        /// The words that they read to you from `strongroom status`
        #[arg(long)]
        words: Option<String>,
    },
    /// Drop a pin that proved wrong; the next key that is offered is pinned
    Forget {
        /// Their account
        name: AccountName,
    },
}

impl Command {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        match self {
            Self::List { json } => {
                researcher.colleagues()?.iter().try_for_each(|colleague| show(colleague, json))
            }
            Self::Pin { name, words } => {
                let identity = researcher.pin_colleague(&name, words.as_deref())?;
                say(format_args!("{name}: {}", identity.words()))
            }
            Self::Forget { name } => {
                researcher.forget_colleague(&name)?;
                say(format_args!("Dropped the pin of {name}."))
            }
        }
    }
}

fn show(PinnedColleague { account, identity, pinned }: &PinnedColleague, json: bool) -> Result<()> {
    match json {
        true => say_json(&json!({ "account": account, "words": identity.words(), "pinned": pinned })),
        false => say(format_args!("{account:<20} {}", identity.words())),
    }
}
