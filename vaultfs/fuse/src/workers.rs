//! The worker pool. It keeps requests on one warm thread while it can keep up, and brings in others when it cannot.
//!
//! Left alone, the kernel wakes each thread in turn, with cold caches, and that costs more than most
//! requests do. So a worker that finds another listening parks. One of those keeps watch, and
//! steps in when a request is slow, others queue, or several programs are at work.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::caller;
use crate::pace::{LINGER, Pace};

/// Enough that a few requests waiting for the network leave the rest served.
pub(crate) const WORKERS: usize = 8;
/// A slow request keeps the next one waiting for twice this at most.
const WATCH_INTERVAL: Duration = Duration::from_millis(1);
/// Another worker steps in once requests have been found queueing this many times in a row.
const BACKLOG_LIMIT: u32 = 4;

pub(crate) struct WorkerPool {
    device: OnceLock<OwnedFd>,
    state: Mutex<PoolState>,
    watcher: Condvar,
    others: Condvar,
    /// Lingering takes a core, so it needs another for the caller.
    has_cores: bool,
    requests: AtomicU64,
}

struct PoolState {
    /// The workers that are neither serving nor parked.
    listening: usize,
    /// Those that have served, and so will say when they end.
    started: usize,
    watch: Watch,
    pace: Pace,
    ended: bool,
}

impl PoolState {
    fn needs_another_worker(&self) -> bool {
        self.listening == 0 && self.pace.is_crowded()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Watch {
    Vacant,
    Awake,
    Asleep,
}

/// A worker that is serving a request. Drop it after the reply.
pub(crate) struct BusyWorker<'a>(&'a WorkerPool);

/// A thread ends only with the connection, and those that are parked would not notice.
struct ExitGuard(Arc<WorkerPool>);

thread_local! {
    static EXIT_GUARD: OnceCell<ExitGuard> = const { OnceCell::new() };
}

impl WorkerPool {
    pub(crate) fn new() -> Self {
        let state = PoolState {
            listening: WORKERS,
            started: 0,
            watch: Watch::Vacant,
            pace: Pace::new(Instant::now()),
            ended: false,
        };
        Self {
            device: OnceLock::new(),
            state: Mutex::new(state),
            watcher: Condvar::new(),
            others: Condvar::new(),
            has_cores: std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1),
            requests: AtomicU64::new(0),
        }
    }

    pub(crate) fn attach(&self, device: OwnedFd) {
        self.device.get_or_init(|| device);
    }

    /// How many requests have come.
    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }

    pub(crate) fn begin(self: &Arc<Self>, request: &fuser::Request) -> BusyWorker<'_> {
        caller::work_for(request.pid());
        let mut state = self.state.lock();
        EXIT_GUARD.with(|guard| {
            guard.get_or_init(|| {
                state.started += 1;
                ExitGuard(self.clone())
            });
        });
        self.requests.fetch_add(1, Ordering::Relaxed);
        state.listening -= 1;
        state.pace.begin(request.pid(), Instant::now());
        if state.watch != Watch::Vacant && (state.watch == Watch::Asleep || state.needs_another_worker()) {
            state.watch = Watch::Awake;
            self.watcher.notify_one();
        }
        BusyWorker(self)
    }

    /// Looks out for the next request for a moment, if one is likely.
    pub(crate) fn linger(&self) {
        if !(self.has_cores && self.state.lock().pace.favours_lingering()) {
            return;
        }
        let began = Instant::now();
        while !self.has_request() {
            // The caller, or the work that it caused, may be waiting for this core.
            std::thread::yield_now();
            if began.elapsed() >= LINGER {
                return self.state.lock().pace.overstayed(began, Instant::now());
            }
        }
    }

    /// Also true if that cannot be told, or the connection has ended.
    fn has_request(&self) -> bool {
        self.device.get().is_none_or(|device| {
            poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }

    fn park(&self, state: &mut MutexGuard<PoolState>) {
        while state.watch != Watch::Vacant && !state.ended {
            self.others.wait(state);
        }
        state.watch = Watch::Awake;
        let mut backlogs = 0;
        while !state.ended && backlogs < BACKLOG_LIMIT && !state.needs_another_worker() {
            let before = self.requests();
            self.watcher.wait_for(state, WATCH_INTERVAL);
            match (state.listening, self.requests() == before) {
                (0, true) => break,
                (0, false) if self.has_request() => backlogs += 1,
                (_, true) if !state.ended => {
                    state.watch = Watch::Asleep;
                    self.watcher.wait(state);
                }
                _ => backlogs = 0,
            }
        }
        state.watch = Watch::Vacant;
        self.others.notify_one();
    }
}

impl Drop for BusyWorker<'_> {
    fn drop(&mut self) {
        let Self(pool) = self;
        let mut state = pool.state.lock();
        state.pace.end(Instant::now());
        if state.listening > 0 && state.started == WORKERS && !state.pace.is_crowded() && !pool.has_request()
        {
            pool.park(&mut state);
        }
        state.listening += 1;
        let is_alone = state.listening == 1;
        drop(state);
        if is_alone {
            pool.linger();
        }
    }
}

impl Drop for ExitGuard {
    fn drop(&mut self) {
        self.0.state.lock().ended = true;
        self.0.watcher.notify_all();
        self.0.others.notify_all();
    }
}
