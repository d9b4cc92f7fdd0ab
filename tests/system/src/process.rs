//! The processes that a test has started, most of which are not its children.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use crate::wait_until;

/// A process, by its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(Pid);

impl Process {
    /// The process that has this id.
    pub fn with_id(id: u32) -> Self {
        Self(id.try_into().ok().and_then(Pid::from_raw).expect("a process id is positive"))
    }

    /// Its number.
    pub fn id(self) -> i32 {
        self.0.as_raw_nonzero().get()
    }

    /// Strongroom's programs that were started on something in `folder`.
    pub(crate) fn working_in(folder: &Path) -> Vec<Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self::with_id);
        all.filter(|process| {
            let words = process.command_line();
            let name = words.first().and_then(|program| program.file_name()).unwrap_or_default();
            name.as_bytes().starts_with(b"strongroom") && words.iter().any(|word| word.starts_with(folder))
        })
        .collect()
    }

    /// Its file `name` in `/proc`, which is empty once it has ended.
    pub fn proc_file(self, name: &str) -> Vec<u8> {
        fs::read(self.proc_path(name)).unwrap_or_default()
    }

    /// Whether any of its threads is left. One that only waits to be reaped is not alive.
    pub fn is_alive(self) -> bool {
        let threads = fs::read_dir(self.proc_path("task")).map_or(0, Iterator::count);
        let status = String::from_utf8_lossy(&self.proc_file("status")).into_owned();
        threads > 1 || !(status.is_empty() || status.contains("State:\tZ"))
    }

    /// Sends it `signal`, unless it has ended.
    pub fn signal(self, signal: Signal) {
        let _ = kill_process(self.0, signal);
    }

    /// Sends it `signal`, and waits for it to end.
    #[track_caller]
    pub fn end_with(self, signal: Signal) {
        assert!(self.is_alive(), "{self:?} had ended already");
        self.signal(signal);
        wait_until("the process to end", || !self.is_alive());
    }

    fn command_line(self) -> Vec<PathBuf> {
        self.proc_file("cmdline")
            .split(|&byte| byte == 0)
            .map(|word| OsStr::from_bytes(word).into())
            .collect()
    }

    fn proc_path(self, name: &str) -> String {
        format!("/proc/{}/{name}", self.id())
    }
}
