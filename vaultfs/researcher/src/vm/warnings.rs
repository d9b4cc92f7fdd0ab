//! What a VM's users must hear of without asking.

use std::time::Duration;

use strongroom_api::{Listed, ListingQuery};
use strongroom_common::{FullVmName, HostName, Result, Timestamp};

use crate::Researcher;

/// So long before a drive's delegation expires, the user is told.
const WARNING_TIME: Duration = Duration::from_hours(7 * 24);

pub(super) fn of(
    vm: &FullVmName,
    drives_until: Option<Timestamp>,
    unsaved_on: Option<&HostName>,
) -> Vec<String> {
    let closing = drives_until.filter(|until| *until < Timestamp::now().plus(WARNING_TIME));
    let closing = closing.map(|until| {
        format!("Your drives in {vm} close at {until}, unless it is stopped and started before then.")
    });
    closing.into_iter().chain(unsaved_on.map(|host| format!("{}.", unsaved(vm, host)))).collect()
}

pub(super) fn unsaved(vm: &FullVmName, host: &HostName) -> String {
    format!(
        "Some changes that were made in {vm} could not be saved, and its host {host} keeps them encrypted. They are saved \
         when whoever made them next enters it there, with the same drives"
    )
}

impl Researcher {
    /// [`Vm::warnings`](crate::Vm::warnings) for each of the user's VMs.
    pub fn vm_warnings(&self) -> Result<Vec<String>> {
        let query = ListingQuery {
            filters: vec![format!("users={}", self.client()?.profile().account)],
            columns: ["name", "drives_until", "unsaved_on"].map(str::to_owned).into(),
            ..ListingQuery::default()
        };
        let rows = self.list_if_offered(Listed::Vms, &query)?.into_iter().flat_map(|listing| listing.rows);
        let mut warnings = Vec::new();
        for row in rows {
            let cell = |index: usize| row.get(index).and_then(|value| value.as_str());
            let (until, host) = (cell(1).map(str::parse).transpose()?, cell(2).map(str::parse).transpose()?);
            warnings.extend(of(&cell(0).unwrap_or_default().parse()?, until, host.as_ref()));
        }
        Ok(warnings)
    }
}

#[test]
fn drives_are_warned_of_in_their_last_week() {
    let warned = |days: u64| {
        let until = Timestamp::now().plus(Duration::from_hours(24 * days));
        of(&"ada/work".parse().unwrap(), Some(until), None).len()
    };
    assert_eq!([8, 6].map(warned), [0, 1]);
}
