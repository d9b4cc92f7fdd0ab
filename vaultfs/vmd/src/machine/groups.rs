//! Lets virtiofsd start as a user who has supplementary groups.
//!
//! It drops them as it starts, and exits if it cannot. In an unprivileged user namespace nobody can. So a filter has that
//! one system call do nothing and succeed. The groups that it keeps open nothing, since its sandbox holds only its share.

use std::io::{self, PipeReader, Write};

const LOAD_WORD: u16 = 0x20;
const JUMP_IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;
/// Offsets in the kernel's `seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const X86_64: u32 = 0xc000_003e;
const SETGROUPS: u32 = 116;
/// `SECCOMP_RET_ERRNO`, with no error.
const SUCCEED: u32 = 0x0005_0000;
const ALLOW: u32 = 0x7fff_0000;

/// Classic BPF: an operation, how many to skip if a test fails, and an operand.
const FILTER: [(u16, u8, u32); 6] = [
    (LOAD_WORD, 0, ARCHITECTURE),
    (JUMP_IF_EQUAL, 3, X86_64),
    (LOAD_WORD, 0, NUMBER),
    (JUMP_IF_EQUAL, 1, SETGROUPS),
    (RETURN, 0, SUCCEED),
    (RETURN, 0, ALLOW),
];

/// The filter, as bubblewrap's `--seccomp` reads it.
pub(super) fn filter() -> io::Result<PipeReader> {
    let (reader, mut writer) = io::pipe()?;
    for (operation, skip, operand) in FILTER {
        writer.write_all(&[&operation.to_ne_bytes()[..], &[0, skip], &operand.to_ne_bytes()].concat())?;
    }
    Ok(reader)
}
