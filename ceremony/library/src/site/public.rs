//! The two public files that are put together from a site's certificates.

use strongroom_client::Invitation;
use strongroom_common::{FailureKind, Result};
use strongroom_keys::{PublicKey, ServiceCertificate, Signed, Site, SiteBundle, SiteCertificate};
use strongroom_transport::Address;

/// Checks the certificates of a site key and of both services. [`Site::bundle`] is then what `site.json` holds.
///
/// After the issuer has replaced a site key, `replaces` must be the bundle in use.
pub fn bundle(
    issuer: &PublicKey,
    site: Signed<SiteCertificate>,
    main: Signed<ServiceCertificate>,
    audit: Signed<ServiceCertificate>,
    replaces: Option<SiteBundle>,
) -> Result<Site> {
    let replaced = replaces.map_or_else(Vec::new, |earlier| [earlier.replaced, vec![earlier.site]].concat());
    let bundle = SiteBundle { replaced, site, main, audit };
    let site = bundle.verify(issuer)?;
    if usize::try_from(site.certificate().generation) != Ok(bundle.replaced.len() + 1) {
        return Err(FailureKind::Usage.because(
            "this site key replaces another; pass the site.json in use with --replaces, or escrows cannot be checked",
        ));
    }
    Ok(site)
}

/// The invitation to a site whose services are reached at these addresses.
pub fn invitation(site: &Site, main_service: Address, audit_service: Address) -> Invitation {
    Invitation { issuer: site.issuer().clone(), main_service, audit_service, site: site.bundle().clone() }
}
