//! Runs Strongroom's other programs, preferring those installed beside this one.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use strongroom_common::{Context, FailureKind, Result};

use crate::auditor;
use crate::folder::Trial;

pub(crate) fn own_folder() -> Result<PathBuf> {
    let mut path = env::current_exe()?;
    path.pop();
    Ok(path)
}

pub(crate) fn program(name: impl AsRef<OsStr>) -> Result<Command> {
    let others = env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    let path =
        env::join_paths([own_folder()?].into_iter().chain(env::split_paths(&others))).map_err(|error| {
            FailureKind::Failed.because(format!("cannot put the programs' folder on PATH: {error}"))
        })?;
    let mut command = Command::new(name);
    command.env("PATH", path);
    Ok(command)
}

pub(crate) fn as_account(trial: &Trial, account: &str, name: impl AsRef<OsStr>) -> Result<Command> {
    let mut command = program(name)?;
    command
        .env("STRONGROOM_HOME", trial.home(account))
        .env("STRONGROOM_PASSPHRASE_FILE", trial.passphrase(account));
    if account == auditor::NAME {
        auditor::equip(trial, &mut command);
    }
    Ok(command)
}

/// Runs a command line as `account`, in the trial's folder. No word of it may hold a space.
pub(crate) fn run_line(trial: &Trial, account: &str, line: &str) -> Result<()> {
    said_by(trial, account, line, &[]).map(drop)
}

/// The same with `more` words, which may hold spaces.
pub(crate) fn said_by(trial: &Trial, account: &str, line: &str, more: &[&str]) -> Result<Said> {
    let mut words = line.split_whitespace().chain(more.iter().copied());
    said(as_account(trial, account, words.next().unwrap_or_default())?.args(words).current_dir(trial.root()))
}

pub(crate) struct Said {
    pub(crate) output: String,
    pub(crate) notes: String,
}

/// Runs a command quietly. If it fails, so does this, with its message and its exit code.
pub(crate) fn run(command: &mut Command) -> Result<()> {
    said(command).map(drop)
}

/// The same, and returns what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    said(command).map(|said| said.output)
}

fn said(command: &mut Command) -> Result<Said> {
    let name = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().context(|| format!("cannot run {name}"))?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    match text(&output.stderr).trim() {
        _ if output.status.success() => {
            Ok(Said { output: text(&output.stdout), notes: text(&output.stderr) })
        }
        "" => Err(FailureKind::Failed.because(format!("{name} ended with {}", output.status))),
        said => {
            // A failure is one line, and a program's last is its own failure.
            let (notes, failure) = said.rsplit_once('\n').unwrap_or(("", said));
            notes.lines().for_each(strongroom_terminal::process::note);
            Err(kind_of_exit(output.status.code()).because(failure))
        }
    }
}

pub(crate) fn kind_of_exit(code: Option<i32>) -> FailureKind {
    let kinds = [FailureKind::Denied, FailureKind::Integrity, FailureKind::Unavailable];
    kinds.into_iter().find(|kind| Some(kind.exit_code().into()) == code).unwrap_or(FailureKind::Failed)
}
