//! The released site in `tests/fixtures`, for seeds and for keys that are the same on every run.

use std::collections::BTreeMap;
use std::fs;
use std::marker::PhantomData;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use strongroom_keys::{Identity, KeyFile, Signed, Signer, SigningKey, Site, SiteBundle, Statement};
use strongroom_local::versioned::Format;
use strongroom_terminal::passphrase::PassphraseSource;

pub(crate) static SAMPLE: LazyLock<Sample> = LazyLock::new(Sample::unpack);

pub(crate) struct Sample {
    pub(crate) site: Site,
    pub(crate) site_key: SigningKey,
    /// Who owns its vaults.
    pub(crate) owner: Identity,
    files: BTreeMap<String, Vec<u8>>,
}

impl Sample {
    fn unpack() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (root, archive) =
            (folder.path(), concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/site-0.1.tar.gz"));
        let listed = Command::new("tar").args(["-xvf", archive]).current_dir(root).output().unwrap().stdout;
        let read = |name: &str| Some((name.strip_prefix("./")?.to_owned(), fs::read(root.join(name)).ok()?));
        let issuer =
            fs::read_to_string(root.join("home/issuer/issuer.key.pub")).unwrap().trim().parse().unwrap();
        Self {
            site: SiteBundle::load(&root.join("site.json")).unwrap().verify(&issuer).unwrap(),
            site_key: unlock(&root.join("home/sitekey/site.key")),
            owner: unlock(&root.join("home/researcher1/identity.age")),
            files: String::from_utf8(listed).unwrap().lines().filter_map(read).collect(),
        }
    }

    /// The files whose paths start and end so.
    pub(crate) fn files(&self, start: &str, end: &str) -> Vec<Vec<u8>> {
        let found = self.files.iter().filter(|(name, _)| name.starts_with(start) && name.ends_with(end));
        found.map(|(_, bytes)| bytes.clone()).collect()
    }

    /// Signs any JSON as a `T`.
    pub(crate) fn sign<T: Statement>(&self, statement: Value, signer: &dyn Signer) -> Signed<T> {
        let signed = Signed::sign(&Loose::<T>(statement, PhantomData), self.site.id(), signer).unwrap();
        Signed::from_json(signed.to_json().as_bytes()).unwrap()
    }
}

fn unlock<K: KeyFile>(file: &Path) -> K {
    K::unlock(file, &PassphraseSource::new(Some(file.with_file_name("passphrase"))), "").unwrap()
}

#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
struct Loose<T>(Value, #[serde(skip)] PhantomData<T>);

impl<T: Statement> Statement for Loose<T> {
    const KIND: &'static str = T::KIND;
    const VERSION: u32 = T::VERSION;
}

pub(crate) fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap()
}
