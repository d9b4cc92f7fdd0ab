//! `strongroom-admin why`.

use strongroom_common::{AccountName, Result};
use strongroom_policy::Explain;
use strongroom_terminal::process::{say, say_json};

use crate::Cli;

#[derive(clap::Args)]
pub(crate) struct Why {
    /// Yourself, or an account that you may see
    user: AccountName,
    /// login, or a name from `permission list`
    action: String,
    /// The account, team, project or vault, as `permission list` says; another's vault is OWNER/NAME
    object: Option<String>,
}

impl Why {
    /// A denial is an answer too, so it exits with 0.
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let asked = [Some(&self.action), self.object.as_ref()]
            .into_iter()
            .flatten()
            .cloned()
            .collect::<Vec<_>>()
            .join(" ");
        let action = (self.action != "login").then(|| self.action.parse()).transpose()?;
        let question = Explain { account: self.user, action, object: self.object };
        let answer = cli.admin.why(&question)?;
        if cli.json {
            return say_json(&answer);
        }
        say(format_args!(
            "{}: {} {asked}",
            if answer.allowed { "Allowed" } else { "Denied" },
            question.account
        ))?;
        answer.findings.iter().try_for_each(|finding| {
            say(format_args!("  {:5} {}", if finding.holds { "ok" } else { "FAILS" }, finding.fact))?;
            say(format_args!("        rule: {}", finding.rule))
        })
    }
}
