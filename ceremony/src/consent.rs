//! Saying what is about to happen, and asking once.

use std::io::{BufRead, IsTerminal, Read};

use strongroom_common::process::{note, say};
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::{Purpose, Recovery};

const MAX_ANSWER_BYTES: u64 = 500;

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
        if self.yes || answer("Type yes to go ahead:", "--yes")?.trim().eq_ignore_ascii_case("yes") {
            return Ok(());
        }
        Err(FailureKind::Failed.because("nothing was done"))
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
        let heard = self.words.clone().map_or_else(|| answer(&question, "--words"), Ok)?;
        // No two of BIP 39's words share their first four letters.
        let starts = |words: &str| -> Vec<String> {
            words
                .split(|c: char| !c.is_alphabetic())
                .filter(|word| !word.is_empty())
                .map(|word| format!("{word:.4}").to_lowercase())
                .collect()
        };
        let (heard, real) = (starts(&heard), starts(&recovery.receiver.words()));
        let why = match heard.iter().zip(&real).filter(|(heard, real)| heard == real).count() {
            _ if heard == real => return Ok(()),
            _ if heard.len() != real.len() => format!("that is {} words, not twelve", heard.len()),
            matching => format!("only {matching} of the twelve words match the order's receiving key"),
        };
        Err(FailureKind::Denied.because(format!("{why}, so nothing was done. If you heard right, someone else would get the key: tell a super-admin and the auditors")))
    }
}

fn answer(question: &str, instead: &str) -> Result<String> {
    if !std::io::stdin().is_terminal() {
        return Err(FailureKind::Usage.because(format!("there is no terminal to confirm on; pass {instead}")));
    }
    note(question);
    let mut answer = String::new();
    std::io::stdin().lock().take(MAX_ANSWER_BYTES).read_line(&mut answer)?;
    Ok(answer)
}
