//! What VMs run on and with: hosts, images, sizes, and each team's CPUs and memory.

use strongroom_common::{AccountName, FailureKind, HostName, ImageName, Result, SizeName, TeamName, size};

use super::Writes;
use crate::amendment::{put, remove};
use crate::directory::Record;
use crate::judge::{Judge, at_most, check_free, conflict};
use crate::records::{Account, Compute, Host, HostState, Image, Size, Team, Vm};
use crate::{Permission, Role};

/// The most hosts, images or sizes.
const MAX_OF_KIND: usize = 1000;
/// With it, a certificate fits whole in an audit record.
const MAX_CERTIFICATE_BYTES: usize = 2 << 10;
const CPUS: std::ops::RangeInclusive<u64> = 1..=240;
/// With less, a guest does not boot.
const MEMORY: std::ops::RangeInclusive<u64> = 256 << 20..=4 << 40;

impl Judge<'_> {
    pub(super) fn set_compute(&self, name: &TeamName, compute: Compute) -> Writes {
        let team = self.may_manage_team(Permission::TeamQuota, name)?;
        if !team.compute.covers(compute) {
            self.needs_role(Role::Admin, "only an admin raises a team's quota")?;
        }
        self.check_compute_shares(name, compute, None)?;
        Ok(vec![put(name, Team { compute: bounded(compute)?, ..*team })])
    }

    pub(super) fn set_compute_share(
        &self,
        team: &TeamName,
        name: &AccountName,
        share: Option<Compute>,
    ) -> Writes {
        let quota = self.may_manage_team(Permission::TeamQuota, team)?.compute;
        let mut account = self.changeable_member(team, name)?.clone();
        account.compute_shares.remove(team);
        if let Some(share) = share {
            self.check_compute_shares(team, quota, Some((name, share)))?;
            account.compute_shares.insert(team.clone(), share);
        }
        Ok(vec![put(name, account)])
    }

    fn check_compute_shares(
        &self,
        team: &TeamName,
        quota: Compute,
        new: Option<(&AccountName, Compute)>,
    ) -> Result<()> {
        let others = self
            .directory
            .all::<Account>()
            .filter(|(name, _)| new.is_none_or(|(changed, _)| changed != *name));
        let shares = others.filter_map(|(_, account)| account.compute_shares.get(team).copied());
        let divided: Compute = shares.chain(new.map(|(_, share)| share)).sum();
        match quota.covers(divided) {
            true => Ok(()),
            false => {
                conflict(format!("the shares of team {team} would add up to {divided}, and it has {quota}"))
            }
        }
    }

    /// A host that is known keeps its state under its new certificate.
    pub(super) fn add_host(&self, name: &HostName, certificate: &str) -> Writes {
        self.may_define::<Host>(name)?;
        let state = self.directory.find::<Host>(name).map_or(HostState::Active, |host| host.state);
        Ok(vec![put(name, Host { state, certificate: short(certificate)? })])
    }

    pub(super) fn set_host_state(&self, name: &HostName, state: HostState) -> Writes {
        self.may_change_settings()?;
        Ok(vec![put(name, Host { state, ..self.get::<Host>(name)?.clone() })])
    }

    pub(super) fn delete_host(&self, name: &HostName) -> Writes {
        self.may_change_settings()?;
        self.get::<Host>(name).map(|_| vec![remove::<Host>(name)])
    }

    /// One of that name is replaced, and VMs get the new one when they next start.
    pub(super) fn publish_image(&self, name: &ImageName, certificate: &str) -> Writes {
        self.may_define::<Image>(name)?;
        Ok(vec![put(name, Image { certificate: short(certificate)?, retired: false })])
    }

    pub(super) fn retire_image(&self, name: &ImageName) -> Writes {
        self.may_change_settings()?;
        Ok(vec![put(name, Image { retired: true, ..self.get::<Image>(name)?.clone() })])
    }

    pub(super) fn define_size(&self, name: &SizeName, cpus: u64, memory: u64) -> Writes {
        self.may_define::<Size>(name)?;
        if !CPUS.contains(&cpus) || !MEMORY.contains(&memory) {
            let (least, most) = (size::show(*MEMORY.start()), size::show(*MEMORY.end()));
            return Err(FailureKind::Invalid.because(format!(
                "a VM has from 1 to {} CPUs, and from {least} to {most} of memory",
                CPUS.end()
            )));
        }
        Ok(vec![put(name, Size { cpus, memory })])
    }

    pub(super) fn delete_size(&self, name: &SizeName) -> Writes {
        self.may_change_settings()?;
        self.get::<Size>(name)?;
        match self.directory.all::<Vm>().find(|(_, vm)| vm.size == *name) {
            Some((vm, _)) => conflict(format!("VM {vm} still has the size {name}")),
            None => Ok(vec![remove::<Size>(name)]),
        }
    }

    fn may_define<R: Record>(&self, name: &R::Name) -> Result<()> {
        self.may_change_settings()?;
        let others = self.directory.all::<R>().filter(|(other, _)| *other != name);
        let others: Vec<_> = others.map(|(other, _)| other.to_string()).collect();
        at_most(MAX_OF_KIND, others.len() + 1, &format!("{}s", R::KIND))?;
        check_free(&name.to_string(), others.iter().map(String::as_str))
    }
}

fn short(certificate: &str) -> Result<String> {
    at_most(MAX_CERTIFICATE_BYTES, certificate.len(), "bytes in a certificate")
        .map(|()| certificate.to_owned())
}

fn bounded(compute: Compute) -> Result<Compute> {
    match Compute::new(1 << 20, size::MAX, 1 << 20).covers(compute) {
        true => Ok(compute),
        false => Err(FailureKind::Invalid.because(format!("no team can have {compute}"))),
    }
}
