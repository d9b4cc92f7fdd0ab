//! `strongroom mount`, and the process that it leaves behind.

use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use strongroom_common::{Context, Result, SnapshotName, VaultRef, parse_span};
use strongroom_mount::{MountRequest, Mounts};
use strongroom_terminal::process::{abort_on_panic, say};

use crate::signals;

#[derive(clap::Args)]
pub(crate) struct Mount {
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
    /// Lock after no file has been open or changed for this long, such as 30m; 0s means never
    #[arg(long, value_name = "TIME", value_parser = parse_span)]
    idle_timeout: Option<Duration>,
    /// After a restore from a backup: go on from what the store has, though later commits are lost
    #[arg(long)]
    accept_rollback: bool,
    /// Let other Unix users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,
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
            let vault = self.vault.clone();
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
        MountRequest {
            vault: self.vault,
            folder: self.folder,
            read_only: self.read_only,
            snapshot: self.snapshot,
            idle_timeout: self.idle_timeout,
            accept_rollback: self.accept_rollback,
            allow_other: self.allow_other,
            pid_file: self.pid_file,
        }
    }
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

fn has_desktop() -> bool {
    std::env::var_os("DBUS_SESSION_BUS_ADDRESS").is_some_and(|address| !address.is_empty())
}
