//! What the rules know of a site. The registry stores each record as this JSON, and a change to a
//! field is audited under the field's name, so renaming one breaks a format.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, FullVaultName, ImageName, LevelName, ProjectName, Remark, RequirementName, SizeName,
    TeamName, Timestamp,
};

pub use crate::role::{FileNames, HostState, RequiredOf};
use crate::{Permissions, Role, State};

macro_rules! records {
    ($($record:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        $record
    )*};
}

records! {
    /// A person's standing. Their keys are kept apart from it.
    pub struct Account {
        /// Of its public keys.
        pub fingerprint: String,
        /// When it was registered.
        pub registered: Timestamp,
        /// Whether it may be used.
        pub state: State,
        /// Why it is deactivated, if it is.
        pub reason: Option<Remark>,
        /// While it is deactivated, the state that it had, unless that was plain `active`.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub earlier_state: Option<State>,
        /// How far it reaches.
        pub role: Role,
        /// What it may do.
        pub permissions: Permissions,
        /// What it held when it last had each role that it has left.
        pub earlier_permissions: BTreeMap<Role, Permissions>,
        /// Set from leaving its last team until an admin sets its role again.
        pub awaits_role: bool,
        /// Whether it logs in with a one-time code.
        pub totp: bool,
        /// Its teams, in the order of joining.
        pub teams: Vec<TeamName>,
        /// While it is in no team, the one that it left last, which goes on paying for its vaults.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub last_team: Option<TeamName>,
        /// How much of a team's quota it may use, where that is limited.
        pub shares: BTreeMap<TeamName, Resources>,
        /// How much of a team's CPUs, memory and running VMs its own VMs may use, where that is limited.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        pub compute_shares: BTreeMap<TeamName, Compute>,
        /// The teams that it manages.
        pub assigned_teams: BTreeSet<TeamName>,
        /// The projects of which it is a member.
        pub projects: BTreeSet<ProjectName>,
        /// The projects that it manages, together with their subprojects.
        pub assigned_projects: BTreeSet<ProjectName>,
        /// When each of its certifications expires. One holds in its project and that project's subprojects.
        pub certifications: BTreeMap<ProjectName, BTreeMap<RequirementName, Timestamp>>,
        /// Whose vaults it may read by the site key's order, and until when.
        pub lawful_access: BTreeMap<AccountName, Timestamp>,
    }

    /// Limits its members' resources.
    pub struct Team {
        /// What they may use together.
        pub quota: Resources,
        /// The sum of its members' shares.
        pub divided: Resources,
        /// What their running VMs may use together.
        #[serde(default, skip_serializing_if = "Compute::is_none")]
        pub compute: Compute,
    }

    /// An amount of storage.
    #[derive(Copy, Default)]
    pub struct Resources {
        /// Bytes of ciphertext.
        pub storage: u64,
    }

    /// An amount of what running VMs use.
    #[derive(Copy, Default)]
    #[serde(default)]
    pub struct Compute {
        /// Virtual CPUs.
        pub cpus: u64,
        /// Bytes of memory.
        pub memory: u64,
        /// Running VMs.
        pub vms: u64,
    }

    /// A machine that runs VMs.
    pub struct Host {
        /// Whether it is given any.
        pub state: HostState,
        /// The envelope in which the site key has certified it.
        pub certificate: String,
    }

    /// A system that VMs boot.
    pub struct Image {
        /// The envelope in which the site key has signed its hash.
        pub certificate: String,
        /// Whether no VM starts with it any more.
        pub retired: bool,
    }

    /// What one VM has.
    #[derive(Copy)]
    pub struct Size {
        /// Virtual CPUs.
        pub cpus: u64,
        /// Bytes of memory.
        pub memory: u64,
    }

    /// What the rules know of a VM. Who can enter it is for its signed list to say.
    pub struct Vm {
        /// Its tag.
        pub project: Option<ProjectName>,
        /// The team that it counts against, for as long as its owner is in that team.
        pub team: TeamName,
        /// What it boots.
        pub image: ImageName,
        /// What it starts with.
        pub size: SizeName,
        /// Who may ask to enter, its owner and managers among them.
        pub users: BTreeSet<AccountName>,
        /// Who besides its owner may stop it and change its users.
        pub managers: BTreeSet<AccountName>,
        /// The vaults that are attached.
        pub drives: BTreeSet<FullVaultName>,
    }

    /// A tag for vaults and VMs.
    pub struct Project {
        /// The project above it.
        pub parent: Option<ProjectName>,
        /// What it requires, besides what the projects above it do.
        pub level: Option<LevelName>,
        /// Who made it.
        pub creator: AccountName,
    }

    /// A security level.
    pub struct Level {
        /// What a member must be certified for.
        pub requirements: BTreeSet<RequirementName>,
    }

    /// Something to be certified for, such as a training.
    pub struct Requirement {
        /// What it is.
        pub description: Option<Remark>,
    }

    /// A role and permissions under one name. The one named after a role is that role's default.
    pub struct Profile {
        /// The role.
        pub role: Role,
        /// The permissions.
        pub permissions: Permissions,
    }

    /// What the rules know of a vault.
    pub struct Vault {
        /// Its tag.
        pub project: Option<ProjectName>,
        /// The team that it is charged to, for as long as its owner is in that team.
        pub team: Option<TeamName>,
        /// Only a group has this. The owner in its name is its founder.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub owner: Option<AccountName>,
        /// Who may fetch a group's ciphertext. Who can read it is for its signed member list to say.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        pub members: BTreeMap<AccountName, Member>,
        /// If it is a shared copy, the vault that it came from.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub source: Option<FullVaultName>,
    }

    /// One account's place in a group.
    #[derive(Copy)]
    pub struct Member {
        /// Whether it may change the vault.
        pub write: bool,
        /// When that place ends.
        pub until: Option<Timestamp>,
        /// Whether it has left, and the owner has yet to take it off the member list.
        pub left: bool,
    }

    /// Shown at login.
    pub struct Announcement {
        /// What it says.
        pub text: Remark,
        /// Who sent it.
        pub author: AccountName,
        /// The team that it is for; otherwise everyone.
        pub team: Option<TeamName>,
        /// When it was sent.
        pub sent: Timestamp,
        /// When it stops being shown.
        pub expires: Timestamp,
    }

    /// Asks the super-admins to look at an account.
    pub struct Flag {
        /// The account.
        pub account: AccountName,
        /// Why.
        pub reason: Remark,
        /// Who raised it.
        pub author: AccountName,
        /// When.
        pub raised: Timestamp,
    }

    /// Numbers announcements, or flags, so that no number comes back.
    pub struct Counter {
        /// The last number given.
        pub last: u64,
    }

    /// The site's settings.
    #[serde(default)]
    pub struct Settings {
        /// The quota of a new team.
        pub default_quota: Resources,
        /// Who must have a second factor.
        pub require_totp: RequiredOf,
        /// How mounts name files to the audit service.
        pub audit_files: FileNames,
        /// Whether a new account is marked for escrow when it is activated.
        pub escrow_new_accounts: bool,
    }
}

impl Vault {
    /// Its present owner, if it is the vault called `name`.
    pub fn owner_of<'a>(&'a self, name: &'a FullVaultName) -> &'a AccountName {
        self.owner.as_ref().unwrap_or(&name.owner)
    }
}

impl Compute {
    /// So many CPUs, bytes of memory and running VMs.
    pub fn new(cpus: u64, memory: u64, vms: u64) -> Self {
        Self { cpus, memory, vms }
    }

    fn is_none(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it has at least as much of each.
    pub fn covers(self, other: Self) -> bool {
        self.cpus >= other.cpus && self.memory >= other.memory && self.vms >= other.vms
    }
}

impl From<Size> for Compute {
    fn from(Size { cpus, memory }: Size) -> Self {
        Self { cpus, memory, vms: 1 }
    }
}

impl std::iter::Sum for Compute {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), |sum, next| Self {
            cpus: sum.cpus.saturating_add(next.cpus),
            memory: sum.memory.saturating_add(next.memory),
            vms: sum.vms.saturating_add(next.vms),
        })
    }
}

impl std::fmt::Display for Compute {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { cpus, memory, vms } = *self;
        let plural = |count| if count == 1 { "" } else { "s" };
        let memory = strongroom_common::size::show(memory);
        write!(f, "{cpus} CPU{}, {memory} and {vms} VM{}", plural(cpus), plural(vms))
    }
}

impl Member {
    /// One who has not left.
    pub fn new(write: bool, until: Option<Timestamp>) -> Self {
        Self { write, until, left: false }
    }

    /// Whether the place still holds at `now`.
    pub fn stays(&self, now: Timestamp) -> bool {
        !self.left && self.until.is_none_or(|until| until > now)
    }
}

impl Settings {
    pub(crate) const INITIAL: Self = Self {
        default_quota: Resources { storage: 100 << 30 },
        require_totp: RequiredOf::Nobody,
        audit_files: FileNames::Paths,
        escrow_new_accounts: false,
    };
}

impl Default for Settings {
    fn default() -> Self {
        Self::INITIAL
    }
}

impl Account {
    pub(crate) fn new(fingerprint: String, registered: Timestamp) -> Self {
        Self {
            fingerprint,
            registered,
            state: State::New,
            reason: None,
            earlier_state: None,
            role: Role::User,
            permissions: Permissions::default(),
            earlier_permissions: BTreeMap::new(),
            awaits_role: false,
            totp: false,
            teams: Vec::new(),
            last_team: None,
            shares: BTreeMap::new(),
            compute_shares: BTreeMap::new(),
            assigned_teams: BTreeSet::new(),
            projects: BTreeSet::new(),
            assigned_projects: BTreeSet::new(),
            certifications: BTreeMap::new(),
            lawful_access: BTreeMap::new(),
        }
    }

    /// Its mark for escrow is kept, since those who may deactivate it may not take that off.
    pub(crate) fn deactivated(&self, reason: Option<Remark>) -> Self {
        let earlier_state = match self.state {
            State::Deactivated => self.earlier_state,
            State::Active => None,
            other => Some(other),
        };
        Self { state: State::Deactivated, reason, earlier_state, ..self.clone() }
    }

    pub(crate) fn activated(&self, escrows_new_accounts: bool) -> Self {
        let state = match self.earlier_state.unwrap_or(self.state) {
            State::New if escrows_new_accounts => State::ActiveEscrow,
            State::ActiveEscrow => State::ActiveEscrow,
            _ => State::Active,
        };
        Self { state, reason: None, earlier_state: None, ..self.clone() }
    }

    pub(crate) fn marked_for_escrow(&self, marked: bool) -> Self {
        let (state, earlier_state) = match (self.state, self.earlier_state) {
            unused @ ((State::New, _) | (_, Some(State::New))) => unused,
            (State::Deactivated, _) => (State::Deactivated, marked.then_some(State::ActiveEscrow)),
            _ => (if marked { State::ActiveEscrow } else { State::Active }, None),
        };
        Self { state, earlier_state, ..self.clone() }
    }

    pub(crate) fn is_active_super_admin(&self) -> bool {
        self.role == Role::SuperAdmin && self.state.is_active()
    }
}
