//! Making a shared copy of what is in a mounted vault.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use strongroom_access::Recorder;
use strongroom_api::Sharing;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{
    AccountName, Context, FailureKind, FullVaultName, RandomId, Result, Timestamp, VaultName,
};
use strongroom_keys::PublicIdentity;
use strongroom_vault_format::Rights;

use super::copy::{self, Entry};
use super::unfinished::Unfinished;
use super::{PREFIX, STILL_THERE};
use crate::colleague::Colleagues;
use crate::found::Found;
use crate::group::{check_not_past, refusal_of, with_manager};
use crate::progress::Meter;
use crate::report::Reporter;
use crate::{Researcher, vault, warn_of};

const SHARE: Action = Action::named("client.share");
const FILE: Action = Action::named("file.share");

/// What would be given, and to whom.
#[derive(Clone, Debug)]
pub struct ShareProposal {
    /// The copy's name, by which it is mounted and withdrawn.
    pub name: VaultName,
    /// The vault that it is copied from.
    pub source: FullVaultName,
    /// The file or folder, from the top of that vault.
    pub path: PathBuf,
    /// How many files that is.
    pub files: usize,
    /// Their lengths together.
    pub bytes: u64,
    /// Who gets it.
    pub recipient: AccountName,
    /// The key that it is given to.
    pub identity: PublicIdentity,
    /// What they may do.
    pub rights: Rights,
}

/// A shared copy that has not been made yet.
#[must_use]
pub struct PreparedShare {
    researcher: Researcher,
    proposal: ShareProposal,
    /// Of the source's events.
    reporter: Reporter,
    /// Where the source is mounted.
    folder: PathBuf,
    entries: Vec<Entry>,
}

impl Researcher {
    /// Lists what is at `path`, in a mounted vault that the user owns, and checks and pins the recipient's key.
    ///
    /// `words`, if given, must be that key's.
    pub fn prepare_share(
        &self,
        path: &Path,
        recipient: &AccountName,
        until: Option<Timestamp>,
        words: Option<&str>,
    ) -> Result<PreparedShare> {
        let (client, rights) = (self.client()?, Rights { write: false, until });
        warn_of(self.empty_abandoned_copies());
        check_not_past(rights)?;
        let real = self.resolve(path).context(|| format!("cannot use {}", path.display()))?;
        let (folder, source) = self.mounts.holding(&self.home, &real)?;
        let source = Found::ask(&self.home, client.clone(), &source, Default::default())?;
        let (reporter, path) = (source.reporter()?, within(&folder, &real));
        // The main service sees this name, so it tells nothing of the file's.
        let name: VaultName = format!("{PREFIX}{:.8}", RandomId::generate().to_string()).parse()?;
        let look = || {
            if *recipient == client.profile().account {
                return Err(FailureKind::Invalid.because("a copy is shared with someone else"));
            }
            let offered = Colleagues::of(&self.home, &client).present(recipient, words);
            refusal_of(&offered).into_iter().for_each(|event| reporter.record(event));
            Ok((offered?.identity, copy::survey(&real, &*self.dialogue)?))
        };
        let (identity, entries) = look().inspect_err(|failure| {
            reporter.record(event(SHARE, &path, recipient, &name).ended_by(failure));
            warn_of(reporter.finish());
        })?;
        let proposal = ShareProposal {
            name,
            source: source.name,
            path,
            files: files_in(&entries).count(),
            bytes: files_in(&entries).fold(0, |sum, file| file.found.len().saturating_add(sum)),
            recipient: recipient.clone(),
            identity,
            rights,
        };
        Ok(PreparedShare { researcher: self.clone(), proposal, reporter, folder, entries })
    }

    /// A link inside a vault is not followed, since another member could have pointed it at the user's own files.
    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        let mut real = PathBuf::new();
        for component in std::path::absolute(path)?.components() {
            let next = real.join(component);
            if next.is_symlink() && self.mounts.holding(&self.home, &real).is_ok() {
                return Err(FailureKind::Invalid
                    .because(format!("{} is a link; name what it leads to", next.display())));
            }
            real = next.canonicalize()?;
        }
        Ok(real)
    }
}

impl PreparedShare {
    /// What [`PreparedShare::approve`] would give.
    pub fn proposal(&self) -> &ShareProposal {
        &self.proposal
    }

    /// Copies the files, records each, and only then admits the recipient. After a failure the copy is emptied.
    pub fn approve(self) -> Result<()> {
        let ShareProposal { name, path, recipient, .. } = &self.proposal;
        let outcome = self.give();
        self.reporter.record(event(SHARE, path, recipient, name).ending_in(&outcome));
        warn_of(self.reporter.finish());
        outcome
    }

    fn give(&self) -> Result<()> {
        let (researcher, ShareProposal { name, source, recipient, .. }) = (&self.researcher, &self.proposal);
        let purpose = Sharing { source: source.clone(), recipient: recipient.clone() };
        let (client, unfinished) = (researcher.client()?, Unfinished::note(&researcher.home, name)?);
        let made = vault::create(&client, name, vault::Kind::Group(Some(purpose)), None, None);
        let (given, tidied) = match made.map(|()| self.fill_and_admit()) {
            Ok(Err(failure)) => (Err(failure), researcher.empty_copy(name)),
            given => (given.flatten(), Ok(())),
        };
        warn_of(tidied.and_then(|()| unfinished.settle()).context(|| STILL_THERE));
        given
    }

    fn fill_and_admit(&self) -> Result<()> {
        let Self { researcher, proposal, reporter, folder, entries } = self;
        let ShareProposal { name, recipient, identity, rights, .. } = proposal;
        let meter = Meter::new(&*researcher.dialogue, "Copying", proposal.bytes);
        researcher
            .write_copy(name, |opened| copy::copy(entries, &opened.vault, &|bytes| meter.advance(bytes)))?;
        for file in files_in(entries) {
            reporter.admit()?;
            let event = event(FILE, &within(folder, &file.path), recipient, name);
            reporter.record(Event { file: Some(file.found.ino()), ..event });
        }
        // The user's last chance to stop it.
        reporter.flush().and_then(|()| meter.advance(0))?;
        with_manager(&researcher.home, &researcher.client()?, &researcher.own(name)?, |manager| {
            // The words hold it to the key that was shown.
            manager.admit(recipient, *rights, Some(&identity.words()))
        })
    }
}

fn files_in(entries: &[Entry]) -> impl Iterator<Item = &Entry> {
    entries.iter().filter(|entry| entry.found.is_file())
}

fn event(action: Action, path: &Path, recipient: &AccountName, copy: &VaultName) -> Event {
    Event::now(action).at_path(path.as_os_str().as_bytes()).with("with", recipient).with("copy", copy)
}

fn within(folder: &Path, path: &Path) -> PathBuf {
    Path::new("/").join(path.strip_prefix(folder).unwrap_or(path))
}
