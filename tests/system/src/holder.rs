//! A program that keeps files open in a mount that is to be frozen.
//!
//! A test cannot do that itself: each process that it starts closes those files, and so would wait for the mount.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::command::spawn;

const SCRIPT: &str = "
import errno, fcntl, os, sys
def append_to(path): return os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT)
for line in sys.stdin:
    try:
        result = None
        exec(line)
        print('ok' if result is None else result, flush=True)
    except OSError as error:
        print(errno.errorcode[error.errno], flush=True)
";

/// A Python process in a folder. It is killed when it is dropped.
pub struct Holder(Child);

impl Holder {
    /// It needs `python3`.
    pub fn start(folder: &Path) -> Self {
        let mut python = Command::new("python3");
        python.args(["-c", SCRIPT]).current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::piped());
        Self(spawn(&mut python).expect("Python starts"))
    }

    /// Runs one line, which has `os`, `fcntl` and `append_to(path)`. Returns its `result`, the name of its error, or `ok`.
    pub fn attempt(&mut self, line: &str) -> String {
        let (Some(input), Some(output)) = (&mut self.0.stdin, &mut self.0.stdout) else {
            unreachable!("both are pipes")
        };
        let mut answer = String::new();
        writeln!(input, "{line}")
            .and_then(|()| BufReader::new(output).read_line(&mut answer))
            .expect("Python is running");
        answer.trim_end().to_owned()
    }

    /// Runs a line that must succeed.
    #[track_caller]
    pub fn run(&mut self, line: &str) {
        assert_eq!(self.attempt(line), "ok", "{line}");
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // It is not waited for, since a test that has failed may have left the mount frozen.
        let _ = self.0.kill();
    }
}
