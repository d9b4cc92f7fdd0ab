//! The random changes to VMs and to what they run on, and the rules that those are held against.

use std::collections::BTreeSet;

use strongroom_common::{AccountName, FullVmName, Timestamp};
use strongroom_policy::records::{Compute, Host, HostState, Image, Team, Vm};
use strongroom_policy::{Administer, Change, Directory, KeepVmList, Permission as P, Role, authorize};

use crate::{Dice, PEOPLE, Step, Stored, TEAMS, caller, home, pick};

const VMS: [&str; 3] = ["ada/work", "cy/work", "dee/work"];
const HOSTS: [&str; 2] = ["left", "right"];
const IMAGES: [&str; 2] = ["base", "stats"];
const SIZES: [&str; 2] = ["small", "large"];

pub(crate) fn change([_, kind, who, a, b, c]: Dice) -> Change {
    let (vm, host, image, size) = (pick(&VMS, a), pick(&HOSTS, a), pick(&IMAGES, b), pick(&SIZES, b));
    let (team, certificate) = (pick(&TEAMS, a), format!("certificate {}", who % 2));
    let compute = |most: usize| Compute::new((b % most) as u64, ((c % most) as u64) << 30, (b % 3) as u64);
    match (kind / 36 + c) % 16 {
        0 | 1 => Change::SetCompute { team, compute: compute(12) },
        2..=4 => Change::SetComputeShare {
            team,
            account: pick(&PEOPLE, who),
            compute: (b % 5 != 0).then(|| compute(4)),
        },
        5 => Change::AddHost { host, certificate },
        6 | 7 => Change::SetHostState { host, state: HostState::ALL[b % HostState::ALL.len()] },
        8 if b % 2 == 0 => Change::DeleteHost { host },
        8 => Change::DeleteSize { size: pick(&SIZES, who) },
        9 => Change::PublishImage { image, certificate },
        10 => Change::RetireImage { image },
        11 => Change::DefineSize { size, cpus: 1 + a as u64 % 4, memory: 1 << 30 },
        12 | 13 => Change::ResizeVm { vm, size },
        14 => Change::SetVmImage { vm, image },
        _ if b % 2 == 0 => Change::StopVm { vm },
        _ => Change::DeleteVm { vm },
    }
}

/// A list by its VM's owner, with a random user, who may be a manager.
pub(crate) fn list([_, _, who, a, b, c]: Dice) -> KeepVmList {
    let (vm, user): (FullVmName, AccountName) = (pick(&VMS, a), pick(&PEOPLE, who));
    KeepVmList {
        project: None,
        users: [vm.owner.clone(), user.clone()].into(),
        managers: (b % 2 == 0).then_some(user).into_iter().collect(),
        drives: (c % 2 == 0).then(|| home(&vm.owner)).into_iter().collect(),
        new: None,
        vm,
    }
}

/// Gives the site a host, images, sizes and a quota, and three VMs of which `fay` is a manager.
pub(crate) fn equip(site: &Directory, stored: &mut Stored, now: Timestamp) -> Directory {
    let mut changes = vec![
        Change::AddHost { host: pick(&HOSTS, 0), certificate: "certificate 0".into() },
        Change::SetCompute { team: pick(&TEAMS, 1), compute: Compute::new(8, 8 << 30, 4) },
    ];
    for die in 0..2 {
        changes.push(Change::PublishImage { image: pick(&IMAGES, die), certificate: "certificate 0".into() });
        changes.push(Change::DefineSize { size: pick(&SIZES, die), cpus: 1, memory: 1 << 30 });
    }
    let made = authorize(site, &caller(&pick(&PEOPLE, 0)), now, Administer(&changes));
    let mut site = stored.apply(&made.unwrap().into_inner().unwrap());
    for die in 0..VMS.len() {
        let first = KeepVmList { new: Some((None, None, None)), ..list([0, 0, 6, die, 0, 0]) };
        site = stored.apply(&authorize(&site, &caller(&first.vm.owner), now, first.clone()).unwrap());
    }
    site
}

impl Step<'_> {
    pub(crate) fn check_vms(&self) {
        let of_kinds = |stored: &Stored| {
            let records =
                stored.0.iter().filter(|((kind, _), _)| ["host", "image", "size"].contains(&kind.as_str()));
            records.map(|(key, json)| (key.clone(), json.clone())).collect::<Vec<_>>()
        };
        self.only_if(
            "equipment",
            of_kinds(self.before) != of_kinds(self.after),
            self.has(P::SettingsChange, Role::Admin),
        );
        TEAMS.iter().for_each(|team| self.check_compute(team));
        VMS.iter().for_each(|vm| self.check_vm(&vm.parse().unwrap()));
    }

    fn divides(&self, team: &str) -> bool {
        let is_assigned = self.by.assigned_teams.iter().any(|assigned| assigned.as_str() == team);
        self.has(P::TeamQuota, if is_assigned { Role::SubAdmin } else { Role::Admin })
    }

    fn check_compute(&self, team: &str) {
        let amounts = |Compute { cpus, memory, vms, .. }| [cpus, memory, vms];
        let quota = |stored: &Stored| {
            amounts(stored.get::<Team>("team", &team).map(|team| team.compute).unwrap_or_default())
        };
        let (old, new) = (quota(self.before), quota(self.after));
        self.only_if(
            "compute",
            (0..3).any(|each| new[each] > old[each]),
            self.has(P::TeamQuota, Role::Admin),
        );
        let (team, mut divided) = (team.parse().unwrap(), [0; 3]);
        for name in PEOPLE {
            let (before, after) = (self.before.account(&name), self.after.account(&name));
            let share = after.compute_shares.get(&team);
            let is_member = after.teams.contains(&team);
            assert!(is_member || share.is_none(), "{name} keeps a share of {team}");
            self.only_if(
                "compute share",
                is_member && share != before.compute_shares.get(&team),
                self.divides(team.as_str()),
            );
            divided =
                std::array::from_fn(|each| divided[each] + share.map_or(0, |share| amounts(*share)[each]));
        }
        assert!((0..3).all(|each| divided[each] <= new[each]), "{team} has given out {divided:?} of {new:?}");
    }

    fn check_vm(&self, name: &FullVmName) {
        let Some(old) = self.before.get::<Vm>("vm", name) else { return };
        let teams = self.before.account(&name.owner).teams;
        let team = if teams.contains(&old.team) { &old.team } else { teams.first().unwrap_or(&old.team) };
        let (owns, administers) = (name.owner == *self.author, self.divides(team.as_str()));
        let Some(new) = self.after.get::<Vm>("vm", name) else {
            return self.only_if("VM deleted", true, owns || administers);
        };
        let directs = owns || old.managers.contains(self.author);
        self.only_if("VM resized", new.size != old.size, directs || administers);
        self.only_if("VM's image", new.image != old.image, directs);
        assert_eq!(
            (new.users, new.managers, new.drives),
            (old.users, old.managers, old.drives),
            "only a list changes these"
        );
        assert!(self.after.get::<Team>("team", &new.team).is_some(), "{name}'s team is gone");
        assert!(self.after.0.contains_key(&("size".into(), new.size.to_string())), "{name}'s size is gone");
    }
}

/// Holds a `reviewed` restore against its `backup`, and against what the site was `last`.
pub(crate) fn check_review(backup: &Stored, last: &Stored, reviewed: &Stored) {
    for name in HOSTS {
        let [then, last, is] = [backup, last, reviewed].map(|stored| stored.get::<Host>("host", &name));
        let expected = then.map(|then| match last {
            Some(last) if last.certificate == then.certificate => {
                (then.state.max(last.state), then.certificate)
            }
            _ => (HostState::Refused, then.certificate),
        });
        assert_eq!(is.map(|is| (is.state, is.certificate)), expected, "host {name}");
    }
    for name in IMAGES {
        let offered = |stored: &Stored| stored.get::<Image>("image", &name).filter(|image| !image.retired);
        assert_eq!(
            offered(reviewed),
            offered(backup).filter(|then| offered(last).as_ref() == Some(then)),
            "image {name}"
        );
    }
    for name in VMS {
        let [Some(then), Some(last), Some(is)] =
            [backup, last, reviewed].map(|stored| stored.get::<Vm>("vm", &name))
        else {
            continue;
        };
        let in_both =
            |of: fn(&Vm) -> &BTreeSet<AccountName>| assert_eq!(*of(&is), of(&then) & of(&last), "VM {name}");
        in_both(|vm| &vm.users);
        in_both(|vm| &vm.managers);
        assert_eq!(is.drives, &then.drives & &last.drives, "VM {name}");
    }
}
