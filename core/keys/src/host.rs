//! The site key's word for a VM host, and for an image.

use serde::{Deserialize, Serialize};
use strongroom_common::{Context, Hash, HostName, ImageName, Result, Timestamp};

use crate::{PublicIdentity, Signed, Site, Statement, Verified};

/// That an identity is one of the site's VM hosts, and so may be given the keys of vaults.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HostCertificate {
    /// What the site calls the host.
    pub name: HostName,
    /// Its keys.
    pub identity: PublicIdentity,
    /// When the site key signed.
    pub issued: Timestamp,
}

impl Statement for HostCertificate {
    const KIND: &'static str = "host-certificate";
    const VERSION: u32 = 1;
}

/// That the site's VMs may boot an image.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImageCertificate {
    /// What the site calls the image.
    pub name: ImageName,
    /// Of the image's file.
    pub hash: Hash,
    /// When the site key signed.
    pub issued: Timestamp,
}

impl Statement for ImageCertificate {
    const KIND: &'static str = "image-certificate";
    const VERSION: u32 = 1;
}

impl Site {
    /// Checks that the present site key has certified the host.
    pub fn verify_host(&self, signed: &Signed<HostCertificate>) -> Result<Verified<HostCertificate>> {
        signed
            .verify(self.id(), &self.certificate().key)
            .context(|| "the site key has not certified the VM host")
    }

    /// Checks that the present site key has signed the image.
    pub fn verify_image(&self, signed: &Signed<ImageCertificate>) -> Result<Verified<ImageCertificate>> {
        signed.verify(self.id(), &self.certificate().key).context(|| "the site key has not signed the image")
    }
}
