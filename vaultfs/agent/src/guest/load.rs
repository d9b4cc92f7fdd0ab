//! How much the guest has worked, by which the host tells whether it is idle.

use strongroom_common::{FailureKind, Result};

const MILLIS_PER_TICK: u64 = 10;
/// User, nice and system time, and time spent waiting for a disk.
const BUSY_COLUMNS: [usize; 4] = [1, 2, 3, 5];

pub(super) fn busy_millis() -> Result<u64> {
    busy_millis_in(&std::fs::read_to_string("/proc/stat")?)
        .ok_or_else(|| FailureKind::Failed.because("cannot read /proc/stat"))
}

fn busy_millis_in(stat: &str) -> Option<u64> {
    let columns = Vec::from_iter(stat.lines().next()?.split_whitespace());
    BUSY_COLUMNS.iter().map(|&at| Some(columns.get(at)?.parse::<u64>().ok()? * MILLIS_PER_TICK)).sum()
}

#[test]
fn idle_and_stolen_time_are_not_work() {
    assert_eq!(busy_millis_in("cpu  1 2 4 5000 8 0 0 700 0 0\ncpu0 9 9 9 9 9\n"), Some(150));
    assert_eq!(busy_millis_in("cpu  1 2\n"), None);
}
