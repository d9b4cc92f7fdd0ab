//! `strongroom vm screen` and `strongroom vm forward`, which serve a port until a signal ends them.

use strongroom_app::{has_desktop, open_browser};
use strongroom_common::Result;
use strongroom_researcher::Researcher;
use strongroom_terminal::process::{note, say};
use strongroom_viewer::{Portal, View};

use super::Named;
use crate::signals;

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
        let ending = signals::ending()?;
        let _redirect = match self.no_browser || !has_desktop() {
            true => say(portal.address()).map(|()| None),
            false => open_browser(portal.address()).map(Some),
        }?;
        note("The screen is offered until you press Ctrl-C. The desktop goes on after that.");
        ending();
        Ok(())
    }
}

impl Forward {
    pub(super) fn run(self, researcher: &Researcher) -> Result<()> {
        let Self { vm: Named { name }, port, local } = self;
        let tell = |failure: &_| note(format_args!("strongroom: {failure}"));
        let portal = Portal::to_port(researcher.visit_vm(&name)?, port, local, tell)?;
        let ending = signals::ending()?;
        say(portal.address())?;
        note(format_args!("That leads to port {port} in {name} until you press Ctrl-C."));
        ending();
        Ok(())
    }
}
