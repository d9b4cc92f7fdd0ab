//! The catalogue of permissions. `docs/administrators/permissions.md` is generated from it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::spelling::did_you_mean;
use strongroom_common::{Failure, FailureKind};

use crate::Role;

macro_rules! catalogue {
    ($($variant:ident = $name:literal, $from:ident, $object:literal, $guards:literal;)*) => {
        /// Says which actions an account may take. Its role says how far they reach.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Permission {
            $(#[doc = $guards] #[serde(rename = $name)] $variant,)*
        }

        impl Permission {
            /// The whole catalogue.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What it lets its holder do.
            pub fn guards(self) -> &'static str {
                match self { $(Self::$variant => $guards,)* }
            }

            /// What `why` takes as its object; one in brackets may be left out.
            pub fn object(self) -> &'static str {
                match self { $(Self::$variant => $object,)* }
            }

            /// The lowest role whose default profile has it, until a super-admin changes that.
            pub fn default_from(self) -> Role {
                match self { $(Self::$variant => Role::$from,)* }
            }
        }
    };
}

catalogue! {
    VaultRead = "vault.read", User, "[VAULT]", "Mount, check and read a vault";
    VaultWrite = "vault.write", User, "[VAULT]", "Change a vault and its snapshots; needs vault.read too";
    VaultCreate = "vault.create", User, "", "Make vaults besides home";
    VaultTag = "vault.tag", User, "PROJECT", "Tag one's own vault with a project that one qualifies for";
    VaultShare = "vault.share", User, "[VAULT]", "Add members to one's own group, and share a copy out of one's own vault";
    GroupCreate = "group.create", User, "", "Create groups";
    AccountView = "account.view", SubAdmin, "USER", "See and list other accounts, and ask why of them";
    AccountActivate = "account.activate", SubAdmin, "USER", "Activate an account";
    AccountDeactivate = "account.deactivate", SubAdmin, "USER", "Deactivate an account";
    AccountRole = "account.role", SubAdmin, "USER", "Change a role, to one no higher than one's own";
    AccountPermissions = "account.permissions", SubAdmin, "USER", "Grant permissions that one holds, and revoke any";
    AccountFlag = "account.flag", Admin, "USER", "Flag an account to the super-admins";
    AccountTotp = "account.totp", Admin, "USER", "Remove the second factor of someone who has lost it";
    TeamCreate = "team.create", SubAdmin, "", "Create teams, and delete empty ones";
    TeamMembers = "team.members", SubAdmin, "TEAM", "Add and remove a team's members";
    TeamQuota = "team.quota", SubAdmin, "TEAM", "Divide or lower a team's quota; an admin may also raise it";
    TeamAssign = "team.assign", Admin, "TEAM", "Assign a team to a sub-admin, and take it back";
    ProjectCreate = "project.create", SubAdmin, "[PARENT]", "Create projects, and delete unused ones";
    ProjectMembers = "project.members", User, "PROJECT", "Add and remove a project's members";
    ProjectCertify = "project.certify", SubAdmin, "PROJECT", "Give and withdraw certifications in a project";
    ProjectAssign = "project.assign", Admin, "PROJECT", "Make and unmake a project's managers";
    ProjectDeclassify = "project.declassify", SubAdmin, "VAULT", "As a project's manager, declassify files and remove tags";
    LevelDefine = "level.define", Admin, "", "Define requirements and security levels, and change a project's level";
    AnnouncementSend = "announcement.send", Admin, "[TEAM]", "Send and withdraw announcements";
    SettingsChange = "settings.change", Admin, "", "Change the site's settings";
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Permission {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let (typed, all) = (text.trim().to_lowercase(), Self::ALL.iter().copied());
        all.clone().find(|one| one.as_str() == typed).ok_or_else(|| {
            let hint = did_you_mean(&format!("{typed:.64}"), all.map(Self::as_str));
            FailureKind::Invalid.because(format!("there is no permission {typed:.64}{hint}"))
        })
    }
}

/// A set of permissions. It is stored and sent as a list of names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Permission>", into = "Vec<Permission>")]
pub struct Permissions(u64);

impl Permissions {
    /// Whether it has `permission`.
    pub fn contains(self, permission: Permission) -> bool {
        self.0 & 1 << permission as u32 != 0
    }

    /// Its members, in the catalogue's order.
    pub fn iter(self) -> impl Iterator<Item = Permission> {
        Permission::ALL.iter().copied().filter(move |&permission| self.contains(permission))
    }

    /// These and `others`.
    #[must_use]
    pub fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    /// These, except `others`.
    #[must_use]
    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }
}

impl FromIterator<Permission> for Permissions {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().fold(0, |bits, permission| bits | 1 << permission as u32))
    }
}

impl From<Vec<Permission>> for Permissions {
    fn from(permissions: Vec<Permission>) -> Self {
        permissions.into_iter().collect()
    }
}

impl From<Permissions> for Vec<Permission> {
    fn from(permissions: Permissions) -> Self {
        permissions.iter().collect()
    }
}
