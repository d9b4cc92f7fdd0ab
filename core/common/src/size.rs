//! Amounts of storage, as people write and read them.

use bytesize::ByteSize;

use crate::{FailureKind, Result};

/// Sums of sizes cannot overflow, and every size fits a JSON number and a database's integer.
pub const MAX: u64 = 1 << 53;
/// Nobody means so few bytes, so a bare number under this has lost its unit.
const MIN_BARE: u64 = 1 << 20;

/// Reads a size such as `500MiB`, `1.5 TB` or `10737418240`.
pub fn parse(text: &str) -> Result<u64> {
    let text = text.trim();
    let lacks_unit = |bytes: &u64| (1..MIN_BARE).contains(bytes) && !text.ends_with(char::is_alphabetic);
    let bytes = text.parse().ok().map(|ByteSize(bytes)| bytes);
    bytes.filter(|bytes| *bytes <= MAX && !lacks_unit(bytes)).ok_or_else(|| {
        FailureKind::Invalid
            .because(format!("\"{text:.40}\" is not a size like 500MiB, 20GiB or 1.5TiB, up to 8PiB"))
    })
}

/// A size rounded for reading, such as `1.5 GiB`.
pub fn show(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    #[test]
    fn sizes_are_read_with_their_units_and_doubtful_ones_are_refused() {
        for (text, bytes) in
            [("20GiB", 20 << 30), (" 1.5 tb", 1_500_000_000_000), ("0", 0), ("2097152", 2 << 20)]
        {
            assert_eq!(parse(text), Ok(bytes));
        }
        for doubtful in ["100", "1,5 GB", "-1GB", "9PiB", "big", ""] {
            assert_fails_with(parse(doubtful), "is not a size");
        }
    }
}
