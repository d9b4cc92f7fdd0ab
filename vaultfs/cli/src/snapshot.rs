//! `strongroom snapshot`.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use strongroom_common::{FailureKind, Result, SnapshotName, VaultRef, parse_span};
use strongroom_researcher::{ListedSnapshot, Researcher, Snapshots};
use strongroom_terminal::process::{say, say_json};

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
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        match self {
            Self::Create { vault, name } => {
                say(format_args!("Took the snapshot {}.", researcher.take_snapshot(&vault, name)?))
            }
            Self::List { vault, json: true } => {
                researcher.snapshots(&vault)?.snapshots.iter().try_for_each(say_json)
            }
            Self::List { vault, json: false } => show(&researcher.snapshots(&vault)?),
            Self::Delete { vault, name } => {
                researcher.delete_snapshot(&vault, &name)?;
                say(format_args!("Deleted the snapshot {name}."))
            }
            Self::Restore { vault, name, path, to, replace } => {
                let place = researcher.restore_from_snapshot(
                    &vault,
                    &name,
                    &path,
                    to.as_ref().unwrap_or(&path),
                    replace,
                )?;
                say(format_args!("Restored {place} from {name}."))
            }
            Self::Schedule { vault, every, keep, .. } => {
                let schedule = every.zip(keep);
                researcher.schedule_snapshots(&vault, schedule)?;
                say(match schedule {
                    Some(_) => "Set the schedule. It runs while the vault is mounted.",
                    None => "Ended the schedule.",
                })
            }
        }
    }
}

fn show(Snapshots { snapshots, schedule }: &Snapshots) -> Result<()> {
    for ListedSnapshot { name, taken, scheduled } in snapshots {
        say(format_args!("{name:28} {taken}{}", if *scheduled { "  scheduled" } else { "" }))?;
    }
    match *schedule {
        Some((every, keep)) => {
            say(format_args!("One is taken every {}, and {keep} are kept.", indicatif::HumanDuration(every)))
        }
        None if snapshots.is_empty() => say("There are no snapshots."),
        None => Ok(()),
    }
}
