//! The steps that every daemon takes before it listens.

use std::fs::File;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use strongroom_common::versioned::Format;
use strongroom_common::{Context, FailureKind, Result, files};
use strongroom_keys::{Identity, PublicKey, Service, Site, SiteBundle};

/// Sends `tracing` events to standard error.
pub fn start_logging() {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
}

/// Makes this process the only daemon in `folder` until the result is dropped.
pub fn claim_folder(folder: &Path) -> Result<File> {
    // The usual soft limit of 1,024 descriptors is less than one user's share of connections.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
        .context(|| "cannot raise the file limit")?;
    files::create_private_folder(folder)?;
    files::try_lock(&folder.join("lock"))?
        .ok_or_else(|| FailureKind::Conflict.because(format!("another daemon is using {}", folder.display())))
}

/// Reads the site's certificates, and checks that they lead from `issuer` to this service's keys.
pub fn load_site(bundle: &Path, issuer: &PublicKey, service: Service, identity: &Identity) -> Result<Site> {
    let site = SiteBundle::load(bundle)?.verify(issuer)?;
    if *site.service(service) != identity.public() {
        return Err(FailureKind::Integrity.because(format!(
            "{} certifies another key for {service}; have the site-key admin certify this one",
            bundle.display()
        )));
    }
    Ok(site)
}
