//! The process that delivers audit events when no mount is left to do it.

use std::process::{Command, Stdio};

use strongroom_common::{Context, Result};
use strongroom_researcher::Researcher;
use strongroom_terminal::process::note;

/// Tries to deliver what waits, and tells the user if that fails.
pub(crate) fn tell_of_waiting_events(researcher: &Researcher) {
    if let Err(failure) = researcher.deliver_waiting_events() {
        note(format_args!("Warning: audit events are still waiting on this computer: {failure}"));
        note(
            "They are sent in the background once it answers. After a restart, any `strongroom` command resumes that.",
        );
    }
}

pub(crate) fn start_if_needed(researcher: &Researcher) -> Result<()> {
    if !researcher.needs_courier()? {
        return Ok(());
    }
    let home = researcher.home();
    let mut courier = Command::new(std::env::current_exe()?);
    courier.arg("courier").arg(home.path()).env("STRONGROOM_HOME", home.path()).current_dir("/");
    let started = courier.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    started.map(drop).context(|| "cannot start the process that delivers waiting audit events")
}

pub(crate) fn run(researcher: &Researcher) -> Result<()> {
    rustix::process::setsid()?;
    researcher.act_as_courier()
}
