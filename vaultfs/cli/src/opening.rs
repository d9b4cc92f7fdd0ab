//! Finds a vault by its name and opens it, remembering how far its history has come.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use serde::{Deserialize, Serialize};
use strongroom_api::{VaultCreation, VaultRecord, routes};
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::files::{self, Readers};
use strongroom_common::versioned::Format;
use strongroom_common::{FailureKind, Hash, Result, VaultId, VaultName, VaultRef};
use strongroom_engine::{NewVault, OpenOptions, Vault};
use strongroom_keys::Signer;
use strongroom_store::{Head, Keyring, LEASE_TERM};

use crate::remote::RemoteStorage;

#[derive(Serialize, Deserialize)]
struct Seen {
    head: Head,
}

impl Format for Seen {
    const NAME: &'static str = "strongroom-vault-head";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// A vault that the main service lets the user have.
pub(crate) struct Located {
    pub(crate) id: VaultId,
    /// As `OWNER/NAME`.
    pub(crate) name: VaultRef,
    client: Arc<Client>,
    seen_file: PathBuf,
}

impl Located {
    /// Makes the user's home vault if they have never had one.
    pub(crate) fn find(home: &Home, client: Arc<Client>, named: &VaultRef) -> Result<Self> {
        let (profile, identity) = (client.profile(), client.identity()?);
        let owner = named.owner.as_ref().unwrap_or(&profile.account);
        let path = routes::fill(routes::NAMED_VAULT, &[owner, &named.name]);
        let found: Option<VaultRecord> = client.call(Method::GET, &path, Call::receive_json)?;

        let id = Keyring::vault_id(profile.site.id(), &identity.signing.public_key(), &named.name);
        let folder = home.path().join("vaults");
        files::create_private_folder(&folder)?;
        let name = VaultRef { owner: Some(owner.clone()), name: named.name.clone() };
        let located = Self { id, name, client: client.clone(), seen_file: folder.join(format!("{id}.json")) };
        match found {
            Some(record) if record.id == id && *owner == profile.account => {}
            Some(_) => {
                return Err(FailureKind::Integrity
                    .because(format!("the vault offered as {named} is not one that your identity made")));
            }
            None if located.seen()?.is_some() => {
                return Err(FailureKind::Integrity.because(format!(
                    "the main service has lost its record of {named}, which you have used before"
                )));
            }
            None if named.name != VaultName::home() => {
                return Err(FailureKind::NotFound
                    .because(format!("there is no vault {named}; your own is called home")));
            }
            None => {
                let NewVault { keyring, first_commit } =
                    NewVault::generate(profile.site.id(), owner, &named.name, identity.clone())?;
                let creation = VaultCreation { keyring, first_commit };
                client.call(Method::PUT, &path, |call| call.json(&creation).send())?;
            }
        }
        Ok(located)
    }

    /// Shuts out other writers that use this home folder, until the result is dropped.
    pub(crate) fn lock_for_writing(&self) -> Result<File> {
        let held = || {
            FailureKind::Conflict
                .because(format!("{} is mounted already; `strongroom status` says where", self.name))
        };
        // A mount that has just been killed or unmounted may take a moment to let go.
        (|| files::try_lock(&self.seen_file.with_extension("lock"))?.ok_or_else(held))
            .retry(ConstantBuilder::new().with_delay(Duration::from_millis(50)).with_max_times(40))
            .call()
    }

    /// Opens it for writing if given the lock for that, and otherwise for reading.
    pub(crate) fn open(&self, lock: Option<&File>) -> Result<Vault> {
        let options = OpenOptions {
            site: self.client.profile().site.id(),
            vault: self.id,
            identity: self.client.identity()?.clone(),
            writer: lock.map(holder).transpose()?,
            seen: self.seen()?,
        };
        let storage = Arc::new(RemoteStorage::new(self.client.clone(), self.id));
        // The holder of the lease may be dead, which only waiting out its term shows.
        let vault = (|| Vault::open(storage.clone(), options.clone()))
            .retry(ConstantBuilder::new().with_delay(LEASE_TERM / 4).with_max_times(5))
            .when(|failure| failure.kind() == FailureKind::Conflict)
            .call()?;
        self.remember(vault.head())?;
        Ok(vault)
    }

    /// From now on, a store that ends before `head` is refused.
    pub(crate) fn remember(&self, head: Head) -> Result<()> {
        match self.seen()? {
            Some(seen) if seen.sequence >= head.sequence => Ok(()),
            _ => Seen { head }.replace(&self.seen_file),
        }
    }

    fn seen(&self) -> Result<Option<Head>> {
        Ok(files::optional(Seen::load(&self.seen_file))?.map(|seen| seen.head))
    }
}

/// The same for two mounts only if they take the same lock on the same running kernel.
fn holder(lock: &File) -> Result<Hash> {
    let (boot, file) = (files::read("/proc/sys/kernel/random/boot_id".as_ref(), 100)?, lock.metadata()?);
    Ok(Hash::of(&[&boot[..], &file.dev().to_be_bytes(), &file.ino().to_be_bytes()].concat()))
}
