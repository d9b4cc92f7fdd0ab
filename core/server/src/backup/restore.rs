//! Puts a generation in place. Nothing that was there is deleted.

use std::fs::{self};
use std::path::{Path, PathBuf};

use strongroom_audit_protocol::Event;
use strongroom_common::files::{self, Readers};
use strongroom_common::process::{note, say};
use strongroom_common::{Context, FailureKind, Result, SiteId, Timestamp, VaultId, config};
use strongroom_daemon::ServiceFolder;
use strongroom_keys::PublicKey;
use zeroize::Zeroizing;

use super::copy::{self, Fault};
use super::manifest::{MANIFEST, Manifest};
use super::{CONFIG, CREDENTIALS, REGISTRY, STORE, generation};
use crate::config::Settings;
use crate::registry::{copies, outbox};
use crate::{actions, service_folder};

/// Starts the name of a folder for what a restore has moved aside.
const REPLACED: &str = "replaced-";
/// The folder, in the service's and in the store, where the copies wait until all are whole.
const STAGING: &str = "restore.partial";
const REGISTRY_FILES: [&str; 3] = [REGISTRY, "registry.db-wal", "registry.db-shm"];

#[derive(clap::Args)]
pub(crate) struct RestoreOptions {
    /// Move an existing registry and existing vaults aside; nothing is deleted
    #[arg(long)]
    replace: bool,
    /// Where the store goes, if FOLDER has no config yet; a relative path starts at FOLDER
    #[arg(long, value_name = "PATH")]
    store: Option<PathBuf>,
    /// Go on although some vaults' files in the backup are missing or changed
    #[arg(long)]
    accept_damage: bool,
}

/// Restores `backup`, which is a generation or a folder of them, into `folder`.
pub(crate) fn restore(backup: &Path, folder: &ServiceFolder, options: &RestoreOptions) -> Result<()> {
    let source = choose_generation(&copy::real_path(backup)?)?;
    let manifest = Manifest::of(&source)?;
    manifest.check_service_files(&source)?;
    let mut damaged = check_vaults(&manifest, &source, options)?;
    let place = Target::choose(&source, folder, options)?;
    let (site, identity) =
        service_folder(source.clone()).certified_identity(&place.issuer).context(|| {
            format!("the backup is not of the site that {} is set up for", folder.path().display())
        })?;

    files::create_private_folder(folder.path())?;
    let _claim = folder.claim()?;
    refuse_another_site(folder, &place.issuer, site.id())?;
    files::create_private_folder(&place.store)?;
    let _no_backup = crate::store_lock::take(&place.store)?;
    let in_the_way = InTheWay::find(folder, &place, options)?;

    let staging = Staging::new(folder.path(), &place.store)?;
    let staged_registry = staging.own.join(REGISTRY);
    let mut stage = || {
        copy_vaults(&manifest, &source, &staging.store, options, &mut damaged)?;
        let mut event = Event::now(actions::RESTORE).on(source.display()).with("taken", manifest.time);
        event = event.with("vaults", manifest.vaults.len()).with("damaged", damaged.len());
        copy::copy(&source.join(REGISTRY), &staged_registry)?;
        copies::revive(&staged_registry, |db| outbox::append(db, &site, &identity.signing, &[event]))?;
        copy::flush(&staged_registry)
    };
    stage().context(|| "nothing was replaced, as the backup cannot be copied")?;

    let switch = || {
        in_the_way.move_aside(folder.path(), &place.store)?;
        write_missing_files(&source, folder, &place)?;
        for vault in manifest.vaults.iter().map(|vault| vault.id.to_string()) {
            copy::rename(&staging.store.join(&vault), &place.store.join(&vault))?;
        }
        copy::flush(&place.store)?;
        // The registry goes first and comes last, because the service does not start without one.
        copy::rename(&staged_registry, folder.database())?;
        copy::flush(folder.path())
    };
    switch().context(|| "the restore is unfinished; run it again with --replace")?;
    drop(staging);
    for file in Settings::load(&folder.config())?.named_files().filter(|file| !file.exists()) {
        note(format_args!(
            "Warning: the config names {}, which is in no backup. Put it back before you start the service.",
            file.display()
        ));
    }
    report(&manifest, &source, &place.store, &damaged)
}

/// The two [`STAGING`] folders, which are removed when this is dropped.
struct Staging {
    own: PathBuf,
    store: PathBuf,
}

impl Staging {
    /// Clears what an interrupted restore has left.
    fn new(own_folder: &Path, store: &Path) -> Result<Self> {
        let staging = Self { own: own_folder.join(STAGING), store: store.join(STAGING) };
        for folder in [&staging.own, &staging.store] {
            files::optional(
                fs::remove_dir_all(folder).context(|| format!("cannot remove {}", folder.display())),
            )?;
            files::create_private_folder(folder)?;
        }
        Ok(staging)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // If they stay, the next restore removes them.
        let _ = [&self.own, &self.store].map(fs::remove_dir_all);
    }
}

fn write_missing_files(source: &Path, folder: &ServiceFolder, place: &Target) -> Result<()> {
    if let Some(text) = &place.new_config {
        files::create(&folder.config(), text, Readers::Everyone)?;
    }
    for name in CREDENTIALS.into_iter().filter(|name| !folder.path().join(name).exists()) {
        files::create(
            &folder.path().join(name),
            &Zeroizing::new(fs::read(source.join(name))?),
            Readers::Owner,
        )?;
    }
    Ok(())
}

fn choose_generation(backup: &Path) -> Result<PathBuf> {
    if generation::is_partial(backup) {
        return Err(FailureKind::Invalid.because(format!("{} was never finished", backup.display())));
    }
    if backup.join(MANIFEST).exists() {
        return Ok(backup.to_owned());
    }
    let missing = || format!("{} has no {MANIFEST}, and holds no finished backup", backup.display());
    Ok(generation::newest(backup)?.ok_or_else(|| FailureKind::NotFound.because(missing()))?.1)
}

/// Returns the names of the vaults that will not be whole.
fn check_vaults<'a>(manifest: &'a Manifest, source: &Path, options: &RestoreOptions) -> Result<Vec<&'a str>> {
    let mut damaged = Vec::new();
    for vault in &manifest.vaults {
        match vault.check(source, manifest.site) {
            Ok(()) if vault.damage.is_empty() => continue,
            Ok(()) => note(format_args!("{} was damaged when it was backed up", vault.name)),
            Err(failure) if options.accept_damage => note(format_args!("{}: {failure}", vault.name)),
            Err(failure) => {
                return Err(FailureKind::Integrity.because(format!(
                    "the backup of {} is damaged: {failure}; nothing was changed. \
                     Restore another generation, or what is left of this one with --accept-damage",
                    vault.name
                )));
            }
        }
        damaged.push(vault.name.as_str());
    }
    Ok(damaged)
}

/// What the config says, or will say once it is written.
struct Target {
    issuer: PublicKey,
    store: PathBuf,
    new_config: Option<Vec<u8>>,
}

impl Target {
    fn choose(source: &Path, folder: &ServiceFolder, options: &RestoreOptions) -> Result<Self> {
        let locate = |store: &Path| copy::real_path(&config::resolve(&folder.config(), store)?);
        let (settings, new_config) = match files::optional(Settings::load(&folder.config()))? {
            Some(kept) => (kept, None),
            None => {
                let mut saved: Settings = config::load(&source.join(CONFIG))?;
                let text = match &options.store {
                    None => fs::read(source.join(CONFIG))?,
                    Some(store) => {
                        saved.store.clone_from(store);
                        format!("issuer = \"{}\"\n\n{}", saved.issuer, saved.to_toml()?).into_bytes()
                    }
                };
                (saved, Some(text))
            }
        };
        let store = locate(&settings.store)?;
        if options.store.as_deref().map(locate).transpose()?.is_some_and(|asked| asked != store) {
            return Err(FailureKind::Conflict.because(format!(
                "{} is kept, and puts the store at {}; change it there instead of with --store",
                folder.config().display(),
                store.display()
            )));
        }
        if store.starts_with(source) || copy::real_path(folder.path())?.starts_with(source) {
            return Err(FailureKind::Invalid.because("a backup cannot be restored into itself"));
        }
        Ok(Self { issuer: settings.issuer, store, new_config })
    }
}

/// Either witness may be unreadable: that can be the reason for the restore.
fn refuse_another_site(folder: &ServiceFolder, issuer: &PublicKey, site: SiteId) -> Result<()> {
    let certified = folder.site(issuer).ok().map(|found| found.id());
    let registered = copies::site_of(folder.database()).ok();
    match certified.into_iter().chain(registered).find(|&found| found != site) {
        None => Ok(()),
        Some(other) => Err(FailureKind::Conflict.because(format!(
            "{} belongs to another site, {other}, and the backup is of {site}; nothing was changed",
            folder.path().display()
        ))),
    }
}

/// What a restore has to move aside, in the service's folder and in the store.
struct InTheWay {
    own: Vec<PathBuf>,
    stored: Vec<PathBuf>,
}

impl InTheWay {
    fn find(folder: &ServiceFolder, place: &Target, options: &RestoreOptions) -> Result<Self> {
        // Credentials that work are kept, since they may be newer than the backup's.
        let stale: &[&str] =
            if folder.certified_identity(&place.issuer).is_ok() { &[] } else { &CREDENTIALS };
        let own = REGISTRY_FILES.iter().chain(stale).map(|name| folder.path().join(name));
        let own: Vec<_> = own.filter(|path| path.symlink_metadata().is_ok()).collect();
        let is_furniture =
            |name: &str| matches!(name, "lost+found" | "ballast" | STAGING) || name.starts_with(REPLACED);
        let mut stored = copy::list(&place.store)?;
        stored.retain(|path| !is_furniture(copy::name_of(path)));

        // The backup's config may name the store of a service that is running from another folder.
        if !stored.is_empty() && place.new_config.is_some() && options.store.is_none() {
            return Err(FailureKind::Conflict.because(format!(
            "the backup's config puts the store at {}, which is not empty; say where it goes with --store",
            place.store.display()
        )));
        }
        if let Some(taken) = own.iter().chain(&stored).next().filter(|_| !options.replace) {
            let message =
                format!("{} exists already; --replace moves what is in the way aside", taken.display());
            return Err(FailureKind::Conflict.because(message));
        }
        // The bucket may be what was lost, so the restored store starts without it.
        let is_stores =
            |name: &str| name.parse::<VaultId>().is_ok() || strongroom_bucket::is_bookkeeping(name);
        stored.retain(|path| is_stores(copy::name_of(path)));
        Ok(Self { own, stored })
    }

    fn move_aside(&self, own_folder: &Path, store: &Path) -> Result<()> {
        let name = format!("{REPLACED}{}", generation::name(Timestamp::now()));
        move_into(&self.own, own_folder, &name)?;
        // Within the store, which may be a mount point.
        move_into(&self.stored, store, &name)
    }
}

fn move_into(paths: &[PathBuf], folder: &Path, name: &str) -> Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    let aside = folder.join(name);
    files::create_private_folder(&aside)?;
    paths.iter().try_for_each(|path| copy::rename(path, &aside.join(copy::name_of(path))))?;
    copy::flush(&aside)?;
    copy::flush(folder)?;
    say(format_args!("Moved what was in the way to {}.", aside.display()))
}

fn copy_vaults<'a>(
    manifest: &'a Manifest,
    source: &Path,
    store: &Path,
    options: &RestoreOptions,
    damaged: &mut Vec<&'a str>,
) -> Result<()> {
    for vault in &manifest.vaults {
        let root = store.join(vault.id.to_string());
        files::create_private_folder(&root)?;
        for file in vault.files.keys() {
            match copy::copy(&source.join(STORE).join(file), &store.join(file)) {
                Err(Fault::Source(failure)) if options.accept_damage => {
                    note(failure);
                    if !damaged.contains(&vault.name.as_str()) {
                        damaged.push(&vault.name);
                    }
                }
                copied => drop(copied?),
            }
        }
        copy::flush_tree(&root)?;
    }
    Ok(())
}

fn report(manifest: &Manifest, source: &Path, store: &Path, damaged: &[&str]) -> Result<()> {
    say(format_args!(
        "Restored {}. Vaults: {}, in {}.",
        source.display(),
        manifest.vaults.len(),
        store.display()
    ))?;
    say("Every session has ended. Start the service, and have users log in again.")?;
    say(format_args!(
        "A vault written to after {} has lost commits. Mounting it gives exit 4 until its owner runs \
         `strongroom mount --accept-rollback`.",
        manifest.time
    ))?;
    say("The audit service's folder is not part of this backup: it is backed up separately.")?;
    match damaged {
        [] => Ok(()),
        _ => Err(FailureKind::Integrity.because(format!("restored, but damaged: {}", damaged.join(", ")))),
    }
}
