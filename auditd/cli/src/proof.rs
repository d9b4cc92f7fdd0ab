//! Checkpoints and evidence bundles.

use std::path::PathBuf;

use strongroom_audit_protocol::auditor::MakeEvidence;
use strongroom_audit_protocol::{Checkpoint, Evidence, Sighting};
use strongroom_common::{Context, Result};
use strongroom_keys::PublicKey;
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_terminal::process::{note, say, say_json};

use crate::account::Auditor;
use crate::query::{Conditions, readable};

#[derive(clap::Args)]
pub(crate) struct ShowCheckpoint {
    /// Go on from a log that contradicts the last checkpoint, as after a restore; that one is kept as evidence
    #[arg(long)]
    accept: bool,
    /// Instead, print the key with which other tools check the signed note
    #[arg(long, conflicts_with = "accept")]
    key: bool,
}

impl ShowCheckpoint {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        if self.key {
            return say(Checkpoint::verifier_key(&auditor.site)?);
        }
        let checkpoint = match auditor.look()? {
            Sighting::Consistent(checkpoint) => checkpoint,
            Sighting::Contradiction(checkpoint, failure) if self.accept => {
                let kept = auditor.witness.start_afresh(&checkpoint)?;
                note(format_args!(
                    "Accepted that {failure}. The earlier checkpoint is in {}.",
                    kept.display()
                ));
                checkpoint
            }
            Sighting::Contradiction(_, failure) => return Err(auditor.alarm(&failure)),
        };
        checkpoint.as_str().lines().try_for_each(say)
    }
}

#[derive(clap::Args)]
pub(crate) struct MakeBundle {
    #[command(flatten)]
    conditions: Conditions,
    /// A new file for the bundle
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl MakeBundle {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        let filter = self.conditions.filter()?;
        auditor.watching(|| {
            let evidence = auditor.read(|session| MakeEvidence { session, filter: filter.clone() })?;
            evidence.verify(auditor.site.issuer())?;
            files::create(&self.out, &evidence.to_json(), Readers::Owner)?;
            say(format_args!(
                "Wrote {} records, with their proofs, to {}.",
                evidence.exhibits.len(),
                self.out.display()
            ))?;
            say("Anyone can check it with `strongroom-audit verify-evidence`.")
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct VerifyBundle {
    /// The bundle
    file: PathBuf,
    /// The issuer's public key, from a source that you trust
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// Print only the records, as JSON Lines
    #[arg(long)]
    json: bool,
}

impl VerifyBundle {
    pub(crate) fn run(&self) -> Result<()> {
        let evidence = Evidence::load(&self.file)?;
        let (site, checkpoint) =
            evidence.verify(&self.issuer).context(|| format!("cannot trust {}", self.file.display()))?;
        let mut records = evidence.exhibits.iter().map(|exhibit| &exhibit.record);
        if self.json {
            return records.try_for_each(say_json);
        }
        records.try_for_each(|record| say(readable(record)))?;
        say(format_args!(
            "These {} records are in the audit log of \"{}\", {}, as its key signed it at {} records.",
            evidence.exhibits.len(),
            site.certificate().name,
            site.id(),
            checkpoint.size()
        ))?;
        say("That does not show that the log has no others like them.")
    }
}
