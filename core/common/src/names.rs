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

name!(
    /// The name of a VM among those of its owner.
    VmName, "a VM's name"
);
name!(
    /// The name of a machine that runs VMs.
    HostName, "a host's name"
);
name!(
    /// The name of the system that a VM boots.
    ImageName, "an image's name"
);
name!(
    /// The name of an amount of CPUs and memory for a VM.
    SizeName, "a size's name"
);

impl VaultName {
    /// The personal vault.
    pub fn home() -> Self {
        Self("home".to_owned())
    }
}

macro_rules! owned_name {
    ($(#[$typed_doc:meta])* $typed:ident, $(#[$full_doc:meta])* $full:ident, $name:ident, $what:literal) => {
        $(#[$typed_doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $typed {
            /// The owner, if the user named one.
            pub owner: Option<AccountName>,
            /// Its name among the owner's.
            pub name: $name,
        }

        impl FromStr for $typed {
            type Err = Failure;

            fn from_str(text: &str) -> Result<Self, Failure> {
                Ok(match text.split_once('/') {
                    Some((owner, name)) => Self { owner: Some(owner.parse()?), name: name.parse()? },
                    None => Self { owner: None, name: text.parse()? },
                })
            }
        }

        impl fmt::Display for $typed {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match &self.owner {
                    Some(owner) => write!(f, "{owner}/{}", self.name),
                    None => self.name.fmt(f),
                }
            }
        }

        impl $typed {
            /// The one that `user` means by it.
            pub fn for_user(&self, user: &AccountName) -> $full {
                $full { owner: self.owner.as_ref().unwrap_or(user).clone(), name: self.name.clone() }
            }
        }

        $(#[$full_doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $full {
            /// Whose it is.
            pub owner: AccountName,
            /// Its name among theirs.
            pub name: $name,
        }

        impl From<$full> for $typed {
            fn from($full { owner, name }: $full) -> Self {
                Self { owner: Some(owner), name }
            }
        }

        impl FromStr for $full {
            type Err = Failure;

            fn from_str(text: &str) -> Result<Self, Failure> {
                match text.parse()? {
                    $typed { owner: Some(owner), name } => Ok(Self { owner, name }),
                    _ => Err(FailureKind::Invalid.because(concat!("name the ", $what, " with its owner, as OWNER/NAME"))),
                }
            }
        }

        impl TryFrom<String> for $full {
            type Error = Failure;

            fn try_from(text: String) -> Result<Self, Failure> {
                text.parse()
            }
        }

        impl From<$full> for String {
            fn from(name: $full) -> Self {
                name.to_string()
            }
        }

        impl fmt::Display for $full {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}/{}", self.owner, self.name)
            }
        }
    };
}

owned_name!(
    /// A vault as a user names it: `home`, or `OWNER/home` for someone else's.
    VaultRef,
    /// A vault's name with its owner's, written `OWNER/NAME`.
    FullVaultName, VaultName, "vault"
);
owned_name!(
    /// A VM as a user names it: `NAME`, or `OWNER/NAME` for someone else's.
    VmRef,
    /// A VM's name with its owner's, written `OWNER/NAME`.
    FullVmName, VmName, "VM"
);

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
