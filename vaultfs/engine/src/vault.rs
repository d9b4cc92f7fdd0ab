//! Opening, saving and closing a vault. Its file operations are in `fs`.

use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use parking_lot::Mutex;
use strongroom_common::{Context, Failure, Hash, RandomId, SiteId, VaultId};
use strongroom_keys::{Identity, Signer};
use strongroom_store::{Head, Journal, Keyring, LeaseRequest, Space, Storage};

use crate::codec::Decoder;
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{self, Row};
use crate::log::{Author, Committer, Replayed, replay};
use crate::packs::{PackWriter, Packs};
use crate::state::{State, Step, Txn};
use crate::{Error, Ino, Result};

const UPLOAD_THREADS: usize = 3;
const READ_AHEAD_THREADS: usize = 2;

/// Which vault to open, and how.
#[derive(Clone)]
pub struct OpenOptions {
    /// The site.
    pub site: SiteId,
    /// The vault.
    pub vault: VaultId,
    /// Its owner's keys.
    pub identity: Arc<Identity>,
    /// To write, the [`LeaseRequest::holder`]. Without it the vault stays as it was when opened.
    pub writer: Option<Hash>,
    /// The newest state seen before. A store that does not extend it is refused.
    pub seen: Option<Head>,
}

/// An open vault. Any number of threads may use it at once.
///
/// Changes are committed within five seconds, in order. Dropping it without [`Vault::close`]
/// loses the rest, as a crash would.
pub struct Vault {
    state: Arc<State>,
    storage: Arc<dyn Storage>,
    committer: Option<Arc<Committer>>,
    opened_at: Head,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Vault {
    /// Verifies the keyring and the journal, and takes the write lease if asked to.
    pub fn open(storage: Arc<dyn Storage>, options: OpenOptions) -> Result<Self, Failure> {
        let OpenOptions { site, vault, identity, writer, seen } = options;
        let keyring = Keyring::verify(&storage.keyring()?, site, vault, &identity.signing.public_key())?;
        let keys = Arc::new(EpochKeys::unwrap(&keyring.epoch_keys, &identity.decryption)?);
        let Replayed { layers, open_data, position } =
            replay(&Journal::verify(&storage.journal()?, site, &keyring)?, &keys, seen)?;
        let packs = Packs::new(storage.clone(), keys.clone(), PackWriter::new(position.packs, open_data)?);
        let state = Arc::new(State::new(layers, packs));

        let mut opened =
            Self { state, storage, committer: None, opened_at: position.head, threads: Mutex::default() };
        for _ in 0..READ_AHEAD_THREADS {
            let state = opened.state.clone();
            opened.spawn("read-ahead", move || state.packs.run_read_ahead())?;
        }
        if let Some(holder) = writer {
            let lease = RandomId::generate();
            opened.storage.acquire(&LeaseRequest { lease, holder, head: position.head })?;
            let author = Author { site, vault, identity, keys };
            let committer =
                Committer::new(opened.state.clone(), opened.storage.clone(), author, lease, position);
            opened.start_writing(Arc::new(committer))?;
        }
        Ok(opened)
    }

    /// The newest commit that is known to be durable.
    pub fn head(&self) -> Head {
        self.committer.as_ref().map_or(self.opened_at, |committer| committer.head())
    }

    /// Why the last attempt to commit failed, if it did. Until one succeeds, changes are refused.
    pub fn condition(&self) -> Result<(), Failure> {
        self.committer.as_ref().map_or(Ok(()), |committer| committer.condition())
    }

    /// How much room the storage has.
    pub fn space(&self) -> Result<Space> {
        Ok(self.storage.space()?)
    }

    /// Returns once every change made before the call is durable.
    pub fn sync(&self) -> Result<(), Failure> {
        self.committer.as_ref().map_or(Ok(()), |committer| committer.sync())
    }

    /// Commits, then empties the journal into packs. This also happens by itself.
    pub fn checkpoint(&self) -> Result<(), Failure> {
        self.committer.as_ref().map_or(Ok(()), |committer| committer.checkpoint())
    }

    /// Commits everything and gives up the lease. After an error it stays open, to try again.
    pub fn close(&self) -> Result<(), Failure> {
        self.sync()?;
        if let Some(committer) = &self.committer {
            // Everything is durable. The rest only spares the next mount some work and a wait.
            let tidied = committer.checkpoint();
            self.stop();
            if let Err(failure) = tidied.and(committer.release_lease()) {
                tracing::warn!("saved, but could not tidy up: {failure}");
            }
        }
        Ok(())
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn admit_change(&self) -> Result<()> {
        Ok(self.committer.as_ref().ok_or(Error::ReadOnly)?.admit()?)
    }

    pub(crate) fn change<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.admit_change()?;
        self.state.change(body)
    }

    fn start_writing(&mut self, committer: Arc<Committer>) -> Result<(), Failure> {
        self.committer = Some(committer.clone());
        for _ in 0..UPLOAD_THREADS {
            let (state, committer) = (self.state.clone(), committer.clone());
            self.spawn("upload", move || {
                state.packs.writer.run_uploads(|pack, bytes| committer.upload(pack, bytes))
            })?;
        }
        self.spawn("commit", move || committer.run())?;
        // They take up space but harm nothing, so a vault whose list is damaged still opens.
        if let Err(error) = self.erase_orphans() {
            tracing::warn!("cannot remove files that were open at a crash: {error}");
        }
        Ok(())
    }

    /// Removes files that had no name, but were open, when the last writer stopped.
    fn erase_orphans(&self) -> Result<()> {
        let (start, end) = (Row::Orphan.start(rows::VAULT), Row::Orphan.end(rows::VAULT));
        while let Some((key, _)) = self.state.read(|txn| txn.first(&start, &end))? {
            self.admit_change()?;
            let mut suffix = Decoder::new("an orphan", rows::suffix(&key));
            let ino = Ino(suffix.u64()?);
            suffix.finish()?;
            rows::erase_orphan(&mut self.state.layers.write().fresh, ino);
        }
        Ok(())
    }

    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
        let thread = Builder::new().name(name.to_owned()).spawn(work).context(|| "cannot start a thread")?;
        self.threads.lock().push(thread);
        Ok(())
    }

    fn stop(&self) {
        self.committer.as_ref().inspect(|committer| committer.stop());
        self.state.packs.stop();
        for thread in self.threads.lock().drain(..) {
            // A thread that panicked has already said so.
            let _ = thread.join();
        }
    }
}

impl Drop for Vault {
    fn drop(&mut self) {
        self.stop();
    }
}
