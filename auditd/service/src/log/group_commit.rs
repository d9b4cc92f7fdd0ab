//! Lets writers who arrive during one transaction share the next, and so its flush and its seal.

use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex, MutexGuard};
use strongroom_common::Result;

use super::{Appender, Log};

/// If all who wait were let go at once, the log would stand idle while they prepare their next.
const MAX_SHARING: usize = 4;

type Job<In, Out> = Arc<(In, OnceLock<Result<Out>>)>;

pub(crate) struct GroupCommit<In, Out> {
    /// The jobs that wait, and whether some are being written.
    state: Mutex<(Vec<Job<In, Out>>, bool)>,
    written: Condvar,
}

impl<In, Out: Clone> GroupCommit<In, Out> {
    pub(crate) fn new() -> Self {
        Self { state: Mutex::default(), written: Condvar::new() }
    }

    /// Returns once `input` is on disk. Every caller passes the same `work`, and a failure is that of all who shared it.
    pub(crate) fn write(
        &self,
        log: &Log,
        input: In,
        work: impl Fn(&mut Appender, &In) -> Result<Out>,
    ) -> Result<Out> {
        let (own, mut state) = (Arc::new((input, OnceLock::new())), self.state.lock());
        state.0.push(own.clone());
        while own.1.get().is_none() {
            if std::mem::replace(&mut state.1, true) {
                self.written.wait(&mut state);
                continue;
            }
            let count = state.0.len().min(MAX_SHARING);
            let jobs: Vec<_> = state.0.drain(..count).collect();
            MutexGuard::unlocked(&mut state, || {
                let outcomes =
                    log.write(|log| jobs.iter().map(|job| work(log, &job.0)).collect::<Result<Vec<_>>>());
                for (index, job) in jobs.into_iter().enumerate() {
                    job.1.get_or_init(|| {
                        outcomes.as_ref().map(|all| all[index].clone()).map_err(Clone::clone)
                    });
                }
            });
            state.1 = false;
            self.written.notify_all();
        }
        drop(state);
        own.1.get().expect("whoever took the job has set it").clone()
    }
}
