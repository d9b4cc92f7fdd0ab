//! A computer with a mount, a local disk, and a line to the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use strongroom_common::{FailureKind, Hash, RandomId, Result};
use strongroom_engine::{
    Access, CHANGES_FILE, Ino, LocalJournal, Merged, Notice, OpenOptions, Vault, in_turn, merge_local_journal,
};

use super::line::{Line, Site};
use super::local_disk::LocalDisk;
use crate::fixture::{MIB, assert_intact};
use crate::model::Model;

pub(super) struct Machine {
    site: Arc<Site>,
    pub(super) line: Arc<Line>,
    /// The present mount's local journal, or what the last one left.
    pub(super) disk: Arc<LocalDisk>,
    pub(super) journal_limit: usize,
    absent_as: RandomId,
    mounted: Option<Vault>,
}

#[track_caller]
pub(super) fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_so() {
        assert!(began.elapsed() < Duration::from_mins(2), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Checks the stored vault, and returns all that it holds.
pub(super) fn checked(site: &Site) -> Model {
    let vault = Vault::open(site.store(), OpenOptions { access: Access::Check, ..site.options() }).unwrap();
    assert_intact(&vault);
    let model = Model::of(&vault);
    vault.close().unwrap();
    model
}

impl Machine {
    pub(super) fn new(site: &Arc<Site>) -> Self {
        let (line, absent_as) = (site.new_line(), RandomId::generate());
        Self {
            site: site.clone(),
            line,
            disk: Arc::default(),
            journal_limit: 1000 * MIB,
            absent_as,
            mounted: None,
        }
    }

    pub(super) fn mounted(site: &Arc<Site>) -> Self {
        let mut machine = Self::new(site);
        machine.mount().unwrap();
        machine
    }

    pub(super) fn is_mounted(&self) -> bool {
        self.mounted.is_some()
    }

    pub(super) fn vault(&self) -> &Vault {
        self.mounted.as_ref().unwrap()
    }

    /// Saves what the last mount left, and returns what came of that.
    pub(super) fn mount(&mut self) -> Result<Option<Merged>> {
        let (storage, holder) = (self.line.clone() as _, Hash::of(self.absent_as.as_bytes()));
        let has_changes = self.disk.files.lock().unwrap().contains_key(CHANGES_FILE);
        let merge = || {
            merge_local_journal(
                &storage,
                &self.site.options(),
                holder,
                &(self.disk.clone() as _),
                &mut |_| Ok(()),
            )
        };
        let merged = has_changes.then(merge).transpose()?.flatten();
        assert!(
            !has_changes
                || self.disk.bytes() == 0
                || merged.as_ref().is_some_and(|merged| merged.is_incomplete)
        );
        self.disk = Arc::default();
        let journal = LocalJournal {
            files: self.disk.clone(),
            limit: self.journal_limit as u64,
            absent_as: self.absent_as,
        };
        let options = OpenOptions {
            access: Access::Share(holder),
            local_journal: Some(journal),
            ..self.site.options()
        };
        self.mounted = Some(in_turn(&*storage, holder, || Vault::open(storage.clone(), options.clone()))?);
        Ok(merged)
    }

    /// Nothing more of the mount's reaches the store or the disk.
    pub(super) fn kill(&mut self) {
        std::mem::replace(&mut self.line, self.site.new_line()).cut();
        (self.disk, self.mounted) = (self.disk.copy(), None);
    }

    pub(super) fn unmount(&mut self) {
        self.mounted.take().unwrap().close().unwrap();
        assert_eq!(self.disk.bytes(), 0, "a local journal outlasts a mount that has saved everything");
        self.line = self.site.new_line();
    }

    /// Gets the lease, and so every other mount's commits.
    pub(super) fn take_turn(&self) {
        self.despite_outage(|vault| Ok(vault.set_attributes(Ino::ROOT, &Default::default()).map(drop)?));
    }

    /// Mends the line, and returns once everything is saved, with the merge if there was one.
    pub(super) fn wake(&self) -> Option<Merged> {
        self.line.mend();
        self.despite_outage(Vault::sync);
        self.take_turn();
        self.despite_outage(Vault::sync);
        self.vault().take_notices().into_iter().fold(None, |_, notice| match notice {
            Notice::Merged(merged) => Some(merged),
            other => panic!("{other:?}"),
        })
    }

    /// As a front end does.
    fn despite_outage(&self, act: impl Fn(&Vault) -> Result<()>) {
        wait_until("the outage to pass", || match act(self.vault()) {
            Err(failure) if failure.kind() == FailureKind::Unavailable => false,
            outcome => outcome.map(|()| true).unwrap(),
        });
    }
}
