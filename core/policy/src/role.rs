//! Roles, and the states of an account.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind};

/// An enum that is spelt the same in JSON, in a terminal and in a roster.
macro_rules! spelt {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$each:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$each])* #[serde(rename = $text)] $variant,)*
        }

        impl $name {
            /// Every one, in order.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        /// Case, spaces and hyphens do not matter.
        impl FromStr for $name {
            type Err = Failure;

            fn from_str(text: &str) -> Result<Self, Failure> {
                let bare = |text: &str| text.to_lowercase().replace([' ', '-', '_'], "");
                Self::ALL.iter().copied().find(|one| bare(one.as_str()) == bare(text)).ok_or_else(|| {
                    let all = [$($text),*].join(", ");
                    FailureKind::Invalid.because(format!("\"{text:.40}\" is not {}: use one of {all}", $what))
                })
            }
        }
    };
}

spelt! {
    /// How far an account's actions reach.
    Role, "a role" {
        /// To what it owns.
        User = "user",
        /// Also to the teams and projects that are assigned to it.
        SubAdmin = "sub-admin",
        /// To everything.
        Admin = "admin",
        /// To everything, past every permission check. Never past cryptography or the audit.
        SuperAdmin = "super-admin",
    }
}

spelt! {
    /// Whether an account may be used.
    State, "a state" {
        /// Registered, and never activated.
        New = "new",
        /// In use.
        Active = "active",
        /// In use, with its key to be escrowed at its next login.
        ActiveEscrow = "active-escrow",
        /// Shut out, for a reason that is kept with it.
        Deactivated = "deactivated",
    }
}

spelt! {
    /// Who must have a second factor.
    RequiredOf, "a choice of who needs a code" {
        /// It is each person's choice.
        Nobody = "nobody",
        /// Sub-admins and above.
        Admins = "admins",
        /// Every account.
        Everyone = "everyone",
    }
}

spelt! {
    /// How mounts name files to the audit service.
    FileNames, "a way to name files" {
        /// By path and by id.
        Paths = "paths",
        /// By id alone.
        Ids = "ids",
    }
}

impl State {
    /// Whether the account can log in and act.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Active | Self::ActiveEscrow)
    }
}

spelt! {
    /// Whether a VM host is given VMs.
    HostState, "a host's state" {
        /// It is given new ones.
        Active = "active",
        /// It keeps those that it has, and is given no more.
        Draining = "draining",
        /// It is not listened to, and the delegations that it had are revoked.
        Refused = "refused",
    }
}
