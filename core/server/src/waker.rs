//! Wakes the mounts that wait for one vault's news.

use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Waker {
    pub(crate) followers: Notify,
    /// Apart, so that its own commits do not wake it.
    pub(crate) holder: Notify,
}

impl Waker {
    pub(crate) fn committed(&self) {
        self.followers.notify_waiters();
    }

    pub(crate) fn lease_changed(&self) {
        self.followers.notify_waiters();
        self.holder.notify_waiters();
    }
}
