//! Where a listing's rows come from, and the one name that it may be narrowed to.

use std::sync::Arc;

use strongroom_api::ListingQuery;
use strongroom_common::{AccountName, Failure, Result};
use strongroom_keys::Site;
use strongroom_policy::View;

use crate::hosts::Hosts;
use crate::quotas::{Charges, Quotas};
use crate::registry::Registry;

/// The view alone decides which rows are seen.
pub(crate) struct Sources<'a> {
    pub(crate) view: &'a View,
    pub(crate) caller: &'a AccountName,
    pub(crate) registry: &'a Registry,
    pub(crate) quotas: &'a Quotas,
    pub(crate) site: &'a Site,
    pub(crate) hosts: &'a Hosts,
    pub(crate) charges: &'a dyn Fn() -> Arc<Charges>,
}

/// The one name that the query is about, once `check` has found it in sight.
pub(super) fn about<N: std::str::FromStr<Err = Failure>>(
    query: &ListingQuery,
    check: impl Fn(&N) -> Result<()>,
) -> Result<Option<N>> {
    let name: Option<N> = query.about.as_deref().map(str::parse).transpose()?;
    name.as_ref().map_or(Ok(()), check).map(|()| name)
}

pub(super) fn is_about<N: PartialEq>(only: &Option<N>, name: &N) -> bool {
    only.as_ref().is_none_or(|only| only == name)
}
