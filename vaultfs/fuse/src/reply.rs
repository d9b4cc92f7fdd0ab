//! Sends an outcome to the kernel.

use std::time::Duration;

use fuser::{Errno, Generation, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyXattr};
use strongroom_engine::Attributes;

use crate::convert::Mounter;

pub(crate) fn entry(
    reply: ReplyEntry,
    (mounter, lifetime): (Mounter, Duration),
    outcome: Result<Attributes, Errno>,
) {
    match outcome {
        Ok(inode) => reply.entry(&lifetime, &mounter.attr(&inode), Generation(0)),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn attr(
    reply: ReplyAttr,
    (mounter, lifetime): (Mounter, Duration),
    outcome: Result<Attributes, Errno>,
) {
    match outcome {
        Ok(inode) => reply.attr(&lifetime, &mounter.attr(&inode)),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn empty(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn data(reply: ReplyData, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(bytes) => reply.data(&bytes),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(u32::try_from(bytes.len()).unwrap_or(u32::MAX)),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}
