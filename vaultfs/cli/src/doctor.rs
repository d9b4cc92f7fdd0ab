//! `strongroom doctor`.

use strongroom_commands::Joining;
use strongroom_common::{FailureKind, Result};
use strongroom_mount::{Mounts, examine_fuse};
use strongroom_researcher::Researcher;
use strongroom_researcher::doctor::{Check, Finding, Status};
use strongroom_terminal::process::{say, say_json};

const PINENTRY: Check = Check("pinentry");

#[derive(clap::Args)]
pub(crate) struct Doctor {
    /// Print each finding as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    joining: Joining,
}

impl Doctor {
    pub(crate) fn run(&self, researcher: &Researcher) -> Result<()> {
        let mut failures = Vec::new();
        let mut tell = |finding: Finding| {
            failures.extend((finding.status == Status::Failed).then_some(finding.check));
            self.print(&finding)
        };
        tell(examine_fuse(std::env::var_os("PATH").as_deref()))?;
        tell(pinentry())?;
        researcher.examine_identity().into_iter().try_for_each(&mut tell)?;
        tell(Mounts::of(researcher).examine())?;
        let is_unregistered = matches!(researcher.home().registered_profile(), Ok(None));
        let invitation = (self.joining.is_named() || is_unregistered).then(|| self.joining.invited());
        researcher.examine_site(invitation).into_iter().try_for_each(tell)?;
        match &failures[..] {
            [] => Ok(()),
            _ => Err(FailureKind::Failed.because(format!("these checks failed: {}", failures.join(", ")))),
        }
    }

    fn print(&self, finding: &Finding) -> Result<()> {
        if self.json {
            return say_json(finding);
        }
        let status = match finding.status {
            Status::Ok => "ok",
            Status::Note => "note",
            Status::Failed => "FAILED",
        };
        say(format_args!("{status:7} {:9} {}", finding.check, finding.found))?;
        finding.remedy.iter().try_for_each(|remedy| say(format_args!("{:17} {remedy}", "")))
    }
}

fn pinentry() -> Finding {
    match which::which(strongroom_commands::window::program()) {
        Ok(path) => PINENTRY.ok(format!("`strongroom open` asks through {}", path.display())),
        Err(_) => PINENTRY.noted(
            "there is none, so passphrases need a terminal",
            "Install pinentry-gnome3 or pinentry-qt.",
        ),
    }
}
