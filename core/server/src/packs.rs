//! Moves packs between the store's folder and a bucket, and checks them.

use strongroom_audit_protocol::Event;
use strongroom_bucket::{Moved, PackLocation, Survey};
use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_daemon::ServiceFolder;

use crate::config::Settings;
use crate::registry::{Registry, outbox};
use crate::{actions, store_lock, stores};

fn no_bucket() -> Failure {
    FailureKind::Usage.because("the config has no [bucket], and every pack is in the folder")
}

/// Moves every pack to the place that the config names, and returns that. The service must be stopped.
///
/// `progress` is told how many packs are done, and of how many.
pub fn move_packs(
    folder: &ServiceFolder,
    progress: impl Fn(u64, u64) + Sync,
) -> Result<(PackLocation, Moved)> {
    let settings = Settings::load(&folder.config())?;
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&settings.issuer)?;
    let reserve = stores::reserve(&settings.store, folder.path())?;
    let disk = stores::bucket(&settings, reserve)?.ok_or_else(no_bucket)?;
    let (_no_backup, place) = (store_lock::take(&settings.store)?, settings.packs.name());
    // Before, since it may be interrupted at any time.
    let (registry, event) =
        (Registry::open(folder.database(), site.id())?, Event::now(actions::MOVE_PACKS).with("to", place));
    registry.write(|db| outbox::append(db, &site, &identity.signing, &[event]))?;

    let moved = disk.move_packs(progress).context(|| "nothing is lost, and the same command goes on")?;
    Ok((settings.packs, moved))
}

/// Finds where the packs are, and which of them the bucket has lost. The service may be running.
pub fn check_packs(folder: &ServiceFolder) -> Result<Survey> {
    stores::bucket_beside(&Settings::load(&folder.config())?)?.ok_or_else(no_bucket)?.survey()
}
