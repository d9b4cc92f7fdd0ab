//! Makes one generation, whether or not the service is running.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use strongroom_audit_protocol::Event;
use strongroom_bucket::{BucketDisk, without_ticket};
use strongroom_common::{Context, FailureKind, Result, SiteId, Timestamp};
use strongroom_daemon::ServiceFolder;
use strongroom_local::ballast::Ballast;
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_store::VaultStore;
use zeroize::Zeroizing;

use super::copy::{self, Fault};
use super::manifest::{MANIFEST, Manifest, SavedVault, hash_service_files};
use super::{CONFIG, CREDENTIALS, MAX_SERVICE_FILE_BYTES, REGISTRY, STORE, generation};
use crate::config::Settings;
use crate::registry::{Registry, copies, outbox};
use crate::{actions, store_lock, stores};

/// A generation that has been added to a folder of backups.
#[must_use = "its outcome may be a failure"]
#[derive(Debug)]
pub struct Backup {
    /// Its folder.
    pub path: PathBuf,
    /// How many vaults it has.
    pub vaults: usize,
    /// The store's files that were copied.
    pub copied: Tally,
    /// Those that had not changed, and are shared with the generation before.
    pub linked: Tally,
    /// Each fault that was found in the store, after the name of its vault.
    pub damage: Vec<(String, String)>,
    /// A failure if there is damage, or if the backup could not be recorded for the audit log.
    pub outcome: Result<()>,
}

/// Adds a generation to `destination`, and records the attempt however it ends. The service may be running.
pub fn back_up(folder: &ServiceFolder, destination: &Path) -> Result<Backup> {
    // The service's user could neither restore it nor add another.
    folder.refuse_root()?;
    let settings = Settings::load(&folder.config())?;
    let (site, identity) = folder.certified_identity(&settings.issuer)?;
    let (store, destination) = (copy::real_path(&settings.store)?, copy::real_path(destination)?);
    if destination.starts_with(&store) {
        return Err(FailureKind::Invalid.because(format!(
            "{} is inside the store; choose a folder outside it, best on another disk",
            destination.display()
        )));
    }
    files::create_private_folder(&destination)?;
    let _only_backup = files::try_lock(&destination.join("backup.lock"))?.ok_or_else(|| {
        FailureKind::Conflict.because(format!("another backup is writing to {}", destination.display()))
    })?;
    // The service discards no pack while this is held, and no restore starts.
    let _packs_stay = store_lock::wait(&store)?;
    // A full disk is a good reason for a backup, and the registry needs a little room to open.
    Ballast::in_folder(folder.path()).make_way(0);
    let registry = Registry::open(folder.database(), site.id())?;

    let mut event = Event::now(actions::BACKUP).on(destination.display());
    let made = stores::bucket_beside(&settings)
        .and_then(|bucket| add_generation(folder, &store, bucket, site.id(), &destination));
    if let Ok(made) = &made {
        event = event.with("generation", made.name()).with("vaults", made.manifest.vaults.len());
    }
    let backup = made.map(|made| made.summarise(&destination));
    if let Err(failure) | Ok(Backup { outcome: Err(failure), .. }) = &backup {
        event = event.ended_by(failure);
    }
    let recorded = registry.write(|db| outbox::append(db, &site, &identity.signing, &[event]));
    let recorded = recorded.context(|| "the backup is complete, but cannot be recorded for the audit log");
    backup.map(|backup| Backup { outcome: backup.outcome.and(recorded), ..backup })
}

fn add_generation(
    folder: &ServiceFolder,
    store: &Path,
    bucket: Option<Arc<BucketDisk>>,
    site: SiteId,
    destination: &Path,
) -> Result<Made> {
    let previous = generation::newest(destination)?;
    // A manifest that cannot be read must not stand in the way of a sound generation.
    let theirs = previous.as_ref().and_then(|(_, path)| Manifest::of(path).ok()).map(|found| found.site);
    if let Some(other) = theirs.filter(|&other| other != site) {
        let message = format!("{} holds backups of another site, {other}", destination.display());
        return Err(FailureKind::Conflict.because(message));
    }
    for leftover in copy::list(destination)?.iter().filter(|path| generation::is_partial(path)) {
        fs::remove_dir_all(leftover).context(|| format!("cannot remove {}", leftover.display()))?;
    }
    // The last one made must sort last, even if the clock has stepped back.
    let earliest = previous.as_ref().map(|(time, _)| time.plus(Duration::from_micros(1)));
    let time = earliest.into_iter().fold(Timestamp::now(), Timestamp::max);
    let partial = destination.join(generation::partial_name(time));
    let builder = Builder {
        site,
        store,
        bucket,
        target: partial.join(STORE),
        previous: previous.map(|(_, path)| path.join(STORE)),
        copied: Tally::default(),
        linked: Tally::default(),
    };
    let made = builder.build(folder, &partial, time).map_err(|failure| {
        // It may have filled the disk. If it stays, the next backup removes it.
        let _ = fs::remove_dir_all(&partial);
        match failure.kind() {
            FailureKind::NoSpace => FailureKind::NoSpace.because(format!(
                "{failure}. No generation was added, and the earlier ones are whole; \
                 make room in {}, or back up to a larger disk",
                destination.display()
            )),
            _ => failure,
        }
    })?;
    copy::rename(&partial, &destination.join(made.name()))?;
    copy::flush(destination)?;
    Ok(made)
}

/// A count of files.
#[derive(Debug, Default)]
pub struct Tally {
    /// How many there are.
    pub files: u64,
    /// Their total size.
    pub bytes: u64,
}

impl Tally {
    fn add(&mut self, bytes: u64) -> u64 {
        self.files += 1;
        self.bytes += bytes;
        bytes
    }
}

struct Builder<'a> {
    site: SiteId,
    store: &'a Path,
    bucket: Option<Arc<BucketDisk>>,
    /// The new generation's store.
    target: PathBuf,
    /// The store of the generation before.
    previous: Option<PathBuf>,
    copied: Tally,
    linked: Tally,
}

impl Builder<'_> {
    fn build(mut self, folder: &ServiceFolder, partial: &Path, time: Timestamp) -> Result<Made> {
        files::create_private_folder(&self.target)?;
        // First, so that it knows of no vault and no commit that the copy of the store lacks.
        let registered = copies::take(folder.database(), &partial.join(REGISTRY))?;
        copy::flush(&partial.join(REGISTRY))?;
        for name in CREDENTIALS.into_iter().chain([CONFIG]) {
            let contents = Zeroizing::new(files::read(&folder.path().join(name), MAX_SERVICE_FILE_BYTES)?);
            files::create(&partial.join(name), &contents, Readers::Owner)?;
        }
        let mut vaults = Vec::new();
        for row in registered {
            let (name, damage, files) = (row.name.to_string(), Vec::new(), BTreeMap::new());
            let mut vault = SavedVault { id: row.id, name, head: None, damage, files };
            self.save_vault(&mut vault)?;
            vaults.push(vault);
        }
        let manifest = Manifest { site: self.site, time, service: hash_service_files(partial)?, vaults };
        manifest.create(&partial.join(MANIFEST))?;
        copy::flush_tree(partial)?;
        Ok(Made { manifest, copied: self.copied, linked: self.linked })
    }

    fn save_vault(&mut self, vault: &mut SavedVault) -> Result<()> {
        let inventory = match &self.bucket {
            Some(bucket) => VaultStore::new(bucket.clone(), self.site, vault.id).inventory(),
            None => vault.inventory(self.store, self.site),
        };
        let inventory = match inventory {
            Ok(inventory) => inventory,
            Err(failure) => {
                vault.damage.push(failure.to_string());
                return self.save_as_it_is(Path::new(&vault.id.to_string()), vault);
            }
        };
        vault.head = Some(inventory.head);
        for (file, contents) in inventory.others {
            let path = self.target.join(&file);
            copy::make_parent(&path)?;
            files::create(&path, &contents, Readers::Owner)?;
            vault.files.insert(file, self.copied.add(contents.len() as u64));
        }
        inventory.packs.iter().try_for_each(|pack| self.save_file(pack, vault))
    }

    fn save_as_it_is(&mut self, folder: &Path, vault: &mut SavedVault) -> Result<()> {
        let listed = copy::list(&self.store.join(folder));
        let mut paths =
            listed.inspect_err(|failure| vault.damage.push(failure.to_string())).unwrap_or_default();
        // The vault may be in use, and only packs that are listed after the journal was copied cover it.
        paths.sort_by_key(|path| copy::name_of(path) != "journal");
        for path in paths {
            match copy::name_of(&path) {
                "" => vault.damage.push(format!("{} is left out, as its name is not UTF-8", path.display())),
                name if copy::is_folder(&path) => self.save_as_it_is(&folder.join(name), vault)?,
                // A pack that is in both places comes just before its ticket.
                name if vault.files.contains_key(&without_ticket(&folder.join(name))) => {}
                name => self.save_file(&without_ticket(&folder.join(name)), vault)?,
            }
        }
        Ok(())
    }

    fn save_file(&mut self, file: &Path, vault: &mut SavedVault) -> Result<()> {
        let target = self.target.join(file);
        copy::make_parent(&target)?;
        if let Some(bucket) = self.bucket.clone()
            && let Some(stamp) = bucket.uploaded(file)
        {
            return self.save_from_bucket(&bucket, file, stamp, vault);
        }
        let bad_page = |failure| {
            let cause = format!("{failure}; its copy has zeros for what could not be read");
            if vault.damage.last() != Some(&cause) {
                vault.damage.push(cause);
            }
            Ok(())
        };
        let size = match stamp(&self.store.join(file)).and_then(|now| self.link_if_unchanged(file, now)) {
            Some(size) => self.linked.add(size),
            None => match copy::copy_around(&self.store.join(file), &target, bad_page) {
                Ok(size) => self.copied.add(size),
                Err(Fault::Target(failure)) => return Err(failure),
                Err(Fault::Source(failure)) => {
                    vault.damage.push(failure.to_string());
                    return files::remove(&target);
                }
            },
        };
        vault.files.insert(file.to_owned(), size);
        Ok(())
    }

    fn save_from_bucket(
        &mut self,
        bucket: &BucketDisk,
        pack: &Path,
        now: Stamp,
        vault: &mut SavedVault,
    ) -> Result<()> {
        if let Some(size) = self.link_if_unchanged(pack, now) {
            vault.files.insert(pack.to_owned(), self.linked.add(size));
            return Ok(());
        }
        let download = match bucket.download(pack).context(|| format!("cannot fetch {}", pack.display())) {
            Err(failure) if failure.kind() == FailureKind::Integrity => {
                vault.damage.push(failure.to_string());
                return Ok(());
            }
            other => other?,
        };
        let target = self.target.join(pack);
        files::create(&target, &download.bytes, Readers::Owner)?;
        match download.is_sound {
            true => File::open(&target)?.set_modified(now.1)?,
            false => vault.damage.push(format!("{} has changed in the bucket", pack.display())),
        }
        vault.files.insert(pack.to_owned(), self.copied.add(download.bytes.len() as u64));
        Ok(())
    }

    fn link_if_unchanged(&self, file: &Path, now: Stamp) -> Option<u64> {
        let earlier = self.previous.as_ref()?.join(file);
        (stamp(&earlier)? == now && fs::hard_link(&earlier, self.target.join(file)).is_ok()).then_some(now.0)
    }
}

/// A name and a size are not enough, since pack numbers are used again after a rollback.
type Stamp = (u64, SystemTime);

fn stamp(file: &Path) -> Option<Stamp> {
    file.metadata().and_then(|found| Ok((found.len(), found.modified()?))).ok()
}

struct Made {
    manifest: Manifest,
    copied: Tally,
    linked: Tally,
}

impl Made {
    fn name(&self) -> String {
        generation::name(self.manifest.time)
    }

    fn summarise(self, destination: &Path) -> Backup {
        let path = destination.join(self.name());
        let Self { manifest: Manifest { vaults, .. }, copied, linked } = self;
        let (mut damage, mut damaged) = (Vec::new(), Vec::new());
        for vault in vaults.iter().filter(|vault| !vault.damage.is_empty()) {
            damage.extend(vault.damage.iter().map(|cause| (vault.name.clone(), cause.clone())));
            damaged.push(vault.name.as_str());
        }
        let outcome = match damaged.is_empty() {
            true => Ok(()),
            false => Err(FailureKind::Integrity.because(format!(
                "damaged in the store, and copied as found: {}; keep the older generations",
                damaged.join(", ")
            ))),
        };
        Backup { path, vaults: vaults.len(), copied, linked, damage, outcome }
    }
}
