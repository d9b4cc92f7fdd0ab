//! What each team and member uses, against what they may.
//!
//! A mount asks how much room there is and refuses writes itself. The service's own refusal comes
//! later, and is there for a client that does not.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_common::{AccountName, FailureKind, FullVaultName, Result, TeamName, size};
use strongroom_policy::{Directory, VaultUse};
use strongroom_storage::Quota;

use crate::metering::Meter;

/// What a member may add while over quota, since deleting and compacting begin by writing.
const LEEWAY_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub(crate) struct Quotas {
    meters: Mutex<HashMap<FullVaultName, Arc<Meter>>>,
    /// Made afresh for each directory.
    charges: Mutex<Option<(Arc<Directory>, Arc<Charges>)>>,
    /// The least that each member has used since they were first seen over quota.
    floors: Mutex<HashMap<(TeamName, AccountName), u64>>,
}

/// The vaults that are charged to each team, with their owners.
#[derive(Default)]
pub(crate) struct Charges(HashMap<TeamName, Vec<(AccountName, Arc<Meter>)>>);

impl Charges {
    pub(crate) fn of_team(&self, team: &TeamName) -> impl Iterator<Item = (&AccountName, u64)> + use<'_> {
        self.0.get(team).into_iter().flatten().map(|(owner, meter)| (owner, meter.bytes()))
    }

    /// The team's quota or the owner's share of it, whichever leaves less; and the owner's own use.
    pub(crate) fn tightest(&self, granted: &VaultUse) -> (Quota, u64) {
        let (mut team, mut own) = (0, 0);
        for (owner, bytes) in self.of_team(&granted.team) {
            team += bytes;
            own += if *owner == granted.owner { bytes } else { 0 };
        }
        let whole = Quota { bytes: granted.quota, used: team };
        let share = granted.share.map(|bytes| Quota { bytes, used: own });
        (share.filter(|share| share.left() <= whole.left()).unwrap_or(whole), own)
    }

    /// Each team's bytes of each member.
    pub(crate) fn by_member(&self) -> HashMap<(&TeamName, &AccountName), u64> {
        let mut used = HashMap::new();
        for team in self.0.keys() {
            self.of_team(team).for_each(|(owner, bytes)| *used.entry((team, owner)).or_default() += bytes);
        }
        used
    }
}

impl Quotas {
    pub(crate) fn meter(&self, vault: &FullVaultName) -> Arc<Meter> {
        let mut meters = self.meters.lock();
        meters.get(vault).cloned().unwrap_or_else(|| meters.entry(vault.clone()).or_default().clone())
    }

    pub(crate) fn charges(&self, directory: &Arc<Directory>) -> Arc<Charges> {
        let mut kept = self.charges.lock();
        kept.take_if(|(made_for, _)| !Arc::ptr_eq(made_for, directory));
        kept.get_or_insert_with(|| (directory.clone(), Arc::new(self.gather(directory)))).1.clone()
    }

    pub(crate) fn gather(&self, directory: &Directory) -> Charges {
        let mut charges = Charges::default();
        for (vault, owner, team) in directory.charges() {
            charges.0.entry(team.clone()).or_default().push((owner.clone(), self.meter(vault)));
        }
        charges
    }

    /// Refuses to store `bytes` more, unless they fit in the quota.
    pub(crate) fn require_room(
        &self,
        directory: &Arc<Directory>,
        granted: &VaultUse,
        bytes: u64,
    ) -> Result<()> {
        let (quota, _) = self.charges(directory).tightest(granted);
        if bytes <= quota.left() { Ok(()) } else { exceeded(&granted.team, quota) }
    }

    /// Refuses to store `bytes` more, once the owner is past the quota and the leeway.
    pub(crate) fn admit(&self, directory: &Arc<Directory>, granted: &VaultUse, bytes: u64) -> Result<()> {
        let (quota, own) = self.charges(directory).tightest(granted);
        let (mut floors, member) = (self.floors.lock(), (granted.team.clone(), granted.owner.clone()));
        if quota.used + bytes <= quota.bytes {
            floors.remove(&member);
            return Ok(());
        }
        let floor = floors.entry(member).and_modify(|floor| *floor = own.min(*floor)).or_insert(own);
        if own + bytes <= *floor + LEEWAY_BYTES { Ok(()) } else { exceeded(&granted.team, quota) }
    }
}

pub(crate) fn exceeded(team: &TeamName, Quota { bytes, used }: Quota) -> Result<()> {
    let (used, bytes) = (size::show(used), size::show(bytes));
    Err(FailureKind::OverQuota.because(format!("that is over the quota in team {team}: {used} of {bytes}")))
}
