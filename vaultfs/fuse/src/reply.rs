//! Sends an outcome to the kernel.

use std::time::Duration;

use fuser::{Errno, Generation, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyStatfs, ReplyXattr};
use strongroom_access::Result;
use strongroom_engine::{Attributes, MAX_NAME_BYTES};
use strongroom_storage::Space;

use crate::convert::{Mounter, errno};

const BLOCK_BYTES: u32 = 4096;

pub(crate) fn entry(
    reply: ReplyEntry,
    (mounter, lifetime): (Mounter, Duration),
    outcome: Result<Attributes>,
) {
    match outcome {
        Ok(inode) => reply.entry(&lifetime, &mounter.attr(&inode), Generation(0)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn attr(reply: ReplyAttr, (mounter, lifetime): (Mounter, Duration), outcome: Result<Attributes>) {
    match outcome {
        Ok(inode) => reply.attr(&lifetime, &mounter.attr(&inode)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn data(reply: ReplyData, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(u32::try_from(bytes.len()).unwrap_or(u32::MAX)),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn space(reply: ReplyStatfs, outcome: Result<Space>) {
    match outcome {
        Ok(space) => {
            let whole = space.quota.map_or([space.total, space.free], |quota| [quota.bytes, quota.left()]);
            let [total, unused, free] =
                [whole[0], whole[1], space.free].map(|bytes| bytes / u64::from(BLOCK_BYTES));
            let name_limit = u32::try_from(MAX_NAME_BYTES).unwrap_or(u32::MAX);
            // There is no table of inodes to run out of, which zero says.
            reply.statfs(total, unused, free, 0, 0, BLOCK_BYTES, name_limit, BLOCK_BYTES);
        }
        Err(error) => reply.error(errno(error)),
    }
}
