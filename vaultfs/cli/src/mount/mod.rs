//! Mounting and unmounting.
//!
//! Each mount is one process, which alone holds the vault's keys. Other commands find it in the
//! kernel's mount table and talk to it over its control socket.

mod control;
mod launch;
mod process;
mod table;
mod unmount;

pub(crate) use launch::Mount;
pub(crate) use unmount::{Unmount, conditions};
