//! Packs in a bucket: `strongroomd packs`, and the sweeping that the service does.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;
use strongroom_audit_protocol::Event;
use strongroom_bucket::{BucketDisk, Place};
use strongroom_common::process::{note, say};
use strongroom_common::{Context, Failure, FailureKind, Result, size};
use strongroom_daemon::ServiceFolder;
use strongroom_store::Reserve;

use crate::config::Settings;
use crate::registry::{Registry, outbox};
use crate::service::Service;
use crate::{actions, service_folder, store_lock};

const SWEEP_EVERY: Duration = Duration::from_secs(10);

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

/// The store with its bucket, if the config names one.
pub(crate) fn bucket(settings: &Settings, reserve: Arc<Reserve>) -> Result<Option<Arc<BucketDisk>>> {
    match &settings.bucket {
        Some(bucket) => Ok(Some(BucketDisk::new(&settings.store, reserve, bucket, settings.packs)?.into())),
        // Going on would look like the loss of those packs.
        None if strongroom_bucket::is_in_use(&settings.store) => Err(FailureKind::Invalid.because(
            "the store has packs in a bucket, and the config names none; put [bucket] back until `strongroomd packs move` has emptied it",
        )),
        None => Ok(None),
    }
}

/// The same, for a command beside the service, which leaves the service's ballast alone.
pub(crate) fn bucket_beside(settings: &Settings) -> Result<Option<Arc<BucketDisk>>> {
    bucket(settings, Reserve::in_folder(&settings.store).into())
}

fn no_bucket() -> Failure {
    FailureKind::Usage.because("the config has no [bucket], and every pack is in the folder")
}

fn move_all(folder: &ServiceFolder) -> Result<()> {
    let settings = Settings::load(&folder.config())?;
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&settings.issuer)?;
    let reserve = crate::stores::reserve(&settings.store, folder.path())?;
    let disk = bucket(&settings, reserve)?.ok_or_else(no_bucket)?;
    let (_no_backup, place) = (store_lock::take(&settings.store)?, settings.packs.name());
    // Before, since it may be interrupted at any time.
    let (registry, event) =
        (Registry::open(folder.database(), site.id())?, Event::now(actions::MOVE_PACKS).with("to", place));
    registry.write(|db| outbox::append(db, &site, &identity.signing, &[event]))?;

    let bar = ProgressBar::no_length();
    let moved = disk.move_packs(|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    let moved = moved.context(|| "nothing is lost, and the same command goes on")?;
    say(format_args!("Moved {} packs ({}) to the {place}.", moved.packs, size::show(moved.bytes)))?;
    report_damage(moved.damaged)?;
    match settings.packs {
        Place::Folder => say("Start the service again. The config no longer needs its [bucket]."),
        Place::Bucket => say(
            "Start the service again. The store's folder is still needed: it has the journals and the keyrings.",
        ),
    }
}

fn check(folder: &ServiceFolder) -> Result<()> {
    let survey = bucket_beside(&Settings::load(&folder.config())?)?.ok_or_else(no_bucket)?.survey()?;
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

/// Deletes discarded packs from the bucket, and notes whether it answers, until the service stops.
pub(crate) fn sweep(service: &Service) {
    let Some(bucket) = &service.stores.bucket else { return };
    loop {
        let swept = bucket.sweep();
        let trouble = swept.clone().err();
        if std::mem::replace(&mut *service.stores.bucket_trouble.lock(), trouble.clone()) != trouble {
            trouble.map_or_else(
                || tracing::info!("the bucket answers again"),
                |failure| tracing::warn!("{failure}"),
            );
        }
        if !service.activity_bell.pause(if swept == Ok(true) { Duration::ZERO } else { SWEEP_EVERY }) {
            return;
        }
    }
}
