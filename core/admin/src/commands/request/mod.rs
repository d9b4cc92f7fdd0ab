//! `strongroom-admin order request`.

mod groups;
mod recovery;

use std::path::PathBuf;
use std::time::Duration;

use strongroom_api::escrow::Act;
use strongroom_common::process::{say, say_json};
use strongroom_common::{Context, FailureKind, RandomId, Result, Timestamp, files, parse_span};
use strongroom_escrow::{OrderRequest, wording};
use strongroom_keys::{Instruction, Order};

use self::groups::Groups;
use self::recovery::Recover;
use crate::Admin;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create, change or delete escrow groups; with no change, have a new site key sign them as they are
    Groups(Groups),
    /// Have a key recovered from escrow
    Recovery(Recover),
}

#[derive(clap::Args)]
struct Paper {
    /// A new file for the request
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// How long the whole ceremony may take, up to 90d
    #[arg(long, value_name = "TIME", default_value = "14d", value_parser = parse_span)]
    valid_for: Duration,
}

impl Command {
    pub(super) fn run(self, admin: &Admin) -> Result<()> {
        let (site, in_force) = admin.certificates()?;
        let before = in_force.as_ref().map(|signed| site.verify_past_order(signed)).transpose()?;
        let before = before.and_then(|order| order.roster().cloned()).unwrap_or_default();
        let (mut enrolments, mut changes) = (Vec::new(), Vec::new());
        let (instruction, paper) = match self {
            Self::Groups(groups) => {
                let after = groups.applied_to(&before, &site, &mut enrolments)?;
                changes = wording::changes(&before, &after);
                (Instruction::Roster(after), groups.paper)
            }
            Self::Recovery(recover) => {
                (Instruction::Recover(Box::new(recover.drawn_up(admin)?)), recover.paper)
            }
        };
        // Before the order is dated, so that it does not age at a prompt.
        admin.client.identity()?;
        let issued = Timestamp::now();
        let order =
            Order { id: RandomId::generate(), issued, expires: issued.plus(paper.valid_for), instruction };
        let request = OrderRequest {
            order,
            requester: admin.client.profile().account.clone(),
            roster: in_force,
            enrolments,
        };
        let signed = admin.client.sign(&request)?;
        signed.create(&paper.out)?;
        admin.oversee(Act::Request(signed)).or_else(|failure| match failure.kind() {
            FailureKind::Unavailable | FailureKind::Failed => Err(failure).context(|| {
                format!(
                    "{} is kept, since the request may have arrived; see `escrow status`",
                    paper.out.display()
                )
            }),
            _ => Err(failure).inspect_err(|_| drop(files::remove(&paper.out))),
        })?;
        if admin.json {
            return say_json(&request.order);
        }
        wording::order(&request.order).iter().chain(&changes).try_for_each(say)?;
        let (file, holder) = (paper.out.display(), &site.certificate().holder);
        say(format_args!(
            "Wrote {file}. Next, {holder} signs it with `strongroom-ceremony site sign`, and you execute what comes back."
        ))
    }
}
