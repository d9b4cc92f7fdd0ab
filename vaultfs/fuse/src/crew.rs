//! Keeps requests on one warm thread while it can keep up, and brings in others when it cannot.
//!
//! Left alone, the kernel wakes each thread in turn, with cold caches, and that costs more than most
//! requests do. So a thread that finds another listening stands aside. One of those keeps watch, and
//! steps in when a request is slow, others queue, or several programs are at work.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::pace::{LINGER, Pace};

/// Enough that a few requests waiting for the network leave the rest served.
pub(crate) const THREADS: usize = 8;
/// A slow request keeps the next one waiting for twice this at most.
const WATCH_INTERVAL: Duration = Duration::from_millis(1);
/// Another thread steps in once requests have been found queueing this many times in a row.
const PATIENCE: u32 = 4;

pub(crate) struct Crew {
    device: OnceLock<OwnedFd>,
    roll: Mutex<Roll>,
    watcher: Condvar,
    others: Condvar,
    /// Lingering takes a core, so it needs another for the caller.
    has_cores: bool,
    requests: AtomicU64,
}

struct Roll {
    /// The threads that are neither serving nor standing aside.
    listening: usize,
    /// Those that have served, and so will say when they end.
    enlisted: usize,
    watch: Watch,
    pace: Pace,
    ended: bool,
}

impl Roll {
    fn needs_hands(&self) -> bool {
        self.listening == 0 && self.pace.is_crowded()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Watch {
    Vacant,
    Awake,
    Asleep,
}

/// A request being served. Drop it after the reply.
pub(crate) struct Shift<'a>(&'a Crew);

/// A thread ends only with the connection, and those who stand aside would not notice.
struct Farewell(Arc<Crew>);

thread_local! {
    static FAREWELL: OnceCell<Farewell> = const { OnceCell::new() };
}

impl Crew {
    pub(crate) fn new() -> Self {
        let roll = Roll {
            listening: THREADS,
            enlisted: 0,
            watch: Watch::Vacant,
            pace: Pace::new(Instant::now()),
            ended: false,
        };
        Self {
            device: OnceLock::new(),
            roll: Mutex::new(roll),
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

    pub(crate) fn begin(self: &Arc<Self>, request: &fuser::Request) -> Shift<'_> {
        let mut roll = self.roll.lock();
        FAREWELL.with(|farewell| {
            farewell.get_or_init(|| {
                roll.enlisted += 1;
                Farewell(self.clone())
            });
        });
        self.requests.fetch_add(1, Ordering::Relaxed);
        roll.listening -= 1;
        roll.pace.begin(request.pid(), Instant::now());
        if roll.watch != Watch::Vacant && (roll.watch == Watch::Asleep || roll.needs_hands()) {
            roll.watch = Watch::Awake;
            self.watcher.notify_one();
        }
        Shift(self)
    }

    /// Looks out for the next request for a moment, if one is likely.
    pub(crate) fn linger(&self) {
        if !(self.has_cores && self.roll.lock().pace.favours_lingering()) {
            return;
        }
        let began = Instant::now();
        while !self.has_request() {
            // The caller, or the work that it caused, may be waiting for this core.
            std::thread::yield_now();
            if began.elapsed() >= LINGER {
                return self.roll.lock().pace.overstayed(began, Instant::now());
            }
        }
    }

    /// Also true if that cannot be told, or the connection has ended.
    fn has_request(&self) -> bool {
        self.device.get().is_none_or(|device| {
            poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }

    fn stand_aside(&self, roll: &mut MutexGuard<Roll>) {
        while roll.watch != Watch::Vacant && !roll.ended {
            self.others.wait(roll);
        }
        roll.watch = Watch::Awake;
        let mut backlogs = 0;
        while !roll.ended && backlogs < PATIENCE && !roll.needs_hands() {
            let before = self.requests();
            self.watcher.wait_for(roll, WATCH_INTERVAL);
            match (roll.listening, self.requests() == before) {
                (0, true) => break,
                (0, false) if self.has_request() => backlogs += 1,
                (_, true) if !roll.ended => {
                    roll.watch = Watch::Asleep;
                    self.watcher.wait(roll);
                }
                _ => backlogs = 0,
            }
        }
        roll.watch = Watch::Vacant;
        self.others.notify_one();
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        let Self(crew) = self;
        let mut roll = crew.roll.lock();
        roll.pace.end(Instant::now());
        if roll.listening > 0 && roll.enlisted == THREADS && !roll.pace.is_crowded() && !crew.has_request() {
            crew.stand_aside(&mut roll);
        }
        roll.listening += 1;
        let is_alone = roll.listening == 1;
        drop(roll);
        if is_alone {
            crew.linger();
        }
    }
}

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.roll.lock().ended = true;
        self.0.watcher.notify_all();
        self.0.others.notify_all();
    }
}
