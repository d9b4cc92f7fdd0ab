//! Hosts and images, which come as the site key's certificates.

use strongroom_common::Result;
use strongroom_keys::{HostCertificate, ImageCertificate, Signed};
use strongroom_policy::Change;

use crate::{Admin, Plan};

impl Admin {
    /// Plans to add the host that `certificate` names, or to give it that certificate. The main service checks it.
    pub fn prepare_host(&self, certificate: &Signed<HostCertificate>) -> Result<Plan> {
        let host = certificate.unverified()?.name;
        Ok(self.prepare_change(Change::AddHost { host, certificate: certificate.to_json() }))
    }

    /// Plans to publish the image that `certificate` names, in place of any of that name.
    pub fn prepare_image(&self, certificate: &Signed<ImageCertificate>) -> Result<Plan> {
        let image = certificate.unverified()?.name;
        Ok(self.prepare_change(Change::PublishImage { image, certificate: certificate.to_json() }))
    }
}

/// What a person checks of the certificate in a record of that `kind`.
pub(crate) fn gist_of_certificate(kind: &str, envelope: &str) -> Option<String> {
    match kind {
        "host" => {
            let host = Signed::<HostCertificate>::from_json(envelope.as_bytes()).ok()?.unverified().ok()?;
            Some(format!("fingerprint {}, signed {}", host.identity.fingerprint(), host.issued))
        }
        "image" => {
            let image = Signed::<ImageCertificate>::from_json(envelope.as_bytes()).ok()?.unverified().ok()?;
            Some(format!("hash {}, signed {}", image.hash, image.issued))
        }
        _ => None,
    }
}
