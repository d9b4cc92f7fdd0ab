//! Runs a command under a deadline, and checks how it ended.

use std::io::Write;
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{io, thread};

use crate::wait::DEADLINE;
use crate::{Process, Signal};

/// The exit code of a plain failure.
pub const FAILED: i32 = 1;
/// The exit code of a command line that cannot be used.
pub const USAGE: i32 = 2;
/// The exit code of a refusal.
pub const DENIED: i32 = 3;
/// The exit code of a hash or a signature that does not hold.
pub const INTEGRITY: i32 = 4;
/// The exit code when a service is away.
pub const UNAVAILABLE: i32 = 5;

/// Until it execs, a child holds every test's open files, which would make their mounts busy.
static SPAWNING: Mutex<()> = Mutex::new(());

/// [`Command::spawn`], for a test that deals with the child by itself.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    let _alone = SPAWNING.lock().unwrap_or_else(PoisonError::into_inner);
    command.spawn()
}

/// [`Command::output`], for what may be missing or may take any time.
pub(crate) fn output(command: &mut Command) -> io::Result<Output> {
    spawn(command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()))?.wait_with_output()
}

/// Ways to run a [`Command`] with its output captured.
pub trait Run {
    /// Starts it with `input` as its standard input.
    fn start_with(&mut self, input: Stdio) -> Running;

    /// Starts it with no input.
    fn start(&mut self) -> Running {
        self.start_with(Stdio::null())
    }

    /// Runs it to its end, with `text` as its standard input.
    #[track_caller]
    fn given(&mut self, text: &str) -> Outcome {
        let (reader, mut writer) = io::pipe().expect("there is a pipe");
        writer.write_all(text.as_bytes()).expect("the text fits in it");
        drop(writer);
        self.start_with(reader.into()).finish()
    }

    /// Runs it to its end.
    #[track_caller]
    fn outcome(&mut self) -> Outcome {
        self.start().finish()
    }
}

impl Run for Command {
    fn start_with(&mut self, input: Stdio) -> Running {
        let line = format!("{self:?}");
        let spawned = spawn(self.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()));
        let child = spawned.unwrap_or_else(|error| panic!("cannot run {line}: {error}"));
        let (process, (sender, ended)) = (Process::with_id(child.id()), mpsc::channel());
        thread::spawn(move || sender.send(child.wait_with_output()));
        Running { process, line, ended }
    }
}

/// A command that has been started.
pub struct Running {
    /// Its process.
    pub process: Process,
    line: String,
    ended: Receiver<io::Result<Output>>,
}

impl Running {
    /// Waits for it to end, and kills it if it hangs.
    #[track_caller]
    pub fn finish(self) -> Outcome {
        self.finish_within(DEADLINE)
    }

    /// [`Running::finish`], for work so long that it needs a deadline of its own.
    #[track_caller]
    pub fn finish_within(self, deadline: Duration) -> Outcome {
        let Ok(output) = self.ended.recv_timeout(deadline) else {
            self.process.signal(Signal::KILL);
            panic!("{} did not end", self.line);
        };
        let Output { status, stdout, stderr } = output.expect("a child can be waited for");
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Outcome { code: status.code(), stdout: text(&stdout), stderr: text(&stderr), line: self.line }
    }
}

/// How a command ended.
#[must_use]
pub struct Outcome {
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
    line: String,
}

impl Outcome {
    /// Asserts that it succeeded, and returns its standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{}\n{}{}", self.line, self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts that it ended with `code`, and named `cause` on standard error.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) {
        assert_eq!(self.code, Some(code), "{}\n{}{}", self.line, self.stdout, self.stderr);
        assert!(self.stderr.contains(cause), "{}\ndid not say {cause:?}, but: {}", self.line, self.stderr);
    }
}
