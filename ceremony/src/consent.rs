//! Saying what is about to happen, and asking once.

use std::io::IsTerminal;

use strongroom_common::process::{note, say};
use strongroom_common::{AccountName, FailureKind, Result, question};
use strongroom_keys::{Purpose, Recovery};

#[derive(clap::Args)]
pub(crate) struct Consent {
    /// Go ahead without asking
    #[arg(long)]
    yes: bool,
}

/// For a step of a recovery, where agreeing means vouching for the receiving key.
#[derive(clap::Args)]
pub(crate) struct Vouching {
    /// The twelve words that the receiver has told you, in person or by phone; with these, a recovery needs no terminal
    #[arg(long, value_name = "WORDS")]
    words: Option<String>,
}

pub(crate) fn show(heading: &str, lines: &[String]) -> Result<()> {
    say(heading)?;
    lines.iter().try_for_each(|line| say(format_args!("  {line}")))
}

impl Consent {
    pub(crate) fn ask(&self) -> Result<()> {
        if self.yes { Ok(()) } else { question::confirm("Type yes to go ahead:", "nothing was done") }
    }
}

impl Vouching {
    /// The words are typed and not shown beforehand, so that they cannot be agreed to unheard.
    pub(crate) fn ask(&self, recovery: &Recovery) -> Result<()> {
        let whose: &AccountName = match &recovery.purpose {
            Purpose::LostKey => &recovery.account,
            Purpose::LawfulAccess { reader, .. } => reader,
        };
        let question = format!(
            "To go ahead, hear the twelve words from {whose}, in person or by phone, and type them (four letters of each will do):"
        );
        let real = starts(&recovery.receiver.words());
        loop {
            let heard = starts(&self.words.clone().map_or_else(|| answer(&question), Ok)?);
            let wrong = heard.iter().zip(&real).zip(1..).filter(|((heard, real), _)| heard != real);
            let wrong: Vec<_> = wrong.map(|(_, place): (_, u8)| place.to_string()).collect();
            let slip = match wrong.len() {
                _ if heard.is_empty() && self.words.is_none() => {
                    return Err(FailureKind::Failed.because("nothing was done"));
                }
                _ if heard.len() != real.len() => format!("that is {} words, not twelve", heard.len()),
                0 => return Ok(()),
                // Ten words are 110 bits, so this is the right key, misheard.
                1..=2 => format!("that is nearly right; hear word {} again", wrong.join(" and word ")),
                count => {
                    return Err(FailureKind::Denied.because(format!(
                        "only {} of the twelve words match the order's receiving key, so nothing was done. If you heard right, someone else would get the key: tell a super-admin and the auditors",
                        real.len() - count
                    )));
                }
            };
            match self.words {
                Some(_) => return Err(FailureKind::Usage.because(format!("{slip}. Nothing was done"))),
                None => note(format_args!("No: {slip}. An empty line stops.")),
            }
        }
    }
}

/// No two of BIP 39's words share their first four letters.
fn starts(words: &str) -> Vec<String> {
    let words = words.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    words.map(|word| format!("{word:.4}").to_lowercase()).collect()
}

fn answer(question: &str) -> Result<String> {
    if !std::io::stdin().is_terminal() {
        return Err(FailureKind::Usage.because("there is no terminal to confirm on; pass --words"));
    }
    Ok(question::line(question)?.unwrap_or_default())
}
