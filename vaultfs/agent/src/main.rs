//! The program in a guest that seats its users and runs their commands.
//!
//! It runs as root, once for the whole guest and once inside each seat's namespaces. The first has the port to the host,
//! and hands each opening to one of the others. The host trusts neither.

mod device;
mod guest;
mod seat;
mod system;

use std::process::ExitCode;

use strongroom_common::{FailureKind, Result};

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("strongroom-agent: {failure}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    // On any other machine it would mount over /tmp and /run.
    if rustix::process::getppid() != Some(rustix::process::Pid::INIT) || !system::is_guest() {
        return Err(FailureKind::Usage.because("only a VM's first process starts this program"));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match std::env::args().nth(1).as_deref() {
        Some(seat::ARGUMENT) => runtime.block_on(seat::serve()),
        _ => runtime.block_on(guest::serve()),
    }
}
