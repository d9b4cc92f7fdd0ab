//! Mounting and unmounting.
//!
//! Each mount is one process, which alone holds the vault's keys. Other commands find it in the
//! kernel's mount table and talk to it over its control socket.

mod barrier;
mod control;
mod launch;
mod open;
mod process;
mod table;
mod unmount;
mod watch;

pub(crate) use control::{ask_writer, holding};
pub(crate) use launch::Mount;
pub(crate) use open::Open;
pub(crate) use unmount::{Unmount, any_folder, conditions, lock, writers_with_no_folder};
