//! Keeps a call from reaching a file by a name that another mount has taken from it.
//!
//! `ESTALE` has the kernel look the whole path up again. It does that only once, so a second try is not held to newer changes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::Mutex;
use strongroom_engine::{Error, Ino};

use super::Handler;

const RETRY_TIME: Duration = Duration::from_secs(1);

/// The threads that have just been answered with `ESTALE`, and when.
#[derive(Default)]
pub(super) struct Retries(Mutex<HashMap<u32, Instant>>);

impl Retries {
    pub(super) fn expect(&self, request: &Request) {
        let mut all = self.0.lock();
        all.retain(|_, since| since.elapsed() < RETRY_TIME);
        all.insert(request.pid(), Instant::now());
    }

    fn take(&self, request: &Request) -> bool {
        self.0.lock().remove(&request.pid()).is_some_and(|since| since.elapsed() < RETRY_TIME)
    }
}

impl Handler {
    /// Catches up, and says whether to answer `ESTALE` because `ino` has been removed or moved.
    pub(super) fn must_look_again(&self, request: &Request, ino: Ino) -> bool {
        if !self.vault.is_shared() || self.retries.take(request) {
            return false;
        }
        let (vault, asked) = (self.vault.unaudited(), Instant::now());
        self.vault.catch_up();
        let is_stale =
            vault.check_kept(ino) == Err(Error::NotFound) || self.caches.names.may_be_lost(vault, ino, asked);
        if is_stale {
            self.retries.expect(request);
        }
        is_stale
    }

    pub(super) fn note_name(&self, ino: Ino, parent: Ino, name: &[u8]) {
        if self.vault.is_shared() {
            self.caches.names.note(ino, parent, name);
        }
    }
}
