//! Unix users, as events name them and as a vault stores them.

use strongroom_engine::NewNode;

/// Who asks for an operation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// Their Unix user, if that is known.
    pub uid: Option<u32>,
}

/// This process's Unix ids, which the vault stores as [`NewNode::MOUNTER`] since they differ from host to host.
#[derive(Clone, Copy, Debug)]
pub struct LocalIds {
    uid: u32,
    gid: u32,
}

impl LocalIds {
    pub(crate) fn current() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }

    /// What the vault stores for this host's `uid`.
    pub fn stored_uid(self, uid: u32) -> u32 {
        if uid == self.uid { NewNode::MOUNTER } else { uid }
    }

    /// What the vault stores for this host's `gid`.
    pub fn stored_gid(self, gid: u32) -> u32 {
        if gid == self.gid { NewNode::MOUNTER } else { gid }
    }

    /// What a stored owner is on this host.
    pub fn local_uid(self, stored: u32) -> u32 {
        if stored == NewNode::MOUNTER { self.uid } else { stored }
    }

    /// What a stored group is on this host.
    pub fn local_gid(self, stored: u32) -> u32 {
        if stored == NewNode::MOUNTER { self.gid } else { stored }
    }
}
