//! Whether a vault is in use, and whether it still may be.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_engine::Ino;

use crate::{Error, OpenFile, Result};

pub(crate) struct Usage {
    files: Mutex<Files>,
    is_cut_off: AtomicBool,
}

struct Files {
    open: HashMap<u64, Ino>,
    last_handle: u64,
    last_used: Instant,
}

impl Usage {
    pub(crate) fn new() -> Self {
        let files = Files { open: HashMap::new(), last_handle: 0, last_used: Instant::now() };
        Self { files: Mutex::new(files), is_cut_off: AtomicBool::new(false) }
    }

    pub(crate) fn touch(&self) {
        self.files.lock().last_used = Instant::now();
    }

    pub(crate) fn open(&self, ino: Ino) -> OpenFile {
        let mut files = self.files.lock();
        files.last_handle += 1;
        let handle = files.last_handle;
        files.open.insert(handle, ino);
        OpenFile { ino, handle }
    }

    pub(crate) fn close(&self, handle: u64) {
        let mut files = self.files.lock();
        files.open.remove(&handle);
        files.last_used = Instant::now();
    }

    /// An open file counts as use, since reads from a front end's cache never arrive here.
    pub(crate) fn idle_for(&self) -> Duration {
        let files = self.files.lock();
        if files.open.is_empty() { files.last_used.elapsed() } else { Duration::ZERO }
    }

    pub(crate) fn admit(&self) -> Result<()> {
        if self.is_cut_off.load(Ordering::SeqCst) { Err(Error::CutOff) } else { Ok(()) }
    }

    pub(crate) fn cut_off(&self) {
        self.is_cut_off.store(true, Ordering::SeqCst);
    }

    pub(crate) fn open_files(&self) -> Vec<Ino> {
        self.files.lock().open.values().copied().collect()
    }
}
