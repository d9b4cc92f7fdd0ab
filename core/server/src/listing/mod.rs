//! Tables of what the caller may see: filtered, sorted and cut to size.

mod accounts;
mod escrows;
mod filter;
mod projects;
mod site;
mod table;

use std::sync::Arc;

use strongroom_api::{Listed, Listing, ListingQuery};
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_policy::View;

pub(crate) use self::escrows::escrows;
use crate::quotas::{Charges, Quotas};

/// Rows come from the view alone. The rest only adds what they use.
pub(crate) struct Sources<'a> {
    pub(crate) view: &'a View,
    pub(crate) quotas: &'a Quotas,
    pub(crate) charges: &'a dyn Fn() -> Arc<Charges>,
}

pub(crate) fn make(listed: Listed, sources: &Sources, query: &ListingQuery) -> Result<Listing> {
    let view = sources.view;
    match listed {
        Listed::Accounts => accounts::accounts(view, query),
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
        Listed::Vaults => projects::vaults(sources, query),
        Listed::Groups | Listed::Shares => projects::groups(sources, query, listed == Listed::Shares),
        Listed::Profiles => site::profiles(view, query),
        Listed::Permissions => site::permissions(view, query),
        Listed::Announcements => site::announcements(view, query),
        Listed::Flags => site::flags(view, query),
        Listed::Settings => site::settings(view, query),
        _ => Err(FailureKind::Invalid.because("this release has no such listing")),
    }
}

/// The one name that the query is about, once `check` has found it in sight.
fn about<N: std::str::FromStr<Err = Failure>>(
    query: &ListingQuery,
    check: impl Fn(&N) -> Result<()>,
) -> Result<Option<N>> {
    let name: Option<N> = query.about.as_deref().map(str::parse).transpose()?;
    name.as_ref().map_or(Ok(()), check).map(|()| name)
}

fn is_about<N: PartialEq>(only: &Option<N>, name: &N) -> bool {
    only.as_ref().is_none_or(|only| only == name)
}
