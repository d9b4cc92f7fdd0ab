//! A daemon's own folder, and the steps that every daemon takes before it listens.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_keys::{Identity, KeyFile, PublicKey, Service, Site, SiteBundle};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

const PUBLIC_KEY: &str = "public.json";
const CONFIG: &str = "config.toml";
const SITE: &str = "site.json";

/// Sends `tracing` events to standard error.
pub fn start_logging() {
    // Reporting that the log cannot be written would panic, just when the disk is full.
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Makes this process the only daemon in `folder` until the result is dropped.
pub fn claim_folder(folder: &Path) -> Result<File> {
    // The usual soft limit of 1,024 descriptors is less than one user's share of connections.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
        .context(|| "cannot raise the file limit")?;
    files::try_lock(&folder.join("lock"))?.ok_or_else(|| {
        FailureKind::Conflict.because(format!(
            "another daemon or command is using {}; stop the service first",
            folder.display()
        ))
    })
}

/// Refuses another user's folder, whose daemon could not read what was made in it.
pub fn check_owner(folder: &Path) -> Result<()> {
    match folder.metadata().map(|found| found.uid()) {
        Ok(owner) if owner != geteuid().as_raw() => Err(FailureKind::Usage.because(format!(
            "{} belongs to another user; run this as that user, with `sudo -u '#{owner}'`",
            folder.display()
        ))),
        _ => Ok(()),
    }
}

/// The folder that holds a daemon's key, config, certificates and database.
pub struct ServiceFolder {
    path: PathBuf,
    service: Service,
    key: PathBuf,
    database: PathBuf,
}

impl ServiceFolder {
    /// The folder of `service` at `path`, with files of these names for its key and its database.
    pub fn new(path: PathBuf, service: Service, key: &str, database: &str) -> Self {
        Self { key: path.join(key), database: path.join(database), path, service }
    }

    /// The folder itself.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where its database is.
    pub fn database(&self) -> &Path {
        &self.database
    }

    /// Where its config is.
    pub fn config(&self) -> PathBuf {
        self.path.join(CONFIG)
    }

    pub(crate) fn service(&self) -> Service {
        self.service
    }

    pub(crate) fn public_key_file(&self) -> PathBuf {
        self.path.join(PUBLIC_KEY)
    }

    pub(crate) fn site_file(&self) -> PathBuf {
        self.path.join(SITE)
    }

    /// Makes everything but the certificates, and returns the new keys. It overwrites nothing.
    ///
    /// The config pins `issuer`, and goes on with `settings`.
    pub fn create(
        &self,
        issuer: &PublicKey,
        allow_network_disk: bool,
        settings: &str,
        create_database: impl FnOnce(&Identity) -> Result<()>,
    ) -> Result<Identity> {
        if !allow_network_disk {
            self.require_local_disk()?;
        }
        let wanted = [self.key.clone(), self.database.clone(), self.public_key_file(), self.config()];
        wanted.iter().try_for_each(|path| files::check_free(path))?;
        files::create_private_folder(&self.path)?;
        self.make_private_if_empty().context(|| format!("cannot use {}", self.path.display()))?;

        let identity = Identity::generate();
        identity.create_unlocked(&self.key)?;
        identity.public().create(&self.public_key_file())?;
        create_database(&identity)?;
        let config = format!(
            "# A relative path starts at this file's folder.\n\n\
             # The issuer's public key. The certificates in {SITE} must lead to it.\n\
             issuer = \"{issuer}\"\n\n\
             # Whether to start with this folder on NFS or the like, where SQLite can lose data.\n\
             allow_network_disk = {allow_network_disk}\n\n{settings}"
        );
        files::create(&self.config(), config.as_bytes(), Readers::Everyone)?;
        Ok(identity)
    }

    /// What the operator must do before the daemon can start.
    pub fn how_to_get_certified(&self) -> String {
        format!(
            "have the site-key admin certify {} (`strongroom-ceremony site certify-service`), \
             and put the site's bundle at {}",
            self.public_key_file().display(),
            self.site_file().display()
        )
    }

    pub(crate) fn check_owner(&self) -> Result<()> {
        check_owner(&self.path)
    }

    /// Refuses root in another user's folder. Anyone else is stopped by its mode, or has been let in on purpose.
    pub fn refuse_root(&self) -> Result<()> {
        if geteuid().is_root() { self.check_owner() } else { Ok(()) }
    }

    /// Makes this process the only daemon in the folder until the result is dropped.
    pub fn claim(&self) -> Result<File> {
        self.refuse_root()?;
        claim_folder(&self.path)
    }

    /// The site, without touching the private key.
    pub fn site(&self, issuer: &PublicKey) -> Result<Site> {
        let bundle = files::optional(SiteBundle::load(&self.site_file()))?;
        let missing =
            || FailureKind::NotFound.because(format!("there is no {SITE}: {}", self.how_to_get_certified()));
        bundle.ok_or_else(missing)?.verify(issuer)
    }

    /// The site and the daemon's keys, if the certificates lead from `issuer` to those keys.
    pub fn certified_identity(&self, issuer: &PublicKey) -> Result<(Site, Identity)> {
        let site = self.site(issuer)?;
        self.identity_in(&site).map(|identity| (site, identity))
    }

    /// Stores the site's bundle, if its certificates lead from `issuer` to the daemon's keys.
    pub fn install_site(&self, bundle: &SiteBundle, issuer: &PublicKey) -> Result<()> {
        self.identity_in(&bundle.verify(issuer)?)?;
        bundle.create(&self.site_file())
    }

    fn identity_in(&self, site: &Site) -> Result<Identity> {
        let identity = Identity::load_unlocked(&self.key)?;
        if *site.service(self.service) != identity.public() {
            let message =
                format!("{SITE} certifies another key for {}; {}", self.service, self.how_to_get_certified());
            return Err(FailureKind::Integrity.because(message));
        }
        Ok(identity)
    }

    /// A folder with other things in it may be shared on purpose. The key and the database are 0600 anyway.
    fn make_private_if_empty(&self) -> std::io::Result<()> {
        match self.path.read_dir()?.next() {
            None => fs::set_permissions(&self.path, Permissions::from_mode(0o700)),
            Some(_) => Ok(()),
        }
    }
}
