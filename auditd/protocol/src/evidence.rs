//! Chosen records, with all that shows them to be the log's. It is checked with no service.

use std::path::Path;

use serde::{Deserialize, Serialize};
use strongroom_common::versioned::check_version;
use strongroom_common::{Context, FailureKind, Hash, Result, files, text};
use strongroom_keys::{PublicKey, Site, SiteBundle};

use crate::{Chain, Checkpoint, Record};

const FORMAT: &str = "strongroom-evidence";
const VERSION: u32 = 1;
const MAX_FILE_BYTES: usize = 128 << 20;

/// An evidence bundle, unchecked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Evidence {
    format: String,
    version: u32,
    site: SiteBundle,
    /// The signed note that the proofs lead to.
    pub checkpoint: String,
    /// In the log's order.
    pub exhibits: Vec<Exhibit>,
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
        Self { format: FORMAT.to_owned(), version: VERSION, site, checkpoint, exhibits }
    }

    /// The contents of its file.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("its keys are text") + "\n"
    }

    /// Reads a file.
    pub fn load(file: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Label {
            format: String,
            version: u32,
        }
        let malformed = |why: &dyn std::fmt::Display| {
            FailureKind::Invalid.because(format!("it is not an evidence bundle: {why}"))
        };
        let parse = |text: String| {
            let Label { format, version } = serde_json::from_str(&text).map_err(|error| malformed(&error))?;
            if format != FORMAT {
                return Err(malformed(&format!("its format is {format:.64}")));
            }
            check_version(FORMAT, version, VERSION)?;
            serde_json::from_str(&text).map_err(|error| malformed(&error))
        };
        text::decode(&files::read(file, MAX_FILE_BYTES)?)
            .and_then(parse)
            .context(|| format!("cannot use {}", file.display()))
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
