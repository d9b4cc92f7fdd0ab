//! `strongroom mount`: unlocks the identity, and hands it to the process that stays.

use std::cell::Cell;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use strongroom_client::{Credentials, Home};
use strongroom_common::process::{note, say};
use strongroom_common::{Context, FailureKind, Result, SnapshotName, VaultRef, parse_span};
use strongroom_keys::{Identity, KeyFile};
use zeroize::Zeroizing;

use super::process::Running;
use super::{barrier, control, table};
use crate::opened::User;

const MAX_HANDOVER_BYTES: usize = 16 << 10;
const MAX_LOG_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub(crate) struct Mount {
    /// The vault, a group or a shared copy; `home` is your own
    pub(super) vault: VaultRef,
    /// An empty folder
    #[arg(value_name = "DIR")]
    pub(super) folder: PathBuf,
    /// Refuse changes; a group's vault still follows its writers, and a personal one stays as it is now
    #[arg(long)]
    pub(super) read_only: bool,
    /// Show this snapshot, read-only
    #[arg(long, value_name = "NAME")]
    pub(super) snapshot: Option<SnapshotName>,
    /// Lock after no file has been open or changed for this long, such as 30m; 0s means never
    #[arg(long, value_name = "TIME", value_parser = parse_span)]
    pub(super) idle_timeout: Option<Duration>,
    /// After a restore from a backup: go on from what the store has, though later commits are lost
    #[arg(long)]
    pub(super) accept_rollback: bool,
    /// Let other Unix users in, as far as the files' modes allow
    #[arg(long)]
    pub(super) allow_other: bool,
    /// Stay in the foreground, until Ctrl-C or `strongroom unmount`
    #[arg(long)]
    foreground: bool,
    /// Keep the mount's process id in FILE while it runs
    #[arg(long, value_name = "FILE")]
    pub(super) pid_file: Option<PathBuf>,
}

impl Mount {
    pub(crate) fn launch(mut self, home: &Home, credentials: &Credentials) -> Result<()> {
        restart_with_one_arena()?;
        home.profile()?;
        self.folder = free_folder(home, &self.folder)?;
        self.pid_file = self.pid_file.map(std::path::absolute).transpose()?;
        let user = User::log_in(home, credentials)?;
        if !self.foreground {
            self.spawn(&user)?;
            return say(format_args!("Mounted {} on {}.", self.vault, self.folder.display()));
        }
        let running = Running::start(&self, &user)?;
        tracing::info!("mounted; Ctrl-C saves and unmounts");
        running.serve()
    }

    /// A line with the session and then the identity come on standard input, and whether the mount is ready goes to standard output.
    pub(crate) fn run_in_background(self, home: &Home) -> Result<()> {
        let start = || {
            rustix::process::setsid()?;
            // Read unbuffered into a buffer that never grows, so that no copy stays behind.
            let mut text = Zeroizing::new(Vec::with_capacity(MAX_HANDOVER_BYTES + 1));
            File::from(std::io::stdin().as_fd().try_clone_to_owned()?)
                .take(MAX_HANDOVER_BYTES as u64)
                .read_to_end(&mut text)?;
            let (session, identity) =
                text.split_at(text.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
            let session = Cell::new(serde_json::from_slice(session).map_err(std::io::Error::from)?);
            Running::start(
                &self,
                &User { home: home.clone(), identity: Identity::from_secret_text(identity)?.into(), session },
            )
        };
        let started = start();
        // If the command that waited is gone, the mount is still wanted.
        let _ = control::send(std::io::stdout(), &started.as_ref().map(drop));
        started?.serve()
    }

    fn spawn(&self, User { home, identity, session }: &User) -> Result<()> {
        let log = home.path().join("mount.log");
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("mounted").arg(self.vault.to_string()).arg(&self.folder);
        command
            .args(self.read_only.then_some("--read-only"))
            .args(self.allow_other.then_some("--allow-other"));
        command.args(self.accept_rollback.then_some("--accept-rollback"));
        command.args(self.snapshot.as_ref().map(|name| format!("--snapshot={name}")));
        command.args(self.idle_timeout.map(|idle| format!("--idle-timeout={}s", idle.as_secs())));
        command.args(self.pid_file.iter().flat_map(|file| [Path::new("--pid-file"), file]));
        command.env("STRONGROOM_HOME", home.path()).env_remove("STRONGROOM_PASSPHRASE_FILE").current_dir("/");
        let log_file = open_log(&log)?;
        let logged = log_file.metadata()?.len();
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log_file).spawn()?;

        if let Some(mut pipe) = child.stdin.take() {
            serde_json::to_writer(&mut pipe, &session.take()).map_err(std::io::Error::from)?;
            pipe.write_all(b"\n").and_then(|()| pipe.write_all(identity.to_secret_text().as_bytes()))?;
        }
        let answer = child.stdout.take().and_then(|pipe| control::receive::<Result<()>>(pipe).ok());
        let ended =
            || Err(FailureKind::Failed.because(format!("the mount's process ended; see {}", log.display())));
        answer.unwrap_or_else(ended).or_else(|failure| child.wait().map_err(Into::into).and(Err(failure)))?;
        // What it said while starting, such as a colleague's words, is for whoever asked.
        let mut said = File::open(&log)?;
        said.seek(SeekFrom::Start(logged))?;
        BufReader::new(said.take(MAX_LOG_BYTES)).lines().map_while(Result::ok).for_each(note);
        Ok(())
    }
}

/// The real path of `folder`, if a vault can go there. A dead mount on it is cleared away.
fn free_folder(home: &Home, folder: &Path) -> Result<PathBuf> {
    let (real, mounted) = table::at(folder)?;
    match mounted {
        Some(entry) if control::has_died(&entry) => table::detach(&real, true)?,
        Some(_) => {
            return Err(
                FailureKind::Conflict.because(format!("a vault is mounted on {} already", real.display()))
            );
        }
        None => {}
    }
    if !real.exists() && barrier::stands(home, &real) {
        return Ok(real);
    }
    if real.read_dir().context(|| format!("cannot mount on {}", real.display()))?.next().is_some() {
        return Err(FailureKind::Conflict.because(format!(
            "{} is not empty; what is there is not encrypted, and a mount would hide it",
            real.display()
        )));
    }
    Ok(real)
}

fn open_log(path: &Path) -> Result<File> {
    let open = || {
        if path.metadata().is_ok_and(|found| found.len() > MAX_LOG_BYTES) {
            std::fs::rename(path, path.with_added_extension("old"))?;
        }
        File::options().create(true).append(true).mode(0o600).open(path)
    };
    open().context(|| format!("cannot open {}", path.display()))
}

/// With an arena for each thread, the allocator can hold twice the mount's budget. It takes its
/// settings only from the environment that a program starts with.
fn restart_with_one_arena() -> Result<()> {
    const SETTINGS: &str = "_RJEM_MALLOC_CONF";
    if std::env::var_os(SETTINGS).is_some() {
        return Ok(());
    }
    let (mut again, mut arguments) = (Command::new(std::env::current_exe()?), std::env::args_os());
    again.arg0(arguments.next().unwrap_or_default()).args(arguments).env(SETTINGS, "narenas:1");
    Err(again.exec()).context(|| "cannot start again with the allocator's settings")
}
