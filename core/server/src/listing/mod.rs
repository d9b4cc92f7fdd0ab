//! Tables of what the caller may see: filtered, sorted and cut to size.

mod accounts;
mod column;
mod delegations;
mod escrows;
mod filter;
mod projects;
mod query;
mod site;
mod sources;
mod table;
mod vms;

use strongroom_api::{Listed, Listing, ListingQuery};
use strongroom_common::{FailureKind, Result};

pub(crate) use self::escrows::escrows;
pub(crate) use self::sources::Sources;

pub(crate) fn make(listed: Listed, sources: &Sources, query: &ListingQuery) -> Result<Listing> {
    let view = sources.view;
    match listed {
        Listed::Accounts => accounts::accounts(sources, query),
        Listed::Teams => accounts::teams(sources, query),
        Listed::TeamMembers => accounts::team_members(sources, query),
        Listed::Projects => projects::projects(view, query),
        Listed::ProjectMembers => projects::members(view, query),
        Listed::Certifications => projects::certifications(view, query),
        _ if query.about.is_some() => {
            Err(FailureKind::Invalid.because(format!("the {listed} listing takes no `about`")))
        }
        Listed::Requirements => projects::requirements(view, query),
        Listed::Levels => projects::levels(view, query),
        Listed::Vaults | Listed::VaultsByOrder => {
            projects::vaults(sources, query, listed == Listed::VaultsByOrder)
        }
        Listed::Groups | Listed::Shares => projects::groups(sources, query, listed == Listed::Shares),
        Listed::Delegations => delegations::delegations(sources, query),
        Listed::Vms => vms::vms(sources, query),
        Listed::Hosts => vms::hosts(sources, query),
        Listed::Images => vms::images(sources, query),
        Listed::Sizes => vms::sizes(view, query),
        Listed::Compute => vms::compute(sources, query),
        Listed::Profiles => site::profiles(view, query),
        Listed::Permissions => site::permissions(view, query),
        Listed::Announcements => site::announcements(view, query),
        Listed::Flags => site::flags(view, query),
        Listed::Settings => site::settings(view, query),
        _ => Err(FailureKind::Invalid.because("this release has no such listing")),
    }
}
