//! The program that a thread is answering.

use std::cell::Cell;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, test_kill_process};

/// Any other signal leaves a call waiting, since programs do not expect a file's calls to be interrupted.
const ENDING: [Signal; 5] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::KILL, Signal::TERM];

thread_local! {
    static CALLER: Cell<u32> = const { Cell::new(0) };
}

pub(crate) fn work_for(thread: u32) {
    CALLER.set(thread);
}

pub(crate) fn is_alive(process: u32) -> bool {
    Pid::from_raw(process.cast_signed()).is_some_and(|process| test_kill_process(process) != Err(Errno::SRCH))
}

/// Whether this thread's caller has ended, or a signal that ends programs waits for it. The kernel's own word of that would need a free worker to hear it.
pub fn is_being_ended() -> bool {
    let status = std::fs::read(format!("/proc/{}/status", CALLER.get())).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let set = |name: &str| {
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix(name)?.trim(), 16).ok())
            .unwrap_or(0)
    };
    let pending = (set("SigPnd:") | set("ShdPnd:")) & !set("SigBlk:");
    // Reading ahead goes on for a program that has gone.
    let has_ended = CALLER.get() != 0 && !is_alive(CALLER.get()) || status.contains("\nState:\tZ");
    has_ended || ENDING.iter().any(|signal| pending >> (signal.as_raw() - 1) & 1 == 1)
}
