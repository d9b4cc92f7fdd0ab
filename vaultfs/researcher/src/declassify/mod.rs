//! A copy out of a tagged vault, signed and recorded before a byte leaves.

mod copy;

use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use strongroom_access::Recorder;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Context, FailureKind, Hash, Reason, Remark, Result, VaultRef};
use strongroom_policy::Change;

use self::copy::Entry;
use crate::open_vault::{OpenVault, Purpose};
use crate::{Researcher, warn_of};

const ATTEMPT: Action = Action::named("client.declassify");
const FILE: Action = Action::named("file.declassify");

/// Files that have been hashed, and have not left their vault. The vault stays open until this is dropped.
#[must_use]
pub struct PreparedDeclassification {
    /// Until the attempt has been recorded. A reader sees one fixed state, so what is copied is what was hashed.
    opened: Option<OpenVault>,
    vault: VaultRef,
    path: PathBuf,
    destination: PathBuf,
    entries: Vec<Entry>,
}

impl Researcher {
    /// As a project's manager, finds and hashes what is at `path` in a tagged vault, for a copy at `destination`.
    pub fn prepare_declassification(
        &self,
        vault: &VaultRef,
        path: &Path,
        destination: &Path,
    ) -> Result<PreparedDeclassification> {
        if destination.symlink_metadata().is_ok() {
            return Err(
                Reason::DestinationExists.because(format!("{} exists already", destination.display()))
            );
        }
        // Checked first, since the copy is on record before it is made.
        let whole = std::path::absolute(destination)?;
        if let Some(parent) = whole.parent().filter(|parent| !parent.is_dir()) {
            return Err(FailureKind::NotFound.because(format!("there is no folder {}", parent.display())));
        }
        let opened =
            OpenVault::open(self, &self.unlock()?, vault, Purpose::Read, false, &Event::now(ATTEMPT))?;
        match copy::gather(&opened.vault, path, &*self.dialogue) {
            Ok(entries) => Ok(PreparedDeclassification {
                opened: Some(opened),
                vault: vault.clone(),
                path: path.to_owned(),
                destination: destination.to_owned(),
                entries,
            }),
            Err(failure) => opened.close_after(attempt_at(path), Err(failure)),
        }
    }
}

impl PreparedDeclassification {
    /// Each file that would leave, by its path from the top of the vault, with its hash.
    pub fn files(&self) -> impl Iterator<Item = (&Path, Hash)> {
        self.hashed().map(|(entry, hash)| (&*entry.path, hash))
    }

    /// Signs for them, has the audit service store the records, and copies them. Returns how many there were.
    pub fn approve(mut self, reason: Remark) -> Result<u64> {
        let opened = self.opened.take().expect("only this and `drop` take it");
        let outcome = self.copy_out(&opened, reason);
        opened.close_after(attempt_at(&self.path), outcome)
    }

    fn hashed(&self) -> impl Iterator<Item = (&Entry, Hash)> {
        self.entries.iter().filter_map(|entry| Some((entry, entry.hash?)))
    }

    fn copy_out(&self, opened: &OpenVault, reason: Remark) -> Result<u64> {
        let entries = &self.entries;
        let mut manifest = blake3::Hasher::new();
        self.hashed().try_for_each(|(entry, hash)| writeln!(manifest, "{} {hash}", entry.ino.0))?;
        let (vault, count) =
            (self.vault.for_user(&opened.client().profile().account), self.hashed().count() as u64);
        let change = Change::Declassify { vault, files: count, manifest: manifest.finalize().into(), reason };
        let action = opened.client().change(change)?;

        for (entry, hash) in self.hashed() {
            opened.reporter.admit()?;
            let event = Event { file: Some(entry.ino.0), ..Event::now(FILE) }
                .at_path(entry.path.as_os_str().as_bytes());
            opened.reporter.record(event.with("hash", hash).with("admin-action", action));
        }
        opened.reporter.deliver().context(|| "nothing is copied until the audit service has the records")?;
        let mut made = Vec::new();
        let written = entries.iter().try_for_each(|entry| {
            let within = entry.path.strip_prefix(&entries[0].path).unwrap_or(Path::new(""));
            copy::write(&opened.vault, entry, self.destination.iter().chain(within).collect(), &mut made)
        });
        if written.is_err() {
            let remove =
                |path: &PathBuf| if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) };
            warn_of(made.iter().rev().try_for_each(remove).context(|| "cannot remove the unfinished copy"));
        }
        written.context(|| format!("cannot make the copy in {}", self.destination.display())).map(|()| count)
    }
}

impl Drop for PreparedDeclassification {
    fn drop(&mut self) {
        if let Some(opened) = self.opened.take() {
            // A reader has nothing to save, so this only gives the same failure back.
            let _ = opened.close_after::<()>(
                attempt_at(&self.path),
                Err(FailureKind::Failed.because("it was not approved")),
            );
        }
    }
}

fn attempt_at(path: &Path) -> Event {
    Event::now(ATTEMPT).at_path(path.as_os_str().as_bytes())
}
