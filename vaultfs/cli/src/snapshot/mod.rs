//! `strongroom snapshot`. The mount that writes the vault does the work; with none, this process does.

mod task;

use std::num::NonZeroU32;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use strongroom_audit_protocol::Event;
use strongroom_client::{Credentials, Home};
use strongroom_common::process::{say, say_json};
use strongroom_common::{FailureKind, Result, SnapshotName, VaultRef, parse_span};

pub(crate) use self::task::{Answer, CREATE, DELETE, Task};
use crate::mount;
use crate::opened::{OPEN, Opened, Purpose, User};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Keep the vault as it is now
    Create {
        /// The vault; `home` is your own
        vault: VaultRef,
        /// What to call it; by default, the date and time
        name: Option<SnapshotName>,
    },
    /// List the snapshots, oldest first, and the schedule
    List {
        /// The vault
        vault: VaultRef,
        /// Print one JSON object for each snapshot
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot, and free the space that only it uses
    Delete {
        /// The vault
        vault: VaultRef,
        /// The snapshot
        name: SnapshotName,
    },
    /// Bring a file or a folder back from a snapshot
    Restore {
        /// The vault
        vault: VaultRef,
        /// The snapshot
        name: SnapshotName,
        /// Where it was, from the top of the vault
        path: PathBuf,
        /// Put it here in the vault instead
        #[arg(long, value_name = "PATH")]
        to: Option<PathBuf>,
        /// Replace a file, or an empty folder, that is there
        #[arg(long)]
        replace: bool,
    },
    /// Have snapshots taken while the vault is mounted, if it has changed
    Schedule {
        /// The vault
        vault: VaultRef,
        /// How often, such as 1h or 1d
        #[arg(long, value_name = "TIME", value_parser = interval, requires = "keep", required_unless_present = "off")]
        every: Option<Duration>,
        /// How many scheduled snapshots to keep; older ones are deleted
        #[arg(long, value_name = "N", requires = "every")]
        keep: Option<NonZeroU32>,
        /// Take no more, and keep those there are
        #[arg(long, conflicts_with = "every")]
        off: bool,
    },
}

fn interval(text: &str) -> Result<Duration> {
    Some(parse_span(text)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| FailureKind::Invalid.because("it must be at least 1s"))
}

impl Command {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let json = matches!(self, Self::List { json: true, .. });
        let (vault, task) = self.into_task();
        let answer = match mount::ask_writer(home, &vault, &task)? {
            Some(answer) => answer,
            None => {
                let user = User::log_in(home, credentials)?;
                let purpose = if matches!(task, Task::List) { Purpose::Read } else { Purpose::Write };
                let opened = Opened::open(&user, &vault, purpose, false, &Event::now(OPEN))?;
                let answer = task.run(&opened, None);
                opened.close_after(Event::now(OPEN), Ok(answer))??
            }
        };
        show(answer, json)
    }

    fn into_task(self) -> (VaultRef, Task) {
        let bytes = |path: PathBuf| path.into_os_string().into_vec();
        match self {
            Self::Create { vault, name } => (vault, Task::Create(name)),
            Self::List { vault, .. } => (vault, Task::List),
            Self::Delete { vault, name } => (vault, Task::Delete(name)),
            Self::Restore { vault, name, path, to, replace } => {
                let to = bytes(to.unwrap_or_else(|| path.clone()));
                (vault, Task::Restore { name, path: bytes(path), to, replace })
            }
            Self::Schedule { vault, every, keep, .. } => (vault, Task::Schedule(every.zip(keep))),
        }
    }
}

fn show(answer: Answer, json: bool) -> Result<()> {
    match answer {
        Answer::Done(message) => say(message),
        Answer::Listing { snapshots, .. } if json => snapshots.iter().try_for_each(say_json),
        Answer::Listing { snapshots, schedule } => {
            for listed in &snapshots {
                say(format_args!(
                    "{:28} {}{}",
                    listed.name,
                    listed.taken,
                    if listed.scheduled { "  scheduled" } else { "" }
                ))?;
            }
            match schedule {
                Some((every, keep)) => say(format_args!(
                    "One is taken every {}, and {keep} are kept.",
                    indicatif::HumanDuration(every)
                )),
                None if snapshots.is_empty() => say("There are no snapshots."),
                None => Ok(()),
            }
        }
    }
}
