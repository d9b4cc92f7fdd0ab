//! The changes that can be asked for.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, FullVaultName, FullVmName, Hash, HostName, ImageName, LevelName, ProfileName, ProjectName,
    Remark, RequirementName, SizeName, TeamName, Timestamp,
};

use crate::records::{Compute, FileNames, HostState, RequiredOf};
use crate::{Permissions, Role};

/// One change to a site. It is signed and kept in the audit log as this JSON.
///
/// Where no value takes something away, it must be written as `null` and not left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
#[expect(missing_docs, reason = "`docs/developers/api.md` describes each")]
pub enum Change {
    Activate {
        account: AccountName,
        fingerprint: Option<String>,
    },
    /// Activates, unless the account is deactivated: for accounts that nobody has looked at one by one.
    Admit {
        account: AccountName,
        fingerprint: Option<String>,
    },
    Deactivate {
        account: AccountName,
        reason: Remark,
    },
    SetRole {
        account: AccountName,
        role: Role,
    },
    ChangePermissions {
        account: AccountName,
        grant: Permissions,
        revoke: Permissions,
    },
    ApplyProfile {
        account: AccountName,
        profile: ProfileName,
    },
    RequestEscrow {
        account: AccountName,
        wanted: bool,
    },
    ResetTotp {
        account: AccountName,
    },
    Flag {
        account: AccountName,
        reason: Remark,
    },
    ClearFlag {
        flag: u64,
    },

    CreateTeam {
        team: TeamName,
    },
    DeleteTeam {
        team: TeamName,
    },
    TeamMember {
        team: TeamName,
        account: AccountName,
        member: bool,
    },
    TeamManager {
        team: TeamName,
        account: AccountName,
        manager: bool,
    },
    SetQuota {
        team: TeamName,
        bytes: u64,
    },
    SetShare {
        team: TeamName,
        account: AccountName,
        #[serde(deserialize_with = "Option::deserialize")]
        bytes: Option<u64>,
    },

    CreateProject {
        project: ProjectName,
        parent: Option<ProjectName>,
        level: Option<LevelName>,
    },
    DeleteProject {
        project: ProjectName,
    },
    SetLevel {
        project: ProjectName,
        #[serde(deserialize_with = "Option::deserialize")]
        level: Option<LevelName>,
    },
    ProjectMember {
        project: ProjectName,
        account: AccountName,
        member: bool,
    },
    ProjectManager {
        project: ProjectName,
        account: AccountName,
        manager: bool,
    },
    Certify {
        project: ProjectName,
        account: AccountName,
        requirement: RequirementName,
        #[serde(deserialize_with = "Option::deserialize")]
        expires: Option<Timestamp>,
    },

    Tag {
        vault: FullVaultName,
        project: ProjectName,
    },
    Untag {
        vault: FullVaultName,
        reason: Remark,
    },
    Declassify {
        vault: FullVaultName,
        files: u64,
        manifest: Hash,
        reason: Remark,
    },
    Charge {
        vault: FullVaultName,
        team: TeamName,
    },
    LeaveGroup {
        vault: FullVaultName,
    },

    SetCompute {
        team: TeamName,
        compute: Compute,
    },
    SetComputeShare {
        team: TeamName,
        account: AccountName,
        #[serde(deserialize_with = "Option::deserialize")]
        compute: Option<Compute>,
    },
    /// `certificate` is the envelope's JSON, which the main service checks.
    AddHost {
        host: HostName,
        certificate: String,
    },
    SetHostState {
        host: HostName,
        state: HostState,
    },
    DeleteHost {
        host: HostName,
    },
    /// Likewise.
    PublishImage {
        image: ImageName,
        certificate: String,
    },
    RetireImage {
        image: ImageName,
    },
    DefineSize {
        size: SizeName,
        cpus: u64,
        memory: u64,
    },
    DeleteSize {
        size: SizeName,
    },
    StopVm {
        vm: FullVmName,
    },
    ResizeVm {
        vm: FullVmName,
        size: SizeName,
    },
    SetVmImage {
        vm: FullVmName,
        image: ImageName,
    },
    DeleteVm {
        vm: FullVmName,
    },

    DefineRequirement {
        requirement: RequirementName,
        description: Option<Remark>,
    },
    DeleteRequirement {
        requirement: RequirementName,
    },
    DefineLevel {
        level: LevelName,
        requirements: BTreeSet<RequirementName>,
    },
    DeleteLevel {
        level: LevelName,
    },
    DefineProfile {
        profile: ProfileName,
        role: Role,
        permissions: Permissions,
    },
    DeleteProfile {
        profile: ProfileName,
    },
    Announce {
        text: Remark,
        team: Option<TeamName>,
        expires: Timestamp,
    },
    Withdraw {
        announcement: u64,
    },
    Set {
        setting: Setting,
    },
}

/// One of the site's settings, with its new value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Setting {
    /// The quota of a new team, in bytes.
    DefaultQuota(u64),
    /// Who must have a second factor.
    RequireTotp(RequiredOf),
    /// How mounts name files to the audit service.
    AuditFiles(FileNames),
    /// Whether a new account is marked for escrow when it is activated.
    EscrowNewAccounts(bool),
}

impl Change {
    /// Whether judging it takes no look at every account, team or project.
    pub(crate) fn is_cheap(&self) -> bool {
        match self {
            Self::Flag { .. } => true,
            Self::SetComputeShare { .. } => false,
            _ => self.audited_as().0.starts_with("account."),
        }
    }

    /// The action under which its chief effect is audited, and so its refusal; and that action's object.
    pub fn audited_as(&self) -> (&'static str, String) {
        let (action, object): (_, &dyn ToString) = match self {
            Self::Activate { account, .. }
            | Self::Admit { account, .. }
            | Self::Deactivate { account, .. }
            | Self::RequestEscrow { account, .. } => ("account.state", account),
            Self::SetRole { account, .. } => ("account.role", account),
            Self::ChangePermissions { account, .. } => ("account.permissions", account),
            Self::ApplyProfile { account, .. } => ("account.profile", account),
            Self::ResetTotp { account } => ("account.totp", account),
            Self::Flag { account, .. } => ("flag.create", account),
            Self::ClearFlag { flag } => ("flag.delete", flag),
            Self::CreateTeam { team } => ("team.create", team),
            Self::DeleteTeam { team } => ("team.delete", team),
            Self::TeamMember { account, .. } => ("account.teams", account),
            Self::TeamManager { account, .. } => ("account.assigned-teams", account),
            Self::SetQuota { team, .. } => ("team.quota", team),
            Self::SetShare { account, .. } => ("account.shares", account),
            Self::CreateProject { project, .. } => ("project.create", project),
            Self::DeleteProject { project } => ("project.delete", project),
            Self::SetLevel { project, .. } => ("project.level", project),
            Self::ProjectMember { account, .. } => ("account.projects", account),
            Self::ProjectManager { account, .. } => ("account.assigned-projects", account),
            Self::Certify { account, .. } => ("account.certifications", account),
            Self::Tag { vault, .. } | Self::Untag { vault, .. } => ("vault.project", vault),
            Self::Declassify { vault, .. } => ("vault.declassify", vault),
            Self::Charge { vault, .. } => ("vault.team", vault),
            Self::LeaveGroup { vault } => ("vault.members", vault),
            Self::SetCompute { team, .. } => ("team.compute", team),
            Self::SetComputeShare { account, .. } => ("account.compute-shares", account),
            Self::AddHost { host, .. } => ("host.create", host),
            Self::SetHostState { host, .. } => ("host.state", host),
            Self::DeleteHost { host } => ("host.delete", host),
            Self::PublishImage { image, .. } => ("image.create", image),
            Self::RetireImage { image } => ("image.retired", image),
            Self::DefineSize { size, .. } => ("size.create", size),
            Self::DeleteSize { size } => ("size.delete", size),
            Self::StopVm { vm } => ("run.stop", vm),
            Self::ResizeVm { vm, .. } => ("vm.size", vm),
            Self::SetVmImage { vm, .. } => ("vm.image", vm),
            Self::DeleteVm { vm } => ("vm.delete", vm),
            Self::DefineRequirement { requirement, .. } => ("requirement.create", requirement),
            Self::DeleteRequirement { requirement } => ("requirement.delete", requirement),
            Self::DefineLevel { level, .. } => ("level.create", level),
            Self::DeleteLevel { level } => ("level.delete", level),
            Self::DefineProfile { profile, .. } => ("profile.create", profile),
            Self::DeleteProfile { profile } => ("profile.delete", profile),
            Self::Announce { .. } => ("announcement.create", &"new"),
            Self::Withdraw { announcement } => ("announcement.delete", announcement),
            Self::Set { setting: Setting::DefaultQuota(_) } => ("settings.default-quota", &"site"),
            Self::Set { setting: Setting::RequireTotp(_) } => ("settings.require-totp", &"site"),
            Self::Set { setting: Setting::AuditFiles(_) } => ("settings.audit-files", &"site"),
            Self::Set { setting: Setting::EscrowNewAccounts(_) } => ("settings.escrow-new-accounts", &"site"),
        };
        (action, object.to_string())
    }
}
