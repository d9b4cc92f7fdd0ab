//! Text as people save it, and text made safe to show.

use std::borrow::Cow;
use std::fmt::Write;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

use crate::{FailureKind, Result};

/// Decodes UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark_length..])
        .filter(|text| !text.contains('\0'))
        .map(Cow::into_owned)
        .ok_or_else(|| FailureKind::Invalid.because("it is not text in UTF-8, UTF-16 or Windows-1252"))
}

/// `text` in small letters and with its accents composed, so that what looks the same compares equal.
pub fn folded(text: &str) -> Cow<'_, str> {
    match text.is_ascii() {
        true if text.bytes().any(|byte| byte.is_ascii_uppercase()) => text.to_ascii_lowercase().into(),
        true => text.into(),
        false => text.to_lowercase().nfc().collect::<String>().into(),
    }
}

/// Escapes whatever could move a terminal's cursor, start a new log line or reorder a display.
pub fn inert(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_active) {
        return Cow::Borrowed(text);
    }
    let escape = |c: char| if is_active(c) { c.escape_default().to_string() } else { c.to_string() };
    Cow::Owned(text.chars().map(escape).collect())
}

/// Makes text [`inert`], and puts `'` before whatever a spreadsheet would run: at its start, and
/// after each semicolon, where some would split the cell.
pub fn spreadsheet_cell(text: &str) -> String {
    let guarded = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        if start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
            format!("'{part}")
        } else {
            part.to_owned()
        }
    };
    inert(text).split(';').map(guarded).collect::<Vec<_>>().join(";")
}

/// Writes a file name as text without loss: `\` becomes `\\` and a byte outside UTF-8 `\xNN`.
pub fn from_name_bytes(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace('\\', r"\\"));
        for byte in chunk.invalid() {
            write!(text, r"\x{byte:02x}").expect("a String accepts every write");
        }
    }
    text
}

/// Whether `c` acts on a terminal or on the text around it.
pub fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let little: Vec<u8> = "café".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "\u{feff}café".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in ["café".as_bytes(), "\u{feff}café".as_bytes(), b"caf\xe9", &little, &big] {
            assert_eq!(decode(saved).unwrap(), "café");
        }
    }

    #[test]
    fn binary_data_is_not_text() {
        assert_fails_with(decode(b"\x7fELF\0\0\0"), "it is not text");
    }

    #[test]
    fn escape_codes_newlines_and_direction_marks_are_shown_not_obeyed() {
        assert_eq!(inert("é\x1b[2J\n\u{202e}"), r"é\u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn no_cell_starts_a_formula_or_a_line() {
        for (cell, safe) in [
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("a;-2;b", "a;'-2;b"),
            ("\t=1", r"\t=1"),
            ("a\n=1", r"a\n=1"),
            ("2031-03-14, a=b", "2031-03-14, a=b"),
        ] {
            assert_eq!(spreadsheet_cell(cell), safe);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_name_can_be_read_back_from_its_text(
            name in prop::collection::vec(prop::sample::select(&b"\\x8f\x8f\xc3\xa9"[..]), 0..12),
        ) {
            let text = from_name_bytes(&name);
            let (mut rest, mut back) = (text.as_bytes(), Vec::new());
            while let [first, ..] = rest {
                let (byte, used) = match rest {
                    [b'\\', b'x', high, low, ..] => (hex::decode([*high, *low]).unwrap()[0], 4),
                    [b'\\', b'\\', ..] => (b'\\', 2),
                    _ => (*first, 1),
                };
                back.push(byte);
                rest = &rest[used..];
            }
            prop_assert_eq!(back, name);
        }
    }
}
