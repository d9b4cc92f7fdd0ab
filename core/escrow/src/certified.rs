//! A roster that leads to the pinned issuer.

use std::ops::Deref;

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, GroupName, Hash, RandomId, Result};
use strongroom_keys::{Group, Order, Roster, Signed, Site};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;

/// A roster that the site's present key has signed. Only [`CertifiedRoster::verify`] makes one.
#[derive(Clone, Debug)]
pub struct CertifiedRoster {
    roster: Roster,
    mark: RosterMark,
}

/// Which roster someone has seen, so that they can refuse an older one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RosterMark {
    /// That of the site key. It counts first, so an old key cannot outbid its successor.
    pub generation: u32,
    /// The roster's.
    pub serial: u64,
    /// Its order's id.
    pub order: RandomId,
    /// Its order's digest, since the signer chooses the id.
    pub digest: Hash,
}

impl Format for RosterMark {
    const NAME: &'static str = "strongroom-roster-mark";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl CertifiedRoster {
    /// Checks the site key's signature, the roster's own rules, and that it is not older than `seen`.
    pub fn verify(signed: &Signed<Order>, site: &Site, seen: Option<RosterMark>) -> Result<Self> {
        let order = site.verify_order(signed)?;
        let roster =
            order.roster().ok_or_else(|| FailureKind::Integrity.because("that order is not a roster"))?;
        roster.check(site.certificate())?;
        let mark = RosterMark {
            generation: site.certificate().generation,
            serial: roster.serial,
            order: order.id,
            digest: signed.digest(),
        };
        match seen {
            Some(seen) if seen != mark && (mark.generation, mark.serial) <= (seen.generation, seen.serial) => {
                Err(FailureKind::Integrity.because(format!(
                    "the service offers roster {}, which is older than roster {} that was seen here before, or another of that number. If a backup has been restored, a super-admin requests the groups again with a higher --serial",
                    mark.serial, seen.serial
                )))
            }
            _ => Ok(Self { roster: roster.clone(), mark }),
        }
    }

    /// What to remember of it.
    pub fn mark(&self) -> RosterMark {
        self.mark
    }

    /// One of its groups.
    pub fn group(&self, name: &GroupName) -> Result<&Group> {
        self.groups
            .get(name)
            .ok_or_else(|| FailureKind::NotFound.because(format!("there is no escrow group {name}")))
    }
}

impl Deref for CertifiedRoster {
    type Target = Roster;

    fn deref(&self) -> &Roster {
        &self.roster
    }
}
