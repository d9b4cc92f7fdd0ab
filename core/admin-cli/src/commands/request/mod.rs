//! `strongroom-admin order request`.

mod groups;
mod recovery;

use std::path::PathBuf;
use std::time::Duration;

use strongroom_common::{Result, parse_span};
use strongroom_escrow::wording;
use strongroom_terminal::process::{say, say_json};

use self::groups::Groups;
use self::recovery::Recover;
use crate::Cli;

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
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let (request, out) = match self {
            Self::Groups(groups) => groups.prepare(&cli.admin),
            Self::Recovery(recover) => recover.prepare(&cli.admin),
        }?;
        let (order, holder) = (request.order().clone(), request.site_key_holder().clone());
        let changes = order.roster().map(|after| wording::changes(request.present_groups(), after));
        request.approve(&out)?;
        if cli.json {
            return say_json(&order);
        }
        wording::order(&order).iter().chain(changes.iter().flatten()).try_for_each(say)?;
        let file = out.display();
        say(format_args!(
            "Wrote {file}. Next, {holder} signs it with `strongroom-ceremony site sign`, and you execute what comes back."
        ))
    }
}
