//! The audit key's word on the whole log so far: a C2SP checkpoint of its RFC 6962 tree.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use signed_note::{Note, Signature, StandardVerifier, VerifierList};
use strongroom_common::{Context, FailureKind, Hash, Result, text};
use strongroom_keys::{Service, Signer, Site};
use strongroom_local::files;
use strongroom_local::versioned::check_version;
use strongroom_transport::Method;

use crate::Intake;
use crate::delivery::TIMEOUT;

/// No envelope starts like this, so the audit key can sign both.
const ORIGIN: &str = "strongroom/audit/";
const VERSION: u32 = 1;
const MAX_BYTES: usize = 16 << 10;
/// A tree of 2^64 leaves needs no more.
const MAX_PROOF_HASHES: usize = 128;
const ED25519: u8 = 1;

/// A checkpoint whose signature has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    size: u64,
    root: Hash,
    note: String,
}

fn origin(site: &Site) -> String {
    format!("{ORIGIN}{VERSION}/{}", site.id())
}

/// The audit key as signed notes spell it, and its id.
fn note_key(site: &Site) -> Result<(Vec<u8>, u32)> {
    let key = site.service(Service::Audit).signing_key.ed25519_bytes();
    let key = key.ok_or_else(|| FailureKind::Invalid.because("checkpoints need an Ed25519 audit key"))?;
    let key = [&[ED25519][..], &key].concat();
    let id = signed_note::key_id(&origin(site), &key);
    Ok((key, id))
}

fn in_tree(hash: Hash) -> tlog_tiles::Hash {
    tlog_tiles::Hash(*hash.as_bytes())
}

fn path(proof: &[Hash]) -> Vec<tlog_tiles::Hash> {
    proof.iter().take(MAX_PROOF_HASHES).copied().map(in_tree).collect()
}

impl Checkpoint {
    /// Says that the tree of the first `size` records has this `root`.
    pub fn sign(size: u64, root: Hash, site: &Site, audit_key: &dyn Signer) -> Result<Self> {
        let malformed = || FailureKind::Failed.because("cannot form a checkpoint");
        let body = tlog_tiles::Checkpoint::new(&origin(site), size, in_tree(root), "")
            .map_err(|_| malformed())?
            .to_bytes();
        let signature = Signature::new(origin(site), note_key(site)?.1, audit_key.sign(&body)?);
        let note = signature.and_then(|signature| Note::new(&body, &[signature])).map_err(|_| malformed())?;
        Ok(Self { size, root, note: String::from_utf8_lossy(&note.to_bytes()).into_owned() })
    }

    /// The key with which any tool for signed notes checks this site's checkpoints.
    pub fn verifier_key(site: &Site) -> Result<String> {
        let (key, id) = note_key(site)?;
        Ok(format!("{}+{id:08x}+{}", origin(site), STANDARD.encode(key)))
    }

    /// Checks that `site`'s audit key signed `text`, which may have been through an editor.
    pub fn verify(text: &str, site: &Site) -> Result<Self> {
        let note: String = text.trim().lines().flat_map(|line| [line.trim(), "\n"]).collect();
        let malformed = || FailureKind::Invalid.because("it is not a checkpoint");
        let parsed = Note::from_bytes(note.as_bytes())
            .ok()
            .filter(|_| note.len() <= MAX_BYTES)
            .ok_or_else(malformed)?;
        let body = tlog_tiles::Checkpoint::from_bytes(parsed.text()).map_err(|_| malformed())?;
        let version =
            body.origin().strip_prefix(ORIGIN).and_then(|rest| rest.split('/').next()?.parse().ok());
        check_version("checkpoint", version.ok_or_else(malformed)?, VERSION)?;
        let verifier = StandardVerifier::new(&Self::verifier_key(site)?).map_err(|_| malformed())?;
        let is_signed = parsed
            .verify(&VerifierList::new(vec![Box::new(verifier)]))
            .is_ok_and(|(verified, _)| !verified.is_empty());
        if !is_signed || body.origin() != origin(site) || i64::try_from(body.size()).is_err() {
            return Err(
                FailureKind::Integrity.because("the checkpoint is not signed by this site's audit key")
            );
        }
        Ok(Self { size: body.size(), root: Hash::from_bytes(body.hash().0), note })
    }

    /// Reads and checks a file.
    pub fn load(file: &Path, site: &Site) -> Result<Self> {
        let bytes = files::read(file, 2 * MAX_BYTES)?;
        text::decode(&bytes)
            .and_then(|text| Self::verify(&text, site))
            .context(|| format!("cannot use {}", file.display()))
    }

    /// How many records it covers.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The root of their tree.
    pub fn root(&self) -> Hash {
        self.root
    }

    /// The signed note.
    pub fn as_str(&self) -> &str {
        &self.note
    }

    /// Whether `proof` shows that record `seq` has this `hash`.
    pub(crate) fn includes(&self, seq: u64, hash: Hash, proof: &[Hash]) -> bool {
        let leaf = tlog_tiles::record_hash(hash.as_bytes());
        let check = |index| {
            tlog_tiles::check_record(&path(proof), self.size, in_tree(self.root), index, leaf).is_ok()
        };
        seq.checked_sub(1).is_some_and(check)
    }

    /// Checks that `proof` shows this log to be `earlier`'s, with nothing but additions.
    pub fn check_extends(&self, earlier: &Self, proof: &[Hash]) -> Result<()> {
        let (new, old) = (in_tree(self.root), in_tree(earlier.root));
        if earlier.size == 0
            || tlog_tiles::check_tree(&path(proof), self.size, new, earlier.size, old).is_ok()
        {
            return Ok(());
        }
        Err(FailureKind::Integrity.because(match self.size < earlier.size {
            true => {
                format!("the audit log has been cut: it had {} records, and has {}", earlier.size, self.size)
            }
            false => format!(
                "the audit log has been rewritten: its first {} records are not the ones seen before",
                earlier.size
            ),
        }))
    }
}

/// Asks for an [`Extension`].
#[derive(Debug, Serialize, Deserialize)]
pub struct ExtensionQuery {
    /// The size of the checkpoint that the asker has; 0 if none.
    #[serde(default)]
    pub from: u64,
}

/// The log's newest checkpoint, unchecked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Extension {
    /// A signed note.
    pub checkpoint: String,
    /// RFC 6962's proof that it is consistent with the asker's.
    pub proof: Vec<Hash>,
}

impl Extension {
    /// The route that gives it, on the socket and on the web.
    pub const ROUTE: &'static str = "/v1/checkpoint";
}

impl Intake {
    /// The newest checkpoint, with a proof from the first `from` records.
    pub fn extension(&self, from: u64) -> Result<Extension> {
        self.endpoint
            .call(Method::GET, &format!("{}?from={from}", Extension::ROUTE))
            .timeout(TIMEOUT)
            .receive_json()
    }
}
