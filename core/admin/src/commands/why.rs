//! `strongroom-admin why`.

use strongroom_api::routes;
use strongroom_client::Method;
use strongroom_common::process::{say, say_json};
use strongroom_common::{AccountName, Result};
use strongroom_policy::{Explain, Explanation};

use crate::Admin;

#[derive(clap::Args)]
pub(crate) struct Why {
    /// Yourself, or an account that you may see
    user: AccountName,
    /// login, or a name from `permission list`
    action: String,
    /// The account, team, project or vault, as `permission list` says
    object: Option<String>,
}

impl Why {
    /// A denial is an answer too, so it exits with 0.
    pub(super) fn run(self, admin: &Admin) -> Result<()> {
        let asked = [Some(&self.action), self.object.as_ref()]
            .into_iter()
            .flatten()
            .cloned()
            .collect::<Vec<_>>()
            .join(" ");
        let action = (self.action != "login").then(|| self.action.parse()).transpose()?;
        let question = Explain { account: self.user, action, object: self.object };
        let answer: Explanation =
            admin.client.call(Method::POST, routes::WHY, |call| call.json(&question).receive_json())?;
        if admin.json {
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
