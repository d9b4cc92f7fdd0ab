//! Requests for file locks. One that waits has a thread of its own, so that it holds up no other request.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, FileHandle, LockOwner, ReplyEmpty, ReplyLock, Request, RequestId};
use parking_lot::Mutex;
use strongroom_access::AuditedVault;
use strongroom_engine::{FileLock, Ino};

use super::Handler;
use crate::convert::errno;
use crate::{caller, reply};

const SHARED: i32 = 0;
const EXCLUSIVE: i32 = 1;
const UNLOCKED: i32 = 2;
const MAX_WAITING: usize = 1024;
/// The least and the most between two tries, since nothing tells of another mount's unlocking.
const PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(200));
/// `close` returns before the kernel has said that a file is closed, and the next program must not find its lock.
const CLOSING_TIME: Duration = Duration::from_millis(20);

/// The requests that wait for a lock, and whether each has been interrupted.
#[derive(Default)]
pub(super) struct Waiting(Mutex<HashMap<RequestId, bool>>);

impl Waiting {
    pub(super) fn interrupt(&self, request: RequestId) {
        self.0.lock().entry(request).and_modify(|is_interrupted| *is_interrupted = true);
    }
}

/// A lock as the kernel describes it. Its type may be "unlocked".
pub(super) struct Asked {
    pub(super) ino: Ino,
    pub(super) lock: FileLock,
    pub(super) kind: i32,
}

impl Asked {
    /// With no `range`, it is of `flock`'s kind.
    pub(super) fn new(
        ino: Ino,
        handle: FileHandle,
        owner: LockOwner,
        range: Option<(u64, u64)>,
        kind: i32,
        process: u32,
    ) -> Self {
        let whole = FileLock::whole(owner.0, range.is_none());
        let (start, end) = range.unwrap_or((whole.start, whole.end));
        Self {
            ino,
            lock: FileLock {
                start,
                end,
                is_exclusive: kind == EXCLUSIVE,
                handle: handle.0,
                process,
                ..whole
            },
            kind,
        }
    }

    /// Returns what is in the way, if anything is.
    fn try_once(&self, vault: &AuditedVault) -> Result<Option<FileLock>, Errno> {
        vault.try_lock(self.ino, self.lock).map_err(errno)
    }
}

fn answer(reply: ReplyEmpty, outcome: Result<Option<FileLock>, Errno>) {
    match outcome {
        Ok(None) => reply.ok(),
        Ok(Some(_)) => reply.error(Errno::EAGAIN),
        Err(error) => reply.error(error),
    }
}

impl Handler {
    pub(super) fn test_lock(&self, Asked { ino, lock, .. }: &Asked, reply: ReplyLock) {
        match self.vault.lock_in_the_way(*ino, *lock) {
            Ok(Some(other)) => reply.locked(
                other.start,
                other.end,
                if other.is_exclusive { EXCLUSIVE } else { SHARED },
                other.process,
            ),
            Ok(None) => reply.locked(lock.start, lock.end, UNLOCKED, 0),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub(super) fn set_lock(&self, request: &Request, asked: Asked, waits: bool, reply: ReplyEmpty) {
        if asked.kind == UNLOCKED {
            return reply::empty(reply, self.vault.unlock(asked.ino, &asked.lock));
        }
        let (began, mut outcome) = (Instant::now(), asked.try_once(&self.vault));
        if let (Ok(Some(_)), true) = (outcome, asked.lock.is_flock) {
            // As on a local disk, or two programs that both make a shared lock exclusive would wait for ever. It cannot fail for a whole file.
            let _ = self.vault.unlock(asked.ino, &asked.lock);
        }
        if waits && matches!(outcome, Ok(Some(_))) {
            return self.wait_for_lock(request, asked, reply);
        }
        let may_be_closing = |FileLock { process, is_flock, handle, .. }| {
            let is_own_earlier = process == asked.lock.process && handle != asked.lock.handle;
            process != 0 && (is_flock || is_own_earlier || !caller::is_alive(process))
        };
        while outcome.is_ok_and(|other| other.is_some_and(may_be_closing)) && began.elapsed() < CLOSING_TIME {
            self.vault.unaudited().await_unlocking(PAUSES.0);
            outcome = asked.try_once(&self.vault);
        }
        if outcome != Ok(None) || !self.caches.are_behind() {
            return answer(reply, outcome);
        }
        let (vault, caches) = (self.vault.clone(), self.caches.clone());
        // A reply that is dropped unsent says `EIO`.
        let _ = std::thread::Builder::new().name("lock".to_owned()).spawn(move || {
            caches.refresh_open_files(&vault);
            reply.ok();
        });
    }

    fn wait_for_lock(&self, request: &Request, asked: Asked, reply: ReplyEmpty) {
        let (id, process, waiting) = (request.request_id(), request.pid(), Arc::clone(&self.waiting));
        {
            let mut all = waiting.0.lock();
            if all.len() >= MAX_WAITING {
                return reply.error(Errno::ENOLCK);
            }
            all.insert(id, false);
        }
        let (vault, caches) = (self.vault.clone(), self.caches.clone());
        let wait = move || {
            caller::work_for(process);
            let mut pause = PAUSES.0;
            let outcome = loop {
                vault.unaudited().await_unlocking(pause);
                pause = PAUSES.1.min(pause + pause / 2);
                if waiting.0.lock().get(&id) == Some(&true) {
                    break Err(Errno::EINTR);
                }
                match asked.try_once(&vault) {
                    Ok(Some(_)) => {}
                    outcome => break outcome,
                }
            };
            waiting.0.lock().remove(&id);
            if outcome == Ok(None) && caches.are_behind() {
                caches.refresh_open_files(&vault);
            }
            answer(reply, outcome);
        };
        // A reply that is dropped unsent says `EIO`.
        if std::thread::Builder::new().name("lock".to_owned()).spawn(wait).is_err() {
            self.waiting.0.lock().remove(&id);
        }
    }
}
