//! The signals that ask a program to end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::flag;
use signal_hook::iterator::Signals;
use strongroom_common::Result;
use strongroom_mount::Stopper;

const ENDING: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];

/// Has each one passed on to a mount.
pub(crate) fn pass_to(mount: Stopper) -> Result<()> {
    let mut signals = Signals::new(ENDING)?;
    std::thread::spawn(move || signals.forever().for_each(|_| mount.stop()));
    Ok(())
}

/// Catches those that a job is to be passed, and the one that tells of its end.
pub(crate) fn for_a_job() -> Result<Signals> {
    let passed = ENDING.into_iter().chain([SIGUSR1, SIGUSR2]).filter(|&signal| !is_ignored(signal));
    Ok(Signals::new(passed.chain([SIGCHLD]))?)
}

pub(crate) fn is_ending(signal: i32) -> bool {
    ENDING.contains(&signal)
}

/// Has the first one set `has_come`. A second ends the program at once.
pub(crate) fn note_in(has_come: &Arc<AtomicBool>) -> Result<()> {
    for signal in ENDING.into_iter().filter(|&signal| !is_ignored(signal)) {
        flag::register_conditional_default(signal, has_come.clone())?;
        flag::register(signal, has_come.clone())?;
    }
    Ok(())
}

/// As SIGHUP is under `nohup`.
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
