//! Sizes as spreadsheets save them, whose country decides what a point or a comma means.

use strongroom_common::{FailureKind, Result, size};

const DECIMAL_MARKS: [char; 2] = ['.', ','];
/// These only ever stand between thousands.
const GROUP_MARKS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// Reads a size such as `1,5 GB` or `1,048,576`, and refuses one such as `1.500 GB`.
pub(super) fn parse(cell: &str) -> Result<u64> {
    let (number, unit) = cell.split_at(cell.find(char::is_alphabetic).unwrap_or(cell.len()));
    let number = number.trim();
    let with_decimals = number.rsplit_once(DECIMAL_MARKS).and_then(|(whole, fraction)| {
        let mark = number[whole.len()..].chars().next()?;
        let whole = ungrouped(whole).filter(|_| !whole.contains(mark) && is_digits(fraction))?;
        Some(format!("{whole}.{fraction}"))
    });
    match (ungrouped(number), with_decimals) {
        (Some(whole), Some(decimal)) => {
            let decimal = decimal.trim_end_matches('0').trim_end_matches('.');
            Err(FailureKind::Invalid.because(format!(
                "the size {cell:.40} is ambiguous: its number may be {whole} or {decimal}; \
                 write it without a mark between thousands, and not with three decimals"
            )))
        }
        (Some(plain), None) | (None, Some(plain)) => size::parse(&format!("{plain}{unit}")),
        (None, None) => size::parse(cell),
    }
}

/// The digits of a whole number, which may have one kind of mark between its thousands.
fn ungrouped(number: &str) -> Option<String> {
    let Some(mark) = number.chars().find(|c| !c.is_ascii_digit()) else {
        return is_digits(number).then(|| number.to_owned());
    };
    let (first, rest) = number.split_once(mark)?;
    let is_grouped = (DECIMAL_MARKS.contains(&mark) || GROUP_MARKS.contains(&mark))
        && (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.split(mark).all(|group| group.len() == 3 && is_digits(group));
    is_grouped.then(|| number.replace(mark, ""))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_with_one_reading_is_read() {
        for (spellings, bytes) in [
            ("1.5GB|1,5 GB|1,50\u{a0}gb|1.5000 GB|1 500 MB|1'500 MB|1,500.0 MB|1.500,0 MB", 1_500_000_000),
            ("0.500 GB|0,500 GB|.5GB|500,000,000|500.000.000|500 000 000 B", 500_000_000),
            ("1234.500 KB|1 234,500 KB|1,234.500 KB", 1_234_500),
        ] {
            spellings.split('|').for_each(|cell| assert_eq!(parse(cell), Ok(bytes), "{cell}"));
        }
    }

    #[test]
    fn a_number_with_two_readings_or_none_is_refused() {
        for cell in ["1.500 GB", "1,500 GB", "20.000MB", "999,999"] {
            assert!(parse(cell).unwrap_err().to_string().contains("is ambiguous"), "{cell}");
        }
        for cell in ["50", "1,50,0 GB", "1.2.3 GB", "1 5 GB", "1.07374E+10", "-1 GB", "50%", "GB"] {
            assert!(parse(cell).unwrap_err().to_string().contains("is not a size"), "{cell}");
        }
    }
}
