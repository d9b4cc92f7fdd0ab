//! A trial that has a VM host.

use std::time::Duration;

use crate::suites::tools_folder;
use crate::{Run, Trial};

/// The first test builds the image, and the others wait for that.
const IMAGE_DEADLINE: Duration = Duration::from_mins(20);

impl Trial {
    /// Adds a VM host that uses software emulation. Its image is built on first use, and kept in the target folder.
    #[track_caller]
    pub fn add_vms(&self) {
        let mut up = self.control("up");
        up.args(["--vms", "--accelerator", "software"]).env("XDG_CACHE_HOME", tools_folder());
        up.start().finish_within(IMAGE_DEADLINE).succeeds();
    }
}

/// Like [`trial!`](crate::trial), with a VM host.
#[macro_export]
macro_rules! trial_with_vms {
    ($($tool:literal),*) => {{
        let trial = $crate::trial!("qemu-system-x86_64", "bwrap", "mmdebstrap", "unsquashfs" $(, $tool)*);
        trial.add_vms();
        trial
    }};
}
