//! Questions whose answers are no secret.

use std::io::{BufRead, IsTerminal, Read};

use crate::process::note;
use strongroom_common::{FailureKind, Result};

const MAX_ANSWER_BYTES: usize = 4096;

/// Asks on standard error, and returns the next line of input, trimmed, unless the input has ended.
pub fn line(question: &str) -> Result<Option<String>> {
    note(question);
    let mut answer = String::new();
    match std::io::stdin().lock().take(MAX_ANSWER_BYTES as u64 + 1).read_line(&mut answer)? {
        0 => Ok(None),
        1..=MAX_ANSWER_BYTES => Ok(Some(answer.trim().to_owned())),
        _ => Err(FailureKind::Invalid.because(format!("the answer is longer than {MAX_ANSWER_BYTES} bytes"))),
    }
}

/// Fails with `refused` unless someone at a terminal types yes. The command must have a `--yes`.
pub fn confirm(question: &str, refused: &str) -> Result<()> {
    if !std::io::stdin().is_terminal() {
        return Err(FailureKind::Usage
            .because(format!("there is no terminal to confirm on, so {refused}; pass --yes to go ahead")));
    }
    let agreed = line(question)?.is_some_and(|answer| answer.eq_ignore_ascii_case("yes"));
    agreed.then_some(()).ok_or_else(|| FailureKind::Failed.because(refused))
}
