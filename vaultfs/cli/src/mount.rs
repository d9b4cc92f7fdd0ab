//! `strongroom mount`, and the process that it leaves behind.

use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use strongroom_common::{Context, Result, SnapshotName, VaultRef, parse_span};
use strongroom_mount::{DelegationFiles, MountRequest, Mounts};
use strongroom_terminal::process::{abort_on_panic, say};

use crate::signals;

const ALLOCATOR_SETTINGS: &str = "_RJEM_MALLOC_CONF";
const ONE_ARENA: &str = "narenas:1";

/// What `mount` and `run` both take.
#[derive(clap::Args)]
pub(crate) struct Target {
    /// The vault, a group or a shared copy; `home` is your own
    vault: VaultRef,
    /// An empty folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Refuse changes; a group's vault still follows its writers, and a personal one stays as it is now
    #[arg(long)]
    read_only: bool,
    /// Show this snapshot, read-only
    #[arg(long, value_name = "NAME")]
    snapshot: Option<SnapshotName>,
    /// Let other Unix users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,
    /// Use this file from `strongroom delegate`, and no identity or passphrase
    #[arg(long, value_name = "FILE")]
    delegation: Option<PathBuf>,
    /// The age key that the delegation was given to, if it is not the one of `strongroom delegation key`
    #[arg(long, value_name = "FILE", requires = "delegation")]
    key_file: Option<PathBuf>,
}

impl Target {
    pub(crate) fn into_request(self) -> MountRequest {
        let Self { vault, folder, read_only, snapshot, allow_other, delegation, key_file } = self;
        let delegation = delegation.map(|file| DelegationFiles { file, key_file });
        MountRequest { read_only, snapshot, allow_other, delegation, ..MountRequest::new(vault, folder) }
    }
}

#[derive(clap::Args)]
pub(crate) struct Mount {
    #[command(flatten)]
    target: Target,
    /// Lock after no file has been open or changed for this long, such as 30m; 0s means never
    #[arg(long, value_name = "TIME", value_parser = parse_span)]
    idle_timeout: Option<Duration>,
    /// After a restore from a backup: go on from what the store has, though later commits are lost
    #[arg(long, conflicts_with = "delegation")]
    accept_rollback: bool,
    /// Stay in the foreground, until Ctrl-C or `strongroom unmount`
    #[arg(long)]
    foreground: bool,
    /// Keep the mount's process id in FILE while it runs
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,
}

impl Mount {
    pub(crate) fn run(self, mounts: Mounts) -> Result<()> {
        restart_with_one_arena()?;
        if !self.foreground {
            let vault = self.target.vault.clone();
            let folder = mounts.launch(self.into_request(), Command::new(std::env::current_exe()?))?;
            return say(format_args!("Mounted {vault} on {}.", folder.display()));
        }
        // What is committed is safe, and the next mount clears the folder.
        abort_on_panic();
        let running = mounts.start(self.into_request(), signals::pass_to)?;
        tracing::info!("mounted; Ctrl-C saves and unmounts");
        running.with_desktop(has_desktop()).serve()
    }

    pub(crate) fn run_in_background(self, mounts: Mounts) -> Result<()> {
        rustix::process::setsid()?;
        abort_on_panic();
        // Unbuffered, since the identity comes this way.
        let input = std::io::stdin().as_fd().try_clone_to_owned()?.into();
        mounts
            .start_launched(&self.into_request(), input, std::io::stdout(), signals::pass_to)?
            .with_desktop(has_desktop())
            .serve()
    }

    fn into_request(self) -> MountRequest {
        let Self { target, idle_timeout, accept_rollback, pid_file, .. } = self;
        MountRequest { idle_timeout, accept_rollback, pid_file, ..target.into_request() }
    }
}

/// With an arena for each thread, the allocator can hold twice the mount's budget. It takes its
/// settings only from the environment that a program starts with.
pub(crate) fn restart_with_one_arena() -> Result<()> {
    if std::env::var_os(ALLOCATOR_SETTINGS).is_some() {
        return Ok(());
    }
    let (mut again, mut arguments) = (Command::new(std::env::current_exe()?), std::env::args_os());
    again.arg0(arguments.next().unwrap_or_default()).args(arguments).env(ALLOCATOR_SETTINGS, ONE_ARENA);
    Err(again.exec()).context(|| "cannot start again with the allocator's settings")
}

/// Another program that has this allocator would be slower with one arena.
pub(crate) fn keep_allocator_settings_from(job: &mut Command) {
    if std::env::var_os(ALLOCATOR_SETTINGS).is_some_and(|settings| settings == ONE_ARENA) {
        job.env_remove(ALLOCATOR_SETTINGS);
    }
}

pub(crate) fn has_desktop() -> bool {
    std::env::var_os("DBUS_SESSION_BUS_ADDRESS").is_some_and(|address| !address.is_empty())
}
