//! The folder that holds a host's key, config, certificates and images.

use std::path::{Path, PathBuf};

use strongroom_common::{Context, FailureKind, HostName, Result};
use strongroom_keys::{
    HostCertificate, Identity, KeyFile, PublicIdentity, Signed, Site, SiteBundle, Verified,
};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

use crate::config::{Config, FirstSettings};
use crate::image::Images;

/// Where the packaged unit has it.
pub const PACKAGED_FOLDER: &str = "/var/lib/strongroom-vm";

/// A host's folder.
#[derive(Clone)]
pub struct Folder(PathBuf);

/// What a host proves itself with.
pub(crate) struct Credentials {
    pub(crate) identity: Identity,
    pub(crate) signed: Signed<HostCertificate>,
    pub(crate) certificate: Verified<HostCertificate>,
}

impl Folder {
    /// The one at `path`, which need not exist yet. Another user's is refused.
    pub fn at(path: &Path) -> Result<Self> {
        strongroom_daemon::check_owner(path)?;
        // With no link in it, it means the same below a process's `/proc/PID/root`.
        Ok(Self(path.canonicalize().or_else(|_| std::path::absolute(path))?))
    }

    /// The folder itself.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Where its config is.
    pub fn config_file(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    /// The public keys that the site key signs.
    pub fn public_keys_file(&self) -> PathBuf {
        self.0.join("public.json")
    }

    /// Where the site key's certificate goes.
    pub fn certificate_file(&self) -> PathBuf {
        self.0.join("certificate.json")
    }

    /// Its images.
    pub fn images(&self) -> Images {
        Images::in_folder(self.0.join("images"))
    }

    fn key_file(&self) -> PathBuf {
        self.0.join("host.key")
    }

    pub(crate) fn site_file(&self) -> PathBuf {
        self.0.join("site.json")
    }

    /// An empty folder, over which each VM's namespace has memory of its own.
    pub(crate) fn private_mount_point(&self) -> PathBuf {
        self.0.join("private")
    }

    pub(crate) fn accounts(&self) -> PathBuf {
        self.0.join("accounts")
    }

    /// Makes everything but the host's certificate, and returns the new public keys. It overwrites nothing.
    pub fn create(&self, settings: &FirstSettings) -> Result<PublicIdentity> {
        let (config, identity) = (settings.to_toml()?, Identity::generate());
        let wanted = [self.key_file(), self.public_keys_file(), self.site_file(), self.config_file()];
        wanted.iter().try_for_each(|path| files::check_free(path))?;
        files::create_private_folder(&self.0)?;
        identity.create_unlocked(&self.key_file())?;
        identity.public().create(&self.public_keys_file())?;
        settings.invited.site.bundle().create(&self.site_file())?;
        files::create(&self.config_file(), config.as_bytes(), Readers::Everyone)?;
        Ok(identity.public())
    }

    /// Takes the certificate in `file`, in place of any before it, and returns the name that it gives this host.
    ///
    /// `newer_site` is for one that was signed by a later site key than this host has seen.
    pub fn certify(&self, file: &Path, newer_site: Option<&SiteBundle>) -> Result<HostName> {
        let known = self.site(&self.config()?)?;
        let site = newer_site.map_or_else(|| Ok(known.clone()), |offered| known.follow(offered))?;
        let Credentials { signed, certificate, .. } = self.credentials_by(&site, Signed::load(file)?)?;
        site.bundle().replace(&self.site_file())?;
        files::replace(&self.certificate_file(), signed.to_json().as_bytes(), Readers::Everyone)?;
        Ok(certificate.name.clone())
    }

    /// What the operator must do before the daemon can start.
    pub fn how_to_get_certified(&self) -> String {
        format!(
            "have the site-key admin sign {} (`strongroom-ceremony site certify-host`), \
             and give the result to `strongroom-vmd certify`",
            self.public_keys_file().display()
        )
    }

    pub(crate) fn config(&self) -> Result<Config> {
        Config::load(&self.config_file())
    }

    pub(crate) fn site(&self, config: &Config) -> Result<Site> {
        SiteBundle::load(&self.site_file())?.verify(&config.issuer)
    }

    pub(crate) fn credentials(&self, site: &Site) -> Result<Credentials> {
        let none = || FailureKind::NotFound.because("this host has no certificate");
        let signed = files::optional(Signed::load(&self.certificate_file()))?.ok_or_else(none);
        signed
            .and_then(|signed| self.credentials_by(site, signed))
            .map_err(|failure| failure.with_message(format!("{failure}; {}", self.how_to_get_certified())))
    }

    fn credentials_by(&self, site: &Site, signed: Signed<HostCertificate>) -> Result<Credentials> {
        let identity = Identity::load_unlocked(&self.key_file()).context(|| "cannot use the host's key")?;
        let certificate = site.verify_host(&signed)?;
        if certificate.identity != identity.public() {
            return Err(FailureKind::Integrity.because("the certificate is for another host's keys"));
        }
        Ok(Credentials { identity, signed, certificate })
    }
}

#[test]
fn a_host_takes_only_the_site_keys_certificate_for_its_own_keys() {
    let lab = crate::testing::Lab::new();
    let (scratch, folder) = lab.folder();
    let offer = |identity, signer: &dyn strongroom_keys::Signer| {
        let (name, issued) = ("rack1".parse().unwrap(), strongroom_common::Timestamp::now());
        let signed = Signed::sign(&HostCertificate { name, identity, issued }, lab.site(), signer).unwrap();
        std::fs::write(scratch.path().join("offered"), signed.to_json()).unwrap();
        folder
            .certify(&scratch.path().join("offered"), None)
            .map_or_else(|why| why.to_string(), |name| name.to_string())
    };
    let own = PublicIdentity::load(&folder.public_keys_file()).unwrap();
    assert!(offer(own.clone(), &lab.made.main.signing).starts_with("the site key has not certified"));
    assert!(offer(lab.made.main.public(), &lab.made.site_key).ends_with("another host's keys"));
    assert_eq!(
        folder.credentials(&lab.made.site).err().map(|failure| failure.kind()),
        Some(FailureKind::NotFound)
    );
    assert_eq!(offer(own, &lab.made.site_key), "rack1");
    assert!(folder.credentials(&lab.made.site).is_ok());
}
