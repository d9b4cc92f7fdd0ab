//! `strongroomd packs`.

use std::path::PathBuf;

use indicatif::ProgressBar;
use strongroom_bucket::PackLocation;
use strongroom_common::{FailureKind, Result, size};
use strongroom_daemon::ServiceFolder;
use strongroom_terminal::process::{note, say};
use strongroomd::service_folder;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Move every pack to where the config's `packs` says, with the service stopped; it can be interrupted
    Move {
        /// The service's folder
        folder: PathBuf,
    },
    /// Say where the packs are, and check that the bucket lists each one, while the service runs or not
    Check {
        /// The service's folder
        folder: PathBuf,
    },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Move { folder } => move_all(&service_folder(folder)),
            Self::Check { folder } => check(&service_folder(folder)),
        }
    }
}

fn move_all(folder: &ServiceFolder) -> Result<()> {
    let bar = ProgressBar::no_length();
    let moved = strongroomd::move_packs(folder, |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    let (place, moved) = moved?;
    say(format_args!("Moved {} packs ({}) to the {}.", moved.packs, size::show(moved.bytes), place.name()))?;
    report_damage(moved.damaged)?;
    match place {
        PackLocation::Folder => say("Start the service again. The config no longer needs its [bucket]."),
        PackLocation::Bucket => say(
            "Start the service again. The store's folder is still needed: it has the journals and the keyrings.",
        ),
    }
}

fn check(folder: &ServiceFolder) -> Result<()> {
    let survey = strongroomd::check_packs(folder)?;
    say(format_args!("Packs in the folder: {}. In the bucket: {}.", survey.in_folder, survey.in_bucket))?;
    if survey.strays > 0 {
        say(format_args!("Objects that no vault uses, or that have only just come: {}.", survey.strays))?;
    }
    report_damage(survey.damaged)
}

fn report_damage(damaged: Vec<(PathBuf, impl std::fmt::Display)>) -> Result<()> {
    damaged.iter().for_each(|(pack, cause)| note(format_args!("{}: {cause}", pack.display())));
    match damaged.len() {
        0 => Ok(()),
        count => Err(FailureKind::Integrity.because(format!(
            "damaged packs: {count}; their owners' `strongroom vault check` names the files"
        ))),
    }
}
