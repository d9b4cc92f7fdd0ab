//! Questions whose answers are no secret.

use std::io::{BufRead, Read};

use crate::process::note;
use crate::{FailureKind, Result};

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
