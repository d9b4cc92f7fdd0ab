//! What this home folder keeps for one vault: its last seen head and renewal, and the lock on writing.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::RecordedCommit;
use strongroom_client::Home;
use strongroom_common::{FailureKind, Hash, RandomId, Reason, Result, Timestamp, VaultId};
use strongroom_local::files::{self, Readers};
use strongroom_local::filesystem;
use strongroom_local::versioned::Format;
use strongroom_vault_format::Head;

const FOLDER: &str = "vaults";
const LOCK: &str = "lock";

#[derive(Serialize, Deserialize)]
struct LastSeenHead {
    head: Head,
}

impl Format for LastSeenHead {
    const NAME: &'static str = "strongroom-vault-head";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

#[derive(Serialize, Deserialize)]
struct LastSeenRenewal {
    serial: u64,
}

impl Format for LastSeenRenewal {
    const NAME: &'static str = "strongroom-vault-renewal";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

pub(crate) struct History(PathBuf);

/// Shuts out other writers that use this home folder, until it is dropped.
pub(crate) struct WriteLock {
    /// The same for two locks only if they are the same file on the same running kernel.
    pub(crate) holder: Hash,
    _file: File,
}

/// For a head that is only the service's word. No commit's number passes the clock, so such a one could not be
/// skipped, and the audit service would count no report of a commit after it.
pub(crate) fn check_possible(head: Head) -> Result<()> {
    if head.sequence > RecordedCommit::last_possible(Timestamp::now()) {
        return Err(FailureKind::Integrity
            .because("the main service names a commit that cannot exist yet, or this host's clock is slow"));
    }
    Ok(())
}

impl History {
    pub(crate) fn of(home: &Home, vault: VaultId) -> Result<Self> {
        let folder = home.path().join(FOLDER);
        files::create_private_folder(&folder)?;
        Ok(Self(folder.join(format!("{vault}.json"))))
    }

    pub(crate) fn last_seen_head(&self) -> Result<Option<Head>> {
        Ok(files::optional(LastSeenHead::load(&self.0))?.map(|seen| seen.head))
    }

    /// From now on, a store that lacks `head` is refused.
    pub(crate) fn remember(&self, head: Head) -> Result<()> {
        match self.last_seen_head()? {
            Some(seen) if seen.sequence >= head.sequence => Ok(()),
            _ => LastSeenHead { head }.replace(&self.0),
        }
    }

    pub(crate) fn renewals(&self) -> Result<u64> {
        Ok(files::optional(LastSeenRenewal::load(&self.0.with_extension("renewal")))?
            .map_or(0, |seen| seen.serial))
    }

    /// From now on, a keyring with a lower one is refused.
    pub(crate) fn remember_renewals(&self, serial: u64) -> Result<()> {
        match serial > self.renewals()? {
            true => LastSeenRenewal { serial }.replace(&self.0.with_extension("renewal")),
            false => Ok(()),
        }
    }

    /// Notes that the user has made it as a vault of their own, which may be long before it is first opened.
    pub(crate) fn note_personal(&self) -> Result<()> {
        files::replace(&self.0.with_extension("personal"), &[], Readers::Owner)
    }

    pub(crate) fn is_personal(&self) -> Result<bool> {
        Ok(self.0.with_extension("personal").try_exists()?)
    }

    /// An id that is the same for each mount of the vault from this folder and host, even after a restart.
    pub(crate) fn place(&self) -> RandomId {
        let hash = Hash::of(&[host().as_bytes(), self.0.as_os_str().as_encoded_bytes()].concat());
        RandomId::from_bytes(*hash.as_bytes().first_chunk().expect("a hash is longer than that"))
    }

    pub(crate) fn lock_for_writing(&self) -> Result<WriteLock> {
        let held = || {
            Reason::AlreadyMounted
                .because("the vault is mounted already, or still saving; see `strongroom status`")
        };
        // A mount that has just been killed or unmounted may take a moment to let go.
        let file = (|| files::try_lock(&self.0.with_extension(lock_ending(&self.0)))?.ok_or_else(held))
            .retry(ConstantBuilder::new().with_delay(Duration::from_millis(50)).with_max_times(40))
            .call()?;
        // Only for messages, so a full disk must not stand in the way.
        let _ = file.set_len(0).and_then(|()| write!(&file, "{}", std::process::id()));
        let (boot, found) = (files::read("/proc/sys/kernel/random/boot_id".as_ref(), 100)?, file.metadata()?);
        let holder = Hash::of(&[&boot[..], &found.dev().to_be_bytes(), &found.ino().to_be_bytes()].concat());
        Ok(WriteLock { holder, _file: file })
    }
}

/// Hosts that share a home folder take turns as any two do, so each has its own lock on a `vault`'s file.
fn lock_ending(vault: &Path) -> String {
    if vault.parent().and_then(filesystem::shared_kind).is_none() {
        return LOCK.to_owned();
    }
    format!("{LOCK}-{:.16}", host().to_string())
}

fn host() -> Hash {
    // Either alone may be the same on two hosts that were made from one image.
    let machine = files::read("/etc/machine-id".as_ref(), 100).unwrap_or_default();
    Hash::of(&[&machine, rustix::system::uname().nodename().to_bytes()].concat())
}

/// For each lock on writing that this host holds, its holder's process id, if that is known.
pub fn writers(home: &Home) -> Result<Vec<Option<u32>>> {
    let entries = files::optional(home.path().join(FOLDER).read_dir().map_err(Into::into))?;
    let mut writers = Vec::new();
    for path in entries.into_iter().flatten().flatten().map(|entry| entry.path()) {
        if path.extension().is_some_and(|found| *found == *lock_ending(&path))
            && files::try_lock(&path)?.is_none()
        {
            writers.push(str::from_utf8(&files::read(&path, 100)?).ok().and_then(|id| id.parse().ok()));
        }
    }
    Ok(writers)
}
