//! Making, starting, entering and changing VMs.

use std::collections::BTreeSet;

use strongroom_common::{
    AccountName, FailureKind, FullVaultName, FullVmName, HostName, ImageName, ProjectName, Reason, Result,
    SizeName, TeamName, Timestamp, VaultName,
};

use super::{MAX_LIST, Writes};
use crate::amendment::{put, remove};
use crate::judge::{Judge, at_most, check_free, conflict, is};
use crate::records::{Account, Compute, Host, Image, Project, Size, Team, Vault, Vm};
use crate::requests::Rule;
use crate::view::Seen;
use crate::{Amendment, Directory, Permission, Role};

/// The image of a VM whose owner chooses none, if the site has it.
const USUAL_IMAGE: &str = "base";

/// The vault that keeps a user's home folder in their VMs of that project. A very long name leaves no room for one.
pub fn vm_home(project: Option<&ProjectName>) -> Option<VaultName> {
    project.map_or_else(|| "vm-home".to_owned(), |project| format!("vm-home-{project}")).parse().ok()
}

/// To store a VM's signed list, of which these are the terms.
#[derive(Clone, Debug)]
pub struct KeepVmList {
    /// The VM.
    pub vm: FullVmName,
    /// Its tag.
    pub project: Option<ProjectName>,
    /// Its users.
    pub users: BTreeSet<AccountName>,
    /// Its managers.
    pub managers: BTreeSet<AccountName>,
    /// Its drives.
    pub drives: BTreeSet<FullVaultName>,
    /// If the VM is new, the team, image and size that its owner has chosen.
    pub new: Option<(Option<TeamName>, Option<ImageName>, Option<SizeName>)>,
}

impl Rule for KeepVmList {
    type Grant = Amendment;

    fn decide(self, judge: &Judge) -> Result<Amendment> {
        let Self { vm: name, project, users, managers, drives, new } = self;
        let before = match new {
            Some((team, image, size)) => judge.new_vm(&name, project.clone(), team, image, size)?,
            None => judge.may_direct_vm(&name)?.clone(),
        };
        let keeps_tag = before.project == project;
        judge.require(
            keeps_tag,
            "a VM keeps the tag that it was made with",
            format_args!("that {} so", is(keeps_tag)),
        )?;
        for user in users.difference(&before.users) {
            if user != judge.name {
                judge.needs(Permission::VaultShare)?;
            }
            judge.directory.account(user)?;
        }
        // A manager signs the owner's list again, which after a restore may have more than the registry.
        let (managers, drives) = match name.owner == *judge.name {
            true => (managers, drives),
            false => (before.managers.clone(), before.drives.clone()),
        };
        for drive in drives.difference(&before.drives) {
            judge.may_use_vault(drive, false)?;
            judge.require_fitting_tag(&name, &before, drive)?;
        }
        Ok(Amendment::of(judge.directory, vec![put(&name, Vm { users, managers, drives, ..before })]))
    }
}

/// To see a VM's list and state, as its users may even while they cannot enter.
#[derive(Clone, Debug)]
pub struct FindVm(pub FullVmName);

impl Rule for FindVm {
    type Grant = Vm;

    fn decide(self, judge: &Judge) -> Result<Vm> {
        judge.own_vm(&self.0).cloned()
    }
}

/// To enter a VM.
#[derive(Clone, Debug)]
pub struct EnterVm(pub FullVmName);

/// Leave to be in a VM.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VmUse {
    /// When a certification that it needs expires.
    pub until: Option<Timestamp>,
}

impl Rule for EnterVm {
    type Grant = VmUse;

    fn decide(self, judge: &Judge) -> Result<VmUse> {
        judge.may_enter_vm(&self.0).map(|(_, until)| VmUse { until })
    }
}

/// To have a vault as a drive, or as one's home, in a VM. Whether one may use the vault is asked apart.
#[derive(Clone, Debug)]
pub struct UseDrive {
    /// The VM.
    pub vm: FullVmName,
    /// The vault.
    pub vault: FullVaultName,
    /// Whether it is mounted already. It then has a moment to be saved after it has been detached.
    pub is_mounted: bool,
}

impl Rule for UseDrive {
    type Grant = ();

    fn decide(self, judge: &Judge) -> Result<()> {
        let Self { vm: name, vault, is_mounted } = &self;
        if *is_mounted {
            let gone = || Reason::DelegationEnded.because(format!("VM {name} has been deleted"));
            return judge.require_fitting_tag(name, judge.directory.find(name).ok_or_else(gone)?, vault);
        }
        let (vm, _) = judge.may_enter_vm(name)?;
        let is_home =
            vault.owner == *judge.name && vm_home(vm.project.as_ref()).as_ref() == Some(&vault.name);
        let attached = is_home || vm.drives.contains(vault);
        let rule = "a VM gets the keys of its own drives alone";
        judge.require(attached, rule, format_args!("{vault} {} attached to {name}", is(attached)))?;
        judge.require_fitting_tag(name, vm, vault)
    }
}

/// To start a VM, beside those that are running with these amounts.
#[derive(Clone, Copy, Debug)]
pub struct StartVm<'a> {
    /// The VM.
    pub vm: &'a FullVmName,
    /// The others.
    pub running: &'a [(FullVmName, Compute)],
}

/// What a VM may start with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VmStart {
    /// The team that it counts against.
    pub team: TeamName,
    /// Its image.
    pub image: Image,
    /// Its CPUs and memory.
    pub size: Size,
}

impl Rule for StartVm<'_> {
    type Grant = VmStart;

    fn decide(self, judge: &Judge) -> Result<VmStart> {
        let (directory, name) = (judge.directory, self.vm);
        let (vm, _) = judge.may_enter_vm(name)?;
        let (image, size) = (judge.offered_image(&vm.image)?.clone(), *judge.get::<Size>(&vm.size)?);
        let team = directory.team_of_vm(name, vm);
        let with_it = |owner: Option<&AccountName>| -> Compute {
            let counts = |other: &FullVmName| {
                owner.is_none_or(|owner| other.owner == *owner)
                    && directory.find(other).is_some_and(|vm| directory.team_of_vm(other, vm) == team)
            };
            let others = self.running.iter().filter(|(other, _)| counts(other)).map(|(_, amount)| *amount);
            others.chain([size.into()]).sum()
        };
        let (quota, needed) = (judge.get::<Team>(team)?.compute, with_it(None));
        judge.require_or(
            Reason::ComputeUsedUp,
            quota.covers(needed),
            "a team's running VMs keep within its CPUs, memory and number of VMs",
            format_args!("team {team} has {quota}, and with this VM would use {needed}"),
        )?;
        if let Some(share) = directory.account(&name.owner)?.compute_shares.get(team) {
            let needed = with_it(Some(&name.owner));
            judge.require_or(
                Reason::ComputeUsedUp,
                share.covers(needed),
                "a person's running VMs keep within their share",
                format_args!("{} has {share}, and with this VM would use {needed}", name.owner),
            )?;
        }
        Ok(VmStart { team: team.clone(), image, size })
    }
}

impl Directory {
    /// A VM follows an owner who has moved to another team.
    pub(crate) fn team_of_vm<'a>(&'a self, name: &FullVmName, vm: &'a Vm) -> &'a TeamName {
        let teams = self.find::<Account>(&name.owner).map_or(&[][..], |owner| &owner.teams);
        if teams.contains(&vm.team) { &vm.team } else { teams.first().unwrap_or(&vm.team) }
    }

    /// The machines that run VMs. The main service has checked their certificates once, when they were added.
    pub fn hosts(&self) -> impl Iterator<Item = (&HostName, &Host)> {
        self.all()
    }

    /// One of those.
    pub fn host(&self, name: &HostName) -> Option<&Host> {
        self.find(name)
    }
}

impl<'a> Judge<'a> {
    pub(crate) fn reaches_vm(&self, name: &FullVmName, vm: &Vm) -> bool {
        self.reaches_team(self.directory.team_of_vm(name, vm))
            || self.account.role > Role::User
                && vm.project.as_ref().is_some_and(|tag| self.reaches_project(tag))
    }

    /// One answer for every VM out of sight, so that nobody learns here which VMs others have.
    fn seen_vm(&self, name: &FullVmName) -> Result<&'a Vm> {
        let unseen = || match name.owner == *self.name {
            true => FailureKind::NotFound.because(format!("there is no VM {name}")),
            false => {
                Reason::NotVmUser.because(format!("there is no VM {name} of which {} is a user", self.name))
            }
        };
        self.directory.find::<Vm>(name).filter(|vm| vm.is_seen(name, self)).ok_or_else(unseen)
    }

    fn own_vm(&self, name: &FullVmName) -> Result<&'a Vm> {
        let vm = self.seen_vm(name)?;
        let listed = vm.users.contains(self.name);
        let fact = format_args!("{} {} a user of {name}", self.name, is(listed));
        self.require_or(Reason::NotVmUser, listed, "only those on a VM's list enter it", fact).map(|()| vm)
    }

    fn may_enter_vm(&self, name: &FullVmName) -> Result<(&'a Vm, Option<Timestamp>)> {
        let vm = self.own_vm(name)?;
        self.needs(Permission::VaultRead)?;
        Ok((vm, vm.project.as_ref().map_or(Ok(None), |project| self.qualifies_for(project))?))
    }

    fn directs(&self, name: &FullVmName, vm: &Vm) -> bool {
        name.owner == *self.name || vm.managers.contains(self.name)
    }

    fn may_direct_vm(&self, name: &FullVmName) -> Result<&'a Vm> {
        let vm = self.seen_vm(name)?;
        let directs = self.directs(name, vm);
        let rule = "only a VM's owner and its managers change its users and its image";
        self.require_or(Reason::NotVmManager, directs, rule, format_args!("{name} is {}'s", name.owner))
            .map(|()| vm)
    }

    fn administers_vm(&self, name: &FullVmName, vm: &Vm) -> bool {
        self.reaches_vm(name, vm) && self.holds(Permission::TeamQuota)
    }

    pub(super) fn may_manage_vm(&self, name: &FullVmName) -> Result<&'a Vm> {
        let vm = self.seen_vm(name)?;
        let may = self.directs(name, vm) || self.administers_vm(name, vm);
        let rule = "only its owner, its managers and administrators with team.quota stop or resize a VM";
        self.require_or(Reason::NotVmManager, may, rule, format_args!("{name} is {}'s", name.owner))
            .map(|()| vm)
    }

    pub(super) fn resize_vm(&self, name: &FullVmName, size: &SizeName) -> Writes {
        let vm = self.may_manage_vm(name)?;
        self.get::<Size>(size).map(|_| vec![put(name, Vm { size: size.clone(), ..vm.clone() })])
    }

    pub(super) fn set_vm_image(&self, name: &FullVmName, image: &ImageName) -> Writes {
        let vm = self.may_direct_vm(name)?;
        self.offered_image(image).map(|_| vec![put(name, Vm { image: image.clone(), ..vm.clone() })])
    }

    pub(super) fn delete_vm(&self, name: &FullVmName) -> Writes {
        let vm = self.seen_vm(name)?;
        let may = name.owner == *self.name || self.administers_vm(name, vm);
        let rule = "only its owner and administrators with team.quota delete a VM";
        self.require_or(Reason::NotVmManager, may, rule, format_args!("{name} is {}'s", name.owner))?;
        Ok(vec![remove::<Vm>(name)])
    }

    /// For a team that is to be deleted: its former members' VMs go to their present teams.
    pub(super) fn move_vms_from(&self, team: &TeamName) -> Writes {
        let moved = |(name, vm): (&FullVmName, &Vm)| match self.directory.team_of_vm(name, vm) {
            same if same == team => {
                conflict(format!("VM {name} still counts against team {team}; delete it first"))
            }
            other => Ok(put(name, Vm { team: other.clone(), ..vm.clone() })),
        };
        self.directory.all::<Vm>().filter(|(_, vm)| vm.team == *team).map(moved).collect()
    }

    fn offered_image(&self, name: &ImageName) -> Result<&'a Image> {
        let image: &Image = self.get(name)?;
        let rule = "no VM starts with a retired image; `strongroom vm change --image` gives it another";
        self.require(!image.retired, rule, format_args!("{name} {} retired", is(image.retired)))
            .map(|()| image)
    }

    fn require_fitting_tag(&self, name: &FullVmName, vm: &Vm, vault: &FullVaultName) -> Result<()> {
        let Some(tag) = self.directory.find::<Vault>(vault).and_then(|vault| vault.project.as_ref()) else {
            return Ok(());
        };
        let fits = vm.project.as_ref() == Some(tag);
        let fact =
            format_args!("{vault} is tagged {tag}, and {name} {}", if fits { "is too" } else { "is not" });
        self.require_or(
            Reason::DriveTagDiffers,
            fits,
            "a tagged vault attaches only to a VM with that tag",
            fact,
        )
    }

    fn new_vm(
        &self,
        name: &FullVmName,
        project: Option<ProjectName>,
        team: Option<TeamName>,
        image: Option<ImageName>,
        size: Option<SizeName>,
    ) -> Result<Vm> {
        let (directory, own) = (self.directory, name.owner == *self.name);
        self.require(
            own,
            "a VM is made in one's own name",
            format_args!("{name} {} {}'s", is(own), self.name),
        )?;
        self.may_create_vaults()?;
        if let Some(project) = &project {
            self.get::<Project>(project).and_then(|_| self.qualifies_for(project))?;
        }
        let others = || directory.all::<Vm>().filter(|(other, _)| other.owner == name.owner);
        check_free(name.name.as_str(), others().map(|(other, _)| other.name.as_str()))?;
        at_most(MAX_LIST, others().count() + 1, "VMs for one account")?;

        let lacking =
            |what| FailureKind::NotFound.because(format!("the site has no {what} for VMs yet; ask an admin"));
        let teams = &self.account.teams;
        let has_vms =
            |team: &&TeamName| directory.find::<Team>(team).is_some_and(|team| team.compute.vms > 0);
        let team = team
            .or_else(|| teams.iter().find(has_vms).or(teams.first()).cloned())
            .ok_or_else(|| lacking("team"))?;
        self.require_team(&team)?;
        let offered = directory.all::<Image>().filter(|(_, image)| !image.retired).map(|(name, _)| name);
        let usual = offered.min_by_key(|name| name.as_str() != USUAL_IMAGE);
        let image = image.or_else(|| usual.cloned()).ok_or_else(|| lacking("image"))?;
        self.offered_image(&image)?;
        let smallest = directory.all::<Size>().min_by_key(|(_, size)| (size.memory, size.cpus));
        let size = size.or_else(|| smallest.map(|(name, _)| name.clone())).ok_or_else(|| lacking("size"))?;
        self.get::<Size>(&size)?;
        let (users, managers, drives) = Default::default();
        Ok(Vm { project, team, image, size, users, managers, drives })
    }
}
