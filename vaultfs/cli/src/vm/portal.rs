//! `strongroom vm screen` and `strongroom vm forward`, which serve a port until a signal or a lock ends them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use strongroom_app::{has_desktop, open_browser};
use strongroom_common::{FailureKind, Result};
use strongroom_researcher::Researcher;
use strongroom_terminal::process::{note, say};
use strongroom_viewer::{Portal, View};

use super::Named;
use crate::signals;

const LOOK_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(crate) struct Screen {
    #[command(flatten)]
    vm: Named,
    /// Print the one-use address instead of opening it, as it does where there is no desktop
    #[arg(long)]
    no_browser: bool,
}

#[derive(clap::Args)]
pub(crate) struct Forward {
    #[command(flatten)]
    vm: Named,
    /// The port that your program in the VM listens on
    port: u16,
    /// The port on this computer; otherwise a free one. The address is the first line that is printed
    #[arg(long, value_name = "PORT")]
    local: Option<u16>,
}

impl Screen {
    pub(super) fn run(self, researcher: &Researcher) -> Result<()> {
        let portal = Portal::to_pages(researcher.visit_vm(&self.vm.name)?, View::Screen)?;
        let ending = ending(researcher)?;
        let _redirect = match self.no_browser || !has_desktop() {
            true => say(portal.address()).map(|()| None),
            false => open_browser(portal.address()).map(Some),
        }?;
        note("The screen is offered until you press Ctrl-C. The desktop goes on after that.");
        ending()
    }
}

impl Forward {
    pub(super) fn run(self, researcher: &Researcher) -> Result<()> {
        let Self { vm: Named { name }, port, local } = self;
        let tell = |failure: &_| note(format_args!("strongroom: {failure}"));
        let portal = Portal::to_port(researcher.visit_vm(&name)?, port, local, tell)?;
        let ending = ending(researcher)?;
        say(portal.address())?;
        note(format_args!("That leads to port {port} in {name} until you press Ctrl-C."));
        ending()
    }
}

/// Catches signals, and returns what waits for one. The port has the user's keys, so it also ends with their session.
fn ending(researcher: &Researcher) -> Result<impl FnOnce() -> Result<()>> {
    let has_come = Arc::<AtomicBool>::default();
    signals::note_in(&has_come)?;
    Ok(move || {
        while !has_come.load(Ordering::SeqCst) {
            if researcher.home().session().is_none() {
                return Err(FailureKind::LoginRequired.because("you have locked your vaults, or logged out"));
            }
            std::thread::sleep(LOOK_INTERVAL);
        }
        Ok(())
    })
}
