//! Saying what is about to happen, and asking once.

use std::io::IsTerminal;

use strongroom_ceremony::{Heard, Slip, Vouched};
use strongroom_common::{FailureKind, Result};
use strongroom_keys::{Purpose, Recovery};
use strongroom_terminal::process::{note, say};
use strongroom_terminal::question;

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
    pub(crate) fn ask(
        &self,
        recovery: &Recovery,
        mut hear: impl FnMut(&str) -> Result<Heard>,
    ) -> Result<Vouched> {
        if let Some(words) = &self.words {
            return match hear(words)? {
                Heard::Right(vouched) => Ok(vouched),
                Heard::Slip(slip) => {
                    Err(FailureKind::Usage.because(format!("{}. Nothing was done", describe(&slip))))
                }
            };
        }
        let whose = match &recovery.purpose {
            Purpose::LostKey => &recovery.account,
            Purpose::LawfulAccess { reader, .. } => reader,
        };
        let mut question = format!(
            "To go ahead, hear the twelve words from {whose}, in person or by phone, and type them (four letters of each will do):"
        );
        loop {
            let typed = answer(&question)?;
            if !typed.contains(char::is_alphabetic) {
                return Err(FailureKind::Failed.because("nothing was done"));
            }
            let slip = match hear(&typed)? {
                Heard::Right(vouched) => return Ok(vouched),
                Heard::Slip(slip) => slip,
            };
            note(format_args!("No: {}. An empty line stops.", describe(&slip)));
            if let Slip::Misheard(places) = &slip {
                question = format!("Type {}, or all twelve:", words_at(places));
            }
        }
    }
}

fn describe(slip: &Slip) -> String {
    match slip {
        Slip::WrongCount(count) => format!("that is {count} words, not twelve"),
        Slip::Misheard(places) => format!("that is nearly right; hear {} again", words_at(places)),
        Slip::StillWanted(places) => format!("hear {} again", words_at(places)),
    }
}

fn words_at(places: &[usize]) -> String {
    places.iter().map(|place| format!("word {place}")).collect::<Vec<_>>().join(" and ")
}

fn answer(question: &str) -> Result<String> {
    if !std::io::stdin().is_terminal() {
        return Err(FailureKind::Usage.because("there is no terminal to confirm on; pass --words"));
    }
    Ok(question::line(question)?.unwrap_or_default())
}
