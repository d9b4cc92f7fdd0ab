//! Chosen records, with all that shows them to be the log's. It is checked with no service.

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_keys::{PublicKey, Site, SiteBundle};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;

use crate::{Chain, Checkpoint, Record};

/// An evidence bundle, unchecked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Evidence {
    site: SiteBundle,
    /// The signed note that the proofs lead to.
    pub checkpoint: String,
    /// In the log's order.
    pub exhibits: Vec<Exhibit>,
}

impl Format for Evidence {
    const NAME: &'static str = "strongroom-evidence";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
    const MAX_BYTES: usize = 128 << 20;
}

/// One record and its proof.
#[derive(Debug, Serialize, Deserialize)]
pub struct Exhibit {
    /// The record.
    pub record: Record,
    /// The number of its batch's first record.
    pub batch: Option<u64>,
    /// The hash of the record before it.
    pub previous: Hash,
    /// RFC 6962's audit path.
    pub proof: Vec<Hash>,
}

impl Exhibit {
    /// Checks that the record's fields give its hash, and that `checkpoint` covers that.
    pub fn check(&self, checkpoint: &Checkpoint, site: &Site) -> Result<()> {
        let Self { record, batch, previous, proof } = self;
        let hash = record.with_columns(*batch, |columns| Chain::of(site.id()).link(*previous, columns));
        if hash != record.hash || !checkpoint.includes(record.seq, hash, proof) {
            return Err(FailureKind::Integrity
                .because(format!("record {} is not as the audit key signed it", record.seq)));
        }
        Ok(())
    }
}

impl Evidence {
    /// Bundles `exhibits`.
    pub fn new(site: &Site, checkpoint: &Checkpoint, exhibits: Vec<Exhibit>) -> Self {
        let (site, checkpoint) = (site.bundle().clone(), checkpoint.as_str().to_owned());
        Self { site, checkpoint, exhibits }
    }

    /// Checks everything, from `issuer` down to each record.
    pub fn verify(&self, issuer: &PublicKey) -> Result<(Site, Checkpoint)> {
        let site = self.site.verify(issuer)?;
        let checkpoint = Checkpoint::verify(&self.checkpoint, &site)?;
        self.exhibits.iter().try_for_each(|exhibit| exhibit.check(&checkpoint, &site))?;
        if !self.exhibits.is_sorted_by(|one, next| one.record.seq < next.record.seq) {
            return Err(FailureKind::Integrity.because("its records are repeated, or out of order"));
        }
        Ok((site, checkpoint))
    }
}
