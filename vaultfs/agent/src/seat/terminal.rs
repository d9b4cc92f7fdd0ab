//! A command's pseudo-terminal.

use std::os::fd::{AsFd, OwnedFd};

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};
use strongroom_channel::TerminalSize;

/// The agent's end, and the end for a command of the user `uid`.
pub(super) fn open(size: TerminalSize, uid: u32) -> std::io::Result<(OwnedFd, OwnedFd)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let own = openpt(flags)?;
    unlockpt(&own)?;
    resize(&own, size)?;
    let theirs = ioctl_tiocgptpeer(&own, flags)?;
    std::os::unix::fs::fchown(&theirs, Some(uid), None)?;
    Ok((own, theirs))
}

pub(super) fn resize(terminal: impl AsFd, size: TerminalSize) -> std::io::Result<()> {
    Ok(tcsetwinsize(
        terminal,
        Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 },
    )?)
}
