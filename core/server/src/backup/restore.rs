//! Puts a generation in place. Nothing that was there is deleted.

use std::fs;
use std::path::{Path, PathBuf};

use strongroom_audit_protocol::Event;
use strongroom_common::{Context, Failure, FailureKind, Result, SiteId, Timestamp, VaultId};
use strongroom_daemon::ServiceFolder;
use strongroom_keys::PublicKey;
use strongroom_local::config;
use strongroom_local::files::{self, Readers};
use zeroize::Zeroizing;

use super::copy::{self, Fault};
use super::manifest::{MANIFEST, Manifest};
use super::review::Reviewer;
use super::{CONFIG, CREDENTIALS, REGISTRY, STORE, generation};
use crate::config::Settings;
use crate::folder::service_folder;
use crate::registry::{Registry, copies, delegations, outbox};
use crate::{actions, store_lock};

/// Starts the name of a folder for what a restore has moved aside.
const REPLACED: &str = "replaced-";
/// The folder, in the service's and in the store, where the copies wait until all are whole.
const STAGING: &str = "restore.partial";
const REGISTRY_FILES: [&str; 3] = [REGISTRY, "registry.db-wal", "registry.db-shm"];

/// What a restore may do.
#[derive(Debug, Default)]
pub struct RestoreOptions {
    /// Whether to move an existing registry and existing vaults aside.
    pub replace: bool,
    /// Where the store goes, if the folder has no config yet. A relative path starts at the folder.
    pub store: Option<PathBuf>,
    /// Whether to go on although some vaults' files in the backup are missing or changed.
    pub accept_damage: bool,
}

/// What a restore tells at once, since the operator needs to know it even if a later step fails.
#[derive(Debug)]
pub enum RestoreNotice<'a> {
    /// The vault of this name was damaged already when it was backed up.
    DamagedInStore(&'a str),
    /// The backup of the vault of this name is damaged, and that has been accepted.
    DamagedInBackup(&'a str, &'a Failure),
    /// A file of the backup cannot be read, and is left out.
    Unreadable(&'a Failure),
    /// What was in the way is now in this folder.
    MovedAside(&'a Path),
}

/// Hears each notice. An error ends the restore.
type Tell<'a> = &'a dyn Fn(RestoreNotice) -> Result<()>;

/// A backup that has been put in place.
#[must_use = "its outcome may be a failure"]
#[derive(Debug)]
pub struct Restored {
    /// The generation.
    pub source: PathBuf,
    /// When it was taken.
    pub taken: Timestamp,
    /// How many vaults it has.
    pub vaults: usize,
    /// The store that has them now.
    pub store: PathBuf,
    /// Certificates and keys that the config names, and that are not there.
    pub missing_files: Vec<PathBuf>,
    /// The report on changes made since the backup; or why the audit log cannot be asked for those yet.
    pub lost_changes: Result<Vec<String>>,
    /// A failure if any vault is not whole.
    pub outcome: Result<()>,
}

/// Restores `backup`, which is a generation or a folder of them, into `folder`. The service must be stopped.
pub fn restore(
    backup: &Path,
    folder: &ServiceFolder,
    options: &RestoreOptions,
    tell: Tell,
) -> Result<Restored> {
    let source = choose_generation(&copy::real_path(backup)?)?;
    let manifest = Manifest::of(&source)?;
    manifest.check_service_files(&source)?;
    let mut damaged = check_vaults(&manifest, &source, options, tell)?;
    let place = Target::choose(&source, folder, options)?;
    let (site, identity) =
        service_folder(source.clone()).certified_identity(&place.issuer).context(|| {
            format!("the backup is not of the site that {} is set up for", folder.path().display())
        })?;

    files::create_private_folder(folder.path())?;
    let _claim = folder.claim()?;
    refuse_another_site(folder, &place.issuer, site.id())?;
    files::create_private_folder(&place.store)?;
    let _no_backup = store_lock::take(&place.store)?;
    // Before the registry's files are listed, since reading it may add to them.
    let undelivered = copies::waiting_batches(folder.database());
    let in_the_way = InTheWay::find(folder, &place, options)?;

    let staging = Staging::new(folder.path(), &place.store)?;
    let staged_registry = staging.own.join(REGISTRY);
    let mut stage = || {
        copy_vaults(&manifest, &source, &staging.store, options, tell, &mut damaged)?;
        let mut event = Event::now(actions::RESTORE).on(source.display()).with("taken", manifest.time);
        event = event.with("vaults", manifest.vaults.len()).with("damaged", damaged.len());
        copy::copy(&source.join(REGISTRY), &staged_registry)?;
        copies::revive(&staged_registry, |db| {
            outbox::adopt(db, &undelivered)?;
            let revoked = delegations::revoke_all(db, &delegations::all_live(db)?, "restore")?;
            outbox::append(db, &site, &identity.signing, &[vec![event], revoked].concat())
        })?;
        copy::flush(&staged_registry)
    };
    stage().context(|| "nothing was replaced, as the backup cannot be copied")?;

    let switch = || {
        in_the_way.move_aside(folder.path(), &place.store, tell)?;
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
    let settings = Settings::load(&folder.config())?;
    let missing_files = settings.named_files().filter(|file| !file.exists()).cloned().collect();
    let lost_changes = Registry::open(folder.database(), site.id()).and_then(|registry| {
        let (audit_service, folder) = (&settings.audit_service, folder.path());
        Reviewer { registry: &registry, site: &site, identity: &identity, audit_service, folder }.review()
    });
    let outcome = match damaged[..] {
        [] => Ok(()),
        _ => Err(FailureKind::Integrity.because(format!("restored, but damaged: {}", damaged.join(", ")))),
    };
    let (taken, vaults) = (manifest.time, manifest.vaults.len());
    Ok(Restored { source, taken, vaults, store: place.store, missing_files, lost_changes, outcome })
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
fn check_vaults<'a>(
    manifest: &'a Manifest,
    source: &Path,
    options: &RestoreOptions,
    tell: Tell,
) -> Result<Vec<&'a str>> {
    let mut damaged = Vec::new();
    for vault in &manifest.vaults {
        match vault.check(source, manifest.site) {
            Ok(()) if vault.damage.is_empty() => continue,
            Ok(()) => tell(RestoreNotice::DamagedInStore(&vault.name))?,
            Err(failure) if options.accept_damage => {
                tell(RestoreNotice::DamagedInBackup(&vault.name, &failure))?
            }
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

/// Either source may be unreadable: that can be the reason for the restore.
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
        let may_stay =
            |name: &str| matches!(name, "lost+found" | "ballast" | STAGING) || name.starts_with(REPLACED);
        let mut stored = copy::list(&place.store)?;
        stored.retain(|path| !may_stay(copy::name_of(path)));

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

    fn move_aside(&self, own_folder: &Path, store: &Path, tell: Tell) -> Result<()> {
        let name = format!("{REPLACED}{}", generation::name(Timestamp::now()));
        move_into(&self.own, own_folder, &name, tell)?;
        // Within the store, which may be a mount point.
        move_into(&self.stored, store, &name, tell)
    }
}

fn move_into(paths: &[PathBuf], folder: &Path, name: &str, tell: Tell) -> Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    let aside = folder.join(name);
    files::create_private_folder(&aside)?;
    paths.iter().try_for_each(|path| copy::rename(path, &aside.join(copy::name_of(path))))?;
    copy::flush(&aside)?;
    copy::flush(folder)?;
    tell(RestoreNotice::MovedAside(&aside))
}

fn copy_vaults<'a>(
    manifest: &'a Manifest,
    source: &Path,
    store: &Path,
    options: &RestoreOptions,
    tell: Tell,
    damaged: &mut Vec<&'a str>,
) -> Result<()> {
    for vault in &manifest.vaults {
        let root = store.join(vault.id.to_string());
        files::create_private_folder(&root)?;
        for file in vault.files.keys() {
            match copy::copy(&source.join(STORE).join(file), &store.join(file)) {
                Err(Fault::Source(failure)) if options.accept_damage => {
                    tell(RestoreNotice::Unreadable(&failure))?;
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
