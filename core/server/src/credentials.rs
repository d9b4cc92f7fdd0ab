//! Who the service is.

use strongroom_keys::{Identity, Site};

/// The site's certificates, and the keys that they certify for this service.
pub(crate) struct Credentials {
    pub(crate) site: Site,
    pub(crate) identity: Identity,
}
