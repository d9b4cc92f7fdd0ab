//! A least-squares line through whole months.

const MIN_MONTHS: usize = 3;
const MAX_MONTHS: usize = 12;
const MONTHS_AHEAD: i128 = 6;

/// What the months after `history` would have. It is never below zero.
pub(super) fn extend(history: &[u64]) -> Vec<u64> {
    let recent = &history[history.len().saturating_sub(MAX_MONTHS)..];
    if recent.len() < MIN_MONTHS {
        return Vec::new();
    }
    let sum = |summand: fn(i128, i128) -> i128| {
        (0..).zip(recent).map(|(x, y)| summand(x, i128::from(*y))).sum::<i128>()
    };
    let (count, xs, ys) = (sum(|_, _| 1), sum(|x, _| x), sum(|_, y| y));
    let (rise, run) = (count * sum(|x, y| x * y) - xs * ys, count * sum(|x, _| x * x) - xs * xs);
    let at = |x: i128| (ys * run + rise * (count * x - xs)) / (count * run);
    (count..count + MONTHS_AHEAD).map(|x| u64::try_from(at(x)).unwrap_or(0)).collect()
}

#[test]
fn a_line_is_continued_down_to_zero_and_two_months_make_none() {
    assert_eq!(extend(&[100, 200, 300]), [400, 500, 600, 700, 800, 900]);
    assert_eq!(extend(&[50, 40, 30]), [20, 10, 0, 0, 0, 0]);
    assert_eq!(extend(&[[9999].as_slice(), &[7; 12]].concat()), [7; 6]);
    assert!(extend(&[1, 2]).is_empty());
}
