//! Names of accounts, vaults, teams and the like.
//!
//! They are lower-case ASCII, so no two differ only by case or script, and each is safe in a
//! path, a URL, a terminal and a spreadsheet cell.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Failure, FailureKind};

const MAX_LENGTH: usize = 64;

fn checked(text: &str, what: &str) -> Result<String, Failure> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    if text.len() <= MAX_LENGTH
        && text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(allowed)
    {
        return Ok(text.to_ascii_lowercase());
    }
    let shown: String = text.chars().take(MAX_LENGTH).collect();
    Err(FailureKind::Invalid.because(format!(
        "{shown:?} is not {what}: use a letter from a to z, then up to {} letters, digits, '-', '_' or '.'",
        MAX_LENGTH - 1
    )))
}

macro_rules! name {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Failure;

            fn from_str(text: &str) -> Result<Self, Failure> {
                checked(text, $what).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = Failure;

            fn try_from(text: String) -> Result<Self, Failure> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name!(
    /// The name of an account, at the main service or the audit service.
    AccountName, "an account name"
);
name!(
    /// The name of a vault among those of its owner.
    VaultName, "a vault name"
);
name!(
    /// The name of a snapshot among those of its vault.
    SnapshotName, "a snapshot name"
);
name!(
    /// The name of a team.
    TeamName, "a team name"
);
name!(
    /// The name of a project, which no other has, wherever it is in the tree.
    ProjectName, "a project name"
);
name!(
    /// The name of an escrow group.
    GroupName, "a group name"
);
name!(
    /// What a delegation calls the machine or the job that it is for.
    DelegateName, "a delegate's name"
);
name!(
    /// The name of a profile.
    ProfileName, "a profile name"
);
name!(
    /// The name of a security level.
    LevelName, "a level name"
);
name!(
    /// The name of something that people can be certified for.
    RequirementName, "a requirement name"
);

impl VaultName {
    /// The personal vault.
    pub fn home() -> Self {
        Self("home".to_owned())
    }
}

/// A vault as a user names it: `home`, or `OWNER/home` for someone else's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VaultRef {
    /// The owner, if the user named one.
    pub owner: Option<AccountName>,
    /// The vault's name.
    pub name: VaultName,
}

impl FromStr for VaultRef {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        Ok(match text.split_once('/') {
            Some((owner, name)) => Self { owner: Some(owner.parse()?), name: name.parse()? },
            None => Self { owner: None, name: text.parse()? },
        })
    }
}

impl fmt::Display for VaultRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.owner {
            Some(owner) => write!(f, "{owner}/{}", self.name),
            None => self.name.fmt(f),
        }
    }
}

impl VaultRef {
    /// The vault that `user` means by it.
    pub fn for_user(&self, user: &AccountName) -> FullVaultName {
        FullVaultName { owner: self.owner.as_ref().unwrap_or(user).clone(), name: self.name.clone() }
    }
}

/// A vault's name with its owner's, written `OWNER/NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct FullVaultName {
    /// Whose vault it is.
    pub owner: AccountName,
    /// Its name among theirs.
    pub name: VaultName,
}

impl From<FullVaultName> for VaultRef {
    fn from(FullVaultName { owner, name }: FullVaultName) -> Self {
        Self { owner: Some(owner), name }
    }
}

impl FromStr for FullVaultName {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        match text.parse()? {
            VaultRef { owner: Some(owner), name } => Ok(Self { owner, name }),
            _ => Err(FailureKind::Invalid.because("name the vault with its owner, as OWNER/NAME")),
        }
    }
}

impl TryFrom<String> for FullVaultName {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self, Failure> {
        text.parse()
    }
}

impl From<FullVaultName> for String {
    fn from(vault: FullVaultName) -> Self {
        vault.to_string()
    }
}

impl fmt::Display for FullVaultName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.owner, self.name)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    #[test]
    fn case_does_not_make_a_different_name() {
        assert_eq!("Ada.L".parse::<AccountName>().unwrap(), "ada.l".parse().unwrap());
    }

    #[test]
    fn names_that_are_unsafe_somewhere_are_refused() {
        for bad in ["", "..", "a/b", "-rf", "=sum", "a b", "a\n", "\u{430}da", &"a".repeat(65)] {
            assert_fails_with(bad.parse::<AccountName>(), "is not an account name");
            assert_fails_with(serde_json::from_value::<AccountName>(bad.into()), "is not an account name");
        }
    }

    #[test]
    fn a_vault_is_named_with_or_without_its_owner() {
        assert_eq!("home".parse::<VaultRef>().unwrap().owner, None);
        assert_eq!("ada/home".parse::<VaultRef>().unwrap().to_string(), "ada/home");
        assert_fails_with("ada/home/x".parse::<VaultRef>(), "is not a vault name");
    }
}
