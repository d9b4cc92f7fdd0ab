//! The vaults that the app has open for browsing, and the uploads into them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::{Context, Failure, Reason, Result, SnapshotName, VaultRef};
use strongroom_researcher::{Browser, Researcher};

use crate::files::upload::Uploads;

/// Each has its own caches, so their number bounds the app's memory.
const MAX_OPEN: usize = 4;
const UNUSED_AFTER: Duration = Duration::from_mins(2);

/// One vault, or one of its snapshots.
pub(crate) struct OpenVault {
    /// They go first, so that what they leave is removed before the vault closes.
    pub(crate) uploads: Mutex<Uploads>,
    pub(crate) browser: Browser,
}

struct Kept {
    vault: VaultRef,
    snapshot: Option<SnapshotName>,
    open: Arc<OpenVault>,
    last_used: Instant,
}

impl Kept {
    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.open) > 1 || self.open.browser.has_unsaved_changes()
    }

    /// Whoever is still using it is refused from now on.
    fn close(self, warn: &impl Fn(&Failure)) {
        // No upload is half way through a file while this is held.
        let mut uploads = self.open.uploads.lock();
        *uploads = Uploads::default();
        let had_ended = self.open.browser.refusal().is_some();
        self.open.browser.end().err().filter(|_| !had_ended).inspect(warn);
    }
}

pub(crate) struct OpenVaults {
    researcher: Researcher,
    /// Least recently used first.
    kept: Mutex<Vec<Kept>>,
    /// Held while one opens, so that two pages open it once and a lock waits for it.
    opening: Mutex<()>,
}

impl OpenVaults {
    pub(crate) fn new(researcher: Researcher) -> Self {
        Self { researcher, kept: Mutex::default(), opening: Mutex::default() }
    }

    pub(crate) fn get(&self, vault: &VaultRef, snapshot: Option<&SnapshotName>) -> Result<Arc<OpenVault>> {
        let _alone = self.opening.lock();
        let is_meant = |kept: &mut Kept| kept.vault == *vault && kept.snapshot.as_ref() == snapshot;
        let known = self.kept.lock().extract_if(.., is_meant).next();
        let open = match known.filter(|known| known.open.browser.refusal().is_none()) {
            Some(known) => known.open,
            None => Arc::new(OpenVault { uploads: Mutex::default(), browser: self.open(vault, snapshot)? }),
        };
        let (vault, snapshot) = (vault.clone(), snapshot.cloned());
        self.kept.lock().push(Kept { vault, snapshot, open: open.clone(), last_used: Instant::now() });
        Ok(open)
    }

    fn open(&self, vault: &VaultRef, snapshot: Option<&SnapshotName>) -> Result<Browser> {
        let Some(snapshot) = snapshot else {
            return match self.researcher.browse(vault, false) {
                Err(failure)
                    if matches!(
                        failure.reason(),
                        Reason::PermissionMissing | Reason::ReadOnlyAccess | Reason::NotYourVault
                    ) =>
                {
                    self.researcher.browse(vault, true)
                }
                opened => opened,
            };
        };
        self.researcher.browse_snapshot(vault, snapshot)
    }

    pub(crate) fn names(&self) -> Vec<VaultRef> {
        self.kept.lock().iter().map(|kept| kept.vault.clone()).collect()
    }

    /// Whether the app has the vault's keys now.
    pub(crate) fn is_open(&self, vault: &VaultRef) -> bool {
        self.kept.lock().iter().any(|kept| kept.vault == *vault)
    }

    /// The same for its present state, which [`OpenVaults::get`] would then not have to open.
    pub(crate) fn is_following(&self, vault: &VaultRef) -> bool {
        let is_live = |kept: &Kept| kept.snapshot.is_none() && kept.open.browser.refusal().is_none();
        self.kept.lock().iter().any(|kept| kept.vault == *vault && is_live(kept))
    }

    fn those_of(&self, vault: Option<&VaultRef>) -> Vec<Arc<OpenVault>> {
        let all = self.kept.lock();
        let meant = all.iter().filter(|kept| vault.is_none_or(|vault| kept.vault == *vault));
        meant.map(|kept| kept.open.clone()).filter(|open| open.browser.refusal().is_none()).collect()
    }

    pub(crate) fn has_unsaved_changes(&self, vault: &VaultRef) -> bool {
        self.those_of(Some(vault)).iter().any(|open| open.browser.has_unsaved_changes())
    }

    /// Saves one vault, or all. Closing drops what cannot be saved, so this comes first wherever the user can wait.
    pub(crate) fn save(&self, vault: Option<&VaultRef>) -> Result<()> {
        let saved = self.those_of(vault).iter().try_for_each(|open| open.browser.save());
        saved.context(|| "it stays open, since its changes cannot be saved yet")
    }

    fn close_those(&self, mut are_meant: impl FnMut(&mut Kept) -> bool, warn: impl Fn(&Failure)) {
        let closing = Vec::from_iter(self.kept.lock().extract_if(.., &mut are_meant));
        closing.into_iter().for_each(|kept| kept.close(&warn));
    }

    pub(crate) fn close(&self, vault: &VaultRef, warn: impl Fn(&Failure)) {
        self.close_those(|kept| kept.vault == *vault, warn);
    }

    pub(crate) fn close_all(&self, warn: impl Fn(&Failure)) {
        self.researcher.forget_keys();
        let _alone = self.opening.lock();
        self.close_those(|_| true, warn);
    }

    /// Also closes those that have been cut off, which still hold keys.
    pub(crate) fn close_unused(&self, warn: impl Fn(&Failure)) {
        let mut excess = self.kept.lock().len().saturating_sub(MAX_OPEN);
        let is_done = |kept: &mut Kept| {
            if kept.is_in_use() {
                kept.last_used = Instant::now();
            }
            let is_spare = excess > 0 && !kept.is_in_use() && kept.open.uploads.lock().are_finished();
            excess -= usize::from(is_spare);
            is_spare || kept.open.browser.refusal().is_some() || kept.last_used.elapsed() > UNUSED_AFTER
        };
        self.close_those(is_done, warn);
    }
}
