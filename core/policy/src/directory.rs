//! All of a site's records at one moment.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_common::{
    AccountName, FailureKind, FullVaultName, FullVmName, HostName, ImageName, LevelName, ProfileName,
    ProjectName, RequirementName, Result, SizeName, TeamName, VaultName,
};

use crate::records::{
    Account, Announcement, Counter, Flag, Host, Image, Level, Profile, Project, Requirement, Settings, Size,
    Team, Vault, Vm,
};
use crate::{Permissions, Role, State};

/// The name of the one record of settings.
pub(crate) const SITE: &str = "site";
/// The most projects from the top of a tree to its foot.
pub(crate) const MAX_PROJECT_DEPTH: usize = 16;

/// Shared with every copy of the directory until one of them changes it.
pub(crate) type Table<R> = Arc<BTreeMap<<R as Record>::Name, Arc<R>>>;

pub(crate) trait Record: Clone + Serialize + DeserializeOwned + 'static {
    type Name: Clone + Ord + Display + 'static;
    /// Its name in the registry, in audit records and in messages.
    const KIND: &'static str;

    fn table(directory: &Directory) -> &Table<Self>;
    fn table_mut(directory: &mut Directory) -> &mut BTreeMap<Self::Name, Arc<Self>>;
}

macro_rules! directory {
    ($($field:ident: $name:ty => $record:ident, $kind:literal;)*) => {
        /// All of a site's records at one moment. A copy costs next to nothing.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct Directory {
            $($field: Arc<BTreeMap<$name, Arc<$record>>>,)*
        }

        impl Directory {
            fn empty() -> Self {
                Self { $($field: Arc::default(),)* }
            }

            fn read(&mut self, kind: &str, name: &str, json: &str) -> Option<()> {
                match kind {
                    $($kind => self.set::<$record>(name.parse().ok()?, serde_json::from_str(json).ok()?),)*
                    _ => return None,
                }
                Some(())
            }
        }

        $(impl Record for $record {
            type Name = $name;
            const KIND: &'static str = $kind;

            fn table(directory: &Directory) -> &Table<Self> {
                &directory.$field
            }

            fn table_mut(directory: &mut Directory) -> &mut BTreeMap<$name, Arc<Self>> {
                Arc::make_mut(&mut directory.$field)
            }
        })*
    };
}

directory! {
    accounts: AccountName => Account, "account";
    teams: TeamName => Team, "team";
    projects: ProjectName => Project, "project";
    levels: LevelName => Level, "level";
    requirements: RequirementName => Requirement, "requirement";
    profiles: ProfileName => Profile, "profile";
    vaults: FullVaultName => Vault, "vault";
    hosts: HostName => Host, "host";
    images: ImageName => Image, "image";
    sizes: SizeName => Size, "size";
    vms: FullVmName => Vm, "vm";
    announcements: u64 => Announcement, "announcement";
    flags: u64 => Flag, "flag";
    counters: String => Counter, "counter";
    settings: String => Settings, "settings";
}

impl Directory {
    /// The directory whose stored records are these: kind, name and JSON, as each [`Edit`](crate::Edit) left them.
    pub fn load(stored: impl IntoIterator<Item = Result<(String, String, String)>>) -> Result<Self> {
        let mut directory = Self::empty();
        for record in stored {
            let (kind, name, json) = record?;
            directory.read(&kind, &name, &json).ok_or_else(|| {
                FailureKind::Integrity.because(format!("the record of {kind:.20} {name:.130} is damaged"))
            })?;
        }
        Ok(directory)
    }

    /// An account's role and state.
    pub fn standing(&self, name: &AccountName) -> Result<(Role, State)> {
        self.account(name).map(|account| (account.role, account.state))
    }

    pub(crate) fn account(&self, name: &AccountName) -> Result<&Account> {
        self.find(name).ok_or_else(|| FailureKind::NotFound.because(format!("there is no account {name}")))
    }

    /// The vault that `user` means. A bare name that is none of their own stands for their group of that name.
    pub fn resolve(&self, user: &AccountName, name: &FullVaultName) -> FullVaultName {
        let is_open =
            name.owner == *user && name.name != VaultName::home() && self.find::<Vault>(name).is_none();
        let is_it = |(other, vault): &(&FullVaultName, &Vault)| {
            other.name == name.name && vault.members.contains_key(user)
        };
        let found = is_open.then(|| self.all::<Vault>().find(is_it)).flatten();
        found.map_or(name, |(group, _)| group).clone()
    }

    /// A vault's present owner.
    pub fn owner_of<'a>(&'a self, name: &'a FullVaultName) -> &'a AccountName {
        self.find::<Vault>(name).map_or(&name.owner, |vault| vault.owner_of(name))
    }

    /// Every vault, with its present owner and the team that it is charged to.
    pub fn charges(&self) -> impl Iterator<Item = (&FullVaultName, &AccountName, &TeamName)> {
        self.all::<Vault>().filter_map(|(name, vault)| {
            Some((name, vault.owner_of(name), self.paying_team(&name.owner, Some(vault))?))
        })
    }

    /// Each team with the owners who are in no team and whom it pays for, once for each of their vaults.
    pub(crate) fn former_members(&self) -> impl Iterator<Item = (&TeamName, &AccountName)> {
        let is_in_none = |owner| self.find::<Account>(owner).is_some_and(|account| account.teams.is_empty());
        self.charges().filter(move |(_, owner, _)| is_in_none(*owner)).map(|(_, owner, team)| (team, owner))
    }

    /// A group stays with its team when its owner leaves that, since its other members go on.
    pub(crate) fn paying_team(&self, owner: &AccountName, vault: Option<&Vault>) -> Option<&TeamName> {
        let chosen =
            vault.and_then(|vault| self.teams.get_key_value(vault.team.as_ref()?)).map(|(team, _)| team);
        let group_owner = vault.and_then(|vault| vault.owner.as_ref());
        let Account { teams, last_team, .. } = self.find(group_owner.unwrap_or(owner))?;
        let stays = chosen.filter(|team| group_owner.is_some() || teams.contains(team));
        // The first release kept no last team.
        stays.or(teams.first()).or(last_team.as_ref()).or(chosen)
    }

    pub(crate) fn find<R: Record>(&self, name: &R::Name) -> Option<&R> {
        R::table(self).get(name).map(Arc::as_ref)
    }

    pub(crate) fn all<R: Record>(&self) -> impl DoubleEndedIterator<Item = (&R::Name, &R)> {
        R::table(self).iter().map(|(name, record)| (name, record.as_ref()))
    }

    pub(crate) fn count<R: Record>(&self) -> usize {
        R::table(self).len()
    }

    pub(crate) fn settings(&self) -> &Settings {
        self.settings.get(SITE).map_or(&Settings::INITIAL, Arc::as_ref)
    }

    pub(crate) fn default_permissions(&self, role: Role) -> Permissions {
        self.find::<Profile>(&default_profile(role))
            .map_or_else(Permissions::default, |found| found.permissions)
    }

    /// A project, and then those above it.
    pub(crate) fn lineage(&self, name: &ProjectName) -> impl Iterator<Item = (&ProjectName, &Project)> {
        let found = |name: &ProjectName| {
            self.projects.get_key_value(name).map(|(name, found)| (name, found.as_ref()))
        };
        std::iter::successors(found(name), move |(_, project)| found(project.parent.as_ref()?))
            .take(MAX_PROJECT_DEPTH)
    }

    fn set<R: Record>(&mut self, name: R::Name, record: R) {
        R::table_mut(self).insert(name, Arc::new(record));
    }
}

pub(crate) fn default_profile(role: Role) -> ProfileName {
    role.as_str().parse().expect("a role's name is a valid name")
}

#[test]
fn a_leaver_from_before_last_teams_were_kept_is_paid_for_by_the_vaults_own_team() {
    let leaver =
        serde_json::to_string(&Account::new(String::new(), strongroom_common::Timestamp::now())).unwrap();
    assert!(!leaver.contains("last-team"));
    let stored = [
        ("account", "bob", leaver.as_str()),
        ("team", "lab", r#"{"quota":{"storage":1},"divided":{"storage":0}}"#),
        ("vault", "bob/home", r#"{"project":null,"team":"lab"}"#),
    ];
    let directory =
        Directory::load(stored.map(|(kind, name, json)| Ok((kind.into(), name.into(), json.into()))))
            .unwrap();
    let paid: Vec<_> =
        directory.former_members().map(|(team, name)| format!("{team} pays for {name}")).collect();
    assert_eq!(paid, ["lab pays for bob"]);
}
