//! The chain from a pinned issuer, through the site key, to the services' keys.

use std::fmt;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Context, FailureKind, Result, SiteId, Timestamp};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;

use crate::{Custody, Order, PublicIdentity, PublicKey, Signed, Statement, Verified};

/// The issuer's word that a key is a site's key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SiteCertificate {
    /// What people call the site.
    pub name: String,
    /// The site key.
    pub key: PublicKey,
    /// Where the site key is kept.
    pub custody: Custody,
    /// The account name of the site-key admin.
    pub holder: AccountName,
    /// Counts the site's keys from 1, so that a replacement can be told from what it replaces.
    pub generation: u32,
    /// When the issuer signed.
    pub issued: Timestamp,
}

impl Statement for SiteCertificate {
    const KIND: &'static str = "site-certificate";
    const VERSION: u32 = 1;
}

/// One of a site's daemons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Service {
    /// strongroomd
    Main,
    /// strongroom-auditd
    Audit,
}

impl Service {
    /// As it is written in certificates and on command lines.
    pub fn name(self) -> &'static str {
        match self {
            Self::Main => "main",
            Self::Audit => "audit",
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Main => "the main service",
            Self::Audit => "the audit service",
        })
    }
}

/// The site key's word that an identity is one of its services.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServiceCertificate {
    /// Which service.
    pub service: Service,
    /// Its keys.
    pub identity: PublicIdentity,
    /// When the site key signed.
    pub issued: Timestamp,
}

impl Statement for ServiceCertificate {
    const KIND: &'static str = "service-certificate";
    const VERSION: u32 = 1;
}

/// A site's certificates, unchecked. It is public, and every program has a copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SiteBundle {
    /// Signed by the issuer.
    pub site: Signed<SiteCertificate>,
    /// Signed by the site key.
    pub main: Signed<ServiceCertificate>,
    /// Signed by the site key.
    pub audit: Signed<ServiceCertificate>,
    /// Those of the site keys that have been replaced, so that what they signed then can still be checked.
    pub replaced: Vec<Signed<SiteCertificate>>,
}

impl Format for SiteBundle {
    const NAME: &'static str = "strongroom-site";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Everyone;
}

impl SiteBundle {
    /// Checks every certificate, starting from the pinned `issuer`.
    pub fn verify(&self, issuer: &PublicKey) -> Result<Site> {
        let verify = || -> Result<Site> {
            let id = self.site.unverified_site()?;
            let certificate = self.site.verify(id, issuer)?.into_inner();
            let certified = |signed: &Signed<ServiceCertificate>, service| -> Result<_> {
                let found = signed.verify(id, &certificate.key)?.into_inner();
                if found.service != service {
                    let message =
                        format!("the certificate of {} stands in place of {service}'s", found.service);
                    return Err(FailureKind::Integrity.because(message));
                }
                Ok(found.identity)
            };
            let (main, audit) =
                (certified(&self.main, Service::Main)?, certified(&self.audit, Service::Audit)?);
            let replaced =
                self.replaced.iter().map(|signed| signed.verify(id, issuer)).collect::<Result<Vec<_>>>()?;
            if replaced
                .iter()
                .any(|old| old.generation >= certificate.generation || old.key == certificate.key)
            {
                return Err(
                    FailureKind::Integrity.because("its site key is not the newest of those that it has")
                );
            }
            let replaced = replaced.iter().map(|old| old.key.clone()).collect();
            Ok(Site { id, issuer: issuer.clone(), certificate, replaced, main, audit, bundle: self.clone() })
        };
        verify().context(|| "the site's certificates do not lead to the pinned issuer")
    }
}

/// A site whose certificates lead to the pinned issuer. Only [`SiteBundle::verify`] makes one.
#[derive(Clone, Debug)]
pub struct Site {
    id: SiteId,
    issuer: PublicKey,
    certificate: SiteCertificate,
    replaced: Vec<PublicKey>,
    main: PublicIdentity,
    audit: PublicIdentity,
    bundle: SiteBundle,
}

impl Site {
    /// The id that signatures are bound to.
    pub fn id(&self) -> SiteId {
        self.id
    }

    /// The issuer that it was checked against.
    pub fn issuer(&self) -> &PublicKey {
        &self.issuer
    }

    /// The site's name and key.
    pub fn certificate(&self) -> &SiteCertificate {
        &self.certificate
    }

    /// The certified keys of a service.
    pub fn service(&self, service: Service) -> &PublicIdentity {
        match service {
            Service::Main => &self.main,
            Service::Audit => &self.audit,
        }
    }

    /// Checks an order that is to be acted on: the site's present key must have signed it.
    pub fn verify_order(&self, signed: &Signed<Order>) -> Result<Verified<Order>> {
        signed.verify(self.id, &self.certificate.key).map_err(|failure| {
            match self.verify_past_order(signed) {
                Ok(_) => {
                    FailureKind::Integrity.because("the order is signed by a site key that has been replaced")
                }
                Err(_) => failure,
            }
        })
    }

    /// Checks an order that was acted on in the past, perhaps under a site key that has been replaced since.
    pub fn verify_past_order(&self, signed: &Signed<Order>) -> Result<Verified<Order>> {
        let by_replaced =
            |failure| self.replaced.iter().find_map(|key| signed.verify(self.id, key).ok()).ok_or(failure);
        signed.verify(self.id, &self.certificate.key).or_else(by_replaced)
    }

    /// The site as `offered` has it, if that is this site under the same key or a later one.
    pub fn follow(&self, offered: &SiteBundle) -> Result<Self> {
        let site = offered.verify(&self.issuer)?;
        let (known, new) = (&self.certificate, &site.certificate);
        if site.id != self.id || new.generation <= known.generation && new.key != known.key {
            return Err(FailureKind::Integrity.because(
                "the service offers another site's certificates, or a site key that has been replaced",
            ));
        }
        Ok(site)
    }

    /// The certificates, to pass on.
    pub fn bundle(&self) -> &SiteBundle {
        &self.bundle
    }
}
