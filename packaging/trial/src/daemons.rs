//! Starts and stops the trial's daemons.

use std::fs::{self, File};
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::files::{self, Readers};
use strongroom_local::socket;

use crate::folder::Trial;
use crate::programs;

const POLL: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Daemon {
    pub(crate) program: &'static str,
    pub(crate) folder: &'static str,
}

/// A daemon that answers on a socket.
pub(crate) struct Service {
    daemon: Daemon,
    pub(crate) socket: &'static str,
}

pub(crate) const AUDIT: Service =
    Service { daemon: Daemon { program: "strongroom-auditd", folder: "audit" }, socket: "run/audit.sock" };
pub(crate) const MAIN: Service =
    Service { daemon: Daemon { program: "strongroomd", folder: "server" }, socket: "run/main.sock" };
pub(crate) const HOST: Daemon = Daemon { program: "strongroom-vmd", folder: "vmhost" };

impl Deref for Service {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.daemon
    }
}

impl Service {
    /// Returns once it answers, whether it was running or not.
    pub(crate) fn start(&self, trial: &Trial) -> Result<()> {
        let answers = || socket::connect(&trial.path(self.socket)).is_ok();
        // One that was killed a moment ago may still hold its socket and its lock.
        self.wait(|| Ok(self.is_running(trial) && answers() || self.has_let_go(trial)?))?;
        if self.is_running(trial) {
            return Ok(());
        }
        let mut serve = programs::program(self.program)?;
        serve.arg("serve").arg(trial.path(self.folder));
        self.launch(trial, serve, answers)
    }
}

impl Daemon {
    pub(crate) fn log(&self, trial: &Trial) -> PathBuf {
        trial.path("log").join(format!("{}.log", self.program))
    }

    /// One that was killed a moment ago may still hold its lock.
    pub(crate) fn wait_for_its_folder(&self, trial: &Trial) -> Result<()> {
        self.wait(|| self.has_let_go(trial))
    }

    /// Runs `serve` in the background, and returns once it `answers`.
    pub(crate) fn launch(&self, trial: &Trial, mut serve: Command, answers: impl Fn() -> bool) -> Result<()> {
        let log = self.log(trial);
        let mut child = serve
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::options().create(true).append(true).open(&log)?)
            .spawn()
            .context(|| format!("cannot run {}", self.program))?;
        let (pid_file, pid) = (trial.pid_file(self.program), format!("{}\n", child.id()));
        let record = || files::replace(&pid_file, pid.as_bytes(), Readers::Everyone);
        let recorded = record();
        let started = self.wait(|| match child.try_wait()? {
            None => Ok(answers()),
            Some(status) => {
                files::remove(&pid_file)?;
                let said = fs::read_to_string(&log).unwrap_or_default();
                Err(programs::kind_of_exit(status.code())
                    .because(said.lines().last().unwrap_or("it ended at once")))
            }
        });
        // A full disk has no room for the pid file until the daemon has given up its ballast.
        recorded.or_else(|_| record()).inspect_err(|_| drop(child.kill())).and(started)
    }

    pub(crate) fn stop(&self, trial: &Trial) -> Result<()> {
        if let Some(pid) = self.process(trial) {
            // It may end by itself first. If it was stopped, it must run to hear that it should end.
            let _ = kill_process(pid, Signal::TERM).and_then(|()| kill_process(pid, Signal::CONT));
            self.wait(|| Ok(!self.is_running(trial) && self.has_let_go(trial)?))?;
        }
        files::remove(&trial.pid_file(self.program))
    }

    pub(crate) fn is_running(&self, trial: &Trial) -> bool {
        self.process(trial).is_some()
    }

    fn process(&self, trial: &Trial) -> Option<Pid> {
        live_process(&trial.pid_file(self.program), &trial.path(self.folder)).map(|(pid, _)| pid)
    }

    fn has_let_go(&self, trial: &Trial) -> Result<bool> {
        Ok(files::try_lock(&trial.path(self.folder).join("lock"))?.is_some())
    }

    fn wait(&self, done: impl FnMut() -> Result<bool>) -> Result<()> {
        wait_until(self.program, done)
    }
}

pub(crate) fn wait_until(whom: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !done()? {
        if began.elapsed() > PATIENCE {
            return Err(FailureKind::Unavailable.because(format!("gave up waiting for {whom}")));
        }
        sleep(POLL);
    }
    Ok(())
}

/// The process in a pid file, with its arguments, if it is alive and one of them is `argument`.
///
/// After a crash or a reboot the number may be another program's, which must be left alone.
pub(crate) fn live_process(pid_file: &Path, argument: &Path) -> Option<(Pid, Vec<PathBuf>)> {
    let pid: i32 = fs::read_to_string(pid_file).ok()?.trim().parse().ok().filter(|&pid| pid > 0)?;
    let line = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
    let arguments: Vec<PathBuf> =
        line.split(|&byte| byte == 0).map(|word| std::ffi::OsStr::from_bytes(word).into()).collect();
    let is_ours = arguments.first()?.file_name()?.as_bytes().starts_with(b"strongroom");
    (is_ours && arguments.iter().any(|word| word == argument) && !is_being_killed(pid))
        .then_some((Pid::from_raw(pid)?, arguments))
}

/// Whether SIGKILL has been sent to it, and it has not got round to ending yet.
fn is_being_killed(pid: i32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let pending =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("ShdPnd:")?.trim(), 16).ok());
    pending.is_none_or(|signals| signals >> (Signal::KILL.as_raw() - 1) & 1 == 1)
}
