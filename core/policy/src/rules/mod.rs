//! The rules for each change. Each checks everything first, and only then says what to write.
//!
//! A function named `may_…` is the part that `why` can ask by itself.

mod accounts;
mod compute;
mod escrow;
mod founding;
pub(crate) mod groups;
mod levels;
pub(crate) mod projects;
pub(crate) mod restore;
mod site;
mod teams;
mod vaults;
pub(crate) mod vms;

use std::collections::BTreeSet;

use strongroom_common::Result;

use crate::Change;
use crate::amendment::{Write, put};
use crate::judge::Judge;
use crate::records::Account;

type Writes = Result<Vec<Write>>;

/// The most teams, projects, assignments, certifications or vaults of one account, and the most
/// requirements of one level. With it, any list fits whole in an audit record.
const MAX_LIST: usize = 100;

impl Judge<'_> {
    pub(crate) fn change(&self, change: &Change) -> Writes {
        match change {
            Change::Activate { account, fingerprint } => self.activate(account, fingerprint.as_deref()),
            Change::Admit { account, fingerprint } => self.admit(account, fingerprint.as_deref()),
            Change::Deactivate { account, reason } => self.deactivate(account, reason),
            Change::SetRole { account, role } => self.set_role(account, *role),
            Change::ChangePermissions { account, grant, revoke } => {
                self.change_permissions(account, *grant, *revoke)
            }
            Change::ApplyProfile { account, profile } => self.apply_profile(account, profile),
            Change::RequestEscrow { account, wanted } => self.request_escrow(account, *wanted),
            Change::ResetTotp { account } => self.reset_totp(account),
            Change::Flag { account, reason } => self.flag(account, reason),
            Change::ClearFlag { flag } => self.clear_flag(*flag),

            Change::CreateTeam { team } => self.create_team(team),
            Change::DeleteTeam { team } => self.delete_team(team),
            Change::TeamMember { team, account, member: true } => self.add_to_team(team, account),
            Change::TeamMember { team, account, member: false } => self.remove_from_team(team, account),
            Change::TeamManager { team, account, manager } => self.assign_team(team, account, *manager),
            Change::SetQuota { team, bytes } => self.set_quota(team, *bytes),
            Change::SetShare { team, account, bytes } => self.set_share(team, account, *bytes),

            Change::CreateProject { project, parent, level } => {
                self.create_project(project, parent.as_ref(), level.as_ref())
            }
            Change::DeleteProject { project } => self.delete_project(project),
            Change::SetLevel { project, level } => self.set_level(project, level.as_ref()),
            Change::ProjectMember { project, account, member } => {
                self.set_membership(project, account, *member)
            }
            Change::ProjectManager { project, account, manager } => {
                self.assign_project(project, account, *manager)
            }
            Change::Certify { project, account, requirement, expires } => {
                self.certify(project, account, requirement, *expires)
            }

            Change::Tag { vault, project } => self.tag(&self.resolve(vault), project),
            Change::Untag { vault, .. } => self.untag(&self.resolve(vault)),
            Change::Declassify { vault, .. } => self.declassify(&self.resolve(vault)),
            Change::Charge { vault, team } => self.charge(&self.resolve(vault), team),
            Change::LeaveGroup { vault } => self.leave_group(vault),

            Change::SetCompute { team, compute } => self.set_compute(team, *compute),
            Change::SetComputeShare { team, account, compute } => {
                self.set_compute_share(team, account, *compute)
            }
            Change::AddHost { host, certificate } => self.add_host(host, certificate),
            Change::SetHostState { host, state } => self.set_host_state(host, *state),
            Change::DeleteHost { host } => self.delete_host(host),
            Change::PublishImage { image, certificate } => self.publish_image(image, certificate),
            Change::RetireImage { image } => self.retire_image(image),
            Change::DefineSize { size, cpus, memory } => self.define_size(size, *cpus, *memory),
            Change::DeleteSize { size } => self.delete_size(size),
            Change::StopVm { vm } => self.may_manage_vm(vm).map(|_| Vec::new()),
            Change::ResizeVm { vm, size } => self.resize_vm(vm, size),
            Change::SetVmImage { vm, image } => self.set_vm_image(vm, image),
            Change::DeleteVm { vm } => self.delete_vm(vm),

            Change::DefineRequirement { requirement, description } => {
                self.define_requirement(requirement, description.as_ref())
            }
            Change::DeleteRequirement { requirement } => self.delete_requirement(requirement),
            Change::DefineLevel { level, requirements } => self.define_level(level, requirements),
            Change::DeleteLevel { level } => self.delete_level(level),
            Change::DefineProfile { profile, role, permissions } => {
                self.define_profile(profile, *role, *permissions)
            }
            Change::DeleteProfile { profile } => self.delete_profile(profile),
            Change::Announce { text, team, expires } => self.announce(text, team.as_ref(), *expires),
            Change::Withdraw { announcement } => self.withdraw(*announcement),
            Change::Set { setting } => self.set(*setting),
        }
    }

    /// Makes every account that `mentions` something forget it, so that a namesake inherits nothing.
    fn forget(&self, mentions: impl Fn(&Account) -> bool, forget: impl Fn(&mut Account)) -> Vec<Write> {
        let concerned = self.directory.all::<Account>().filter(|(_, account)| mentions(account));
        let write = |(name, account): (_, &Account)| {
            let mut account = account.clone();
            forget(&mut account);
            put(name, account)
        };
        concerned.map(write).collect()
    }
}

/// Puts `item` in `set` or takes it out.
fn include<T: Ord + Clone>(set: &mut BTreeSet<T>, item: &T, included: bool, what: &str) -> Result<()> {
    if included {
        set.insert(item.clone())
    } else {
        set.remove(item)
    };
    crate::judge::at_most(MAX_LIST, set.len(), what)
}
