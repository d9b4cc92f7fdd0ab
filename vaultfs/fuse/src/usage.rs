//! Whether a mount is in use, and whether it still may be.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fuser::{Errno, FileHandle};
use parking_lot::Mutex;
use strongroom_engine::Ino;

pub(crate) struct Usage {
    files: Mutex<Files>,
    shut: AtomicBool,
}

struct Files {
    open: HashMap<FileHandle, Ino>,
    last_handle: u64,
    last_used: Instant,
}

impl Usage {
    pub(crate) fn new() -> Self {
        let files = Files { open: HashMap::new(), last_handle: 0, last_used: Instant::now() };
        Self { files: Mutex::new(files), shut: AtomicBool::new(false) }
    }

    pub(crate) fn touch(&self) {
        self.files.lock().last_used = Instant::now();
    }

    pub(crate) fn open(&self, ino: Ino) -> FileHandle {
        let mut files = self.files.lock();
        files.last_handle += 1;
        let handle = FileHandle(files.last_handle);
        files.open.insert(handle, ino);
        handle
    }

    pub(crate) fn close(&self, handle: FileHandle) {
        let mut files = self.files.lock();
        files.open.remove(&handle);
        files.last_used = Instant::now();
    }

    /// An open file counts as use, since reads from the kernel's cache never arrive here.
    pub(crate) fn idle_for(&self) -> Duration {
        let files = self.files.lock();
        if files.open.is_empty() { files.last_used.elapsed() } else { Duration::ZERO }
    }

    pub(crate) fn admit(&self) -> Result<(), Errno> {
        if self.shut.load(Ordering::SeqCst) { Err(Errno::EACCES) } else { Ok(()) }
    }

    /// Admits nothing more, and returns the files that are open.
    pub(crate) fn shut(&self) -> Vec<Ino> {
        self.shut.store(true, Ordering::SeqCst);
        self.open_files()
    }

    pub(crate) fn open_files(&self) -> Vec<Ino> {
        self.files.lock().open.values().copied().collect()
    }
}
