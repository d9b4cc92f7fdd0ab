//! Why something was refused, in a form that a program can match and a page can offer the remedy for.

use serde::{Deserialize, Serialize};

use crate::{Failure, FailureKind};

macro_rules! reasons {
    ($($kind:ident { $($(#[$doc:meta])+ $reason:ident,)+ })+) => {
        /// The cause of a [`Failure`], where its kind does not say enough. It is sent by its name in kebab case.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        pub enum Reason {
            $($($(#[$doc])+ $reason,)+)+
            /// Only the kind and the message say more. A reason from a later release reads as this.
            #[default]
            #[serde(other)]
            Unspecified,
        }

        impl Reason {
            /// The kind of failure that it causes.
            pub fn kind(self) -> FailureKind {
                match self {
                    $($(Self::$reason)|+ => FailureKind::$kind,)+
                    Self::Unspecified => FailureKind::Failed,
                }
            }
        }
    };
}

reasons! {
    Usage {
        /// The user cancelled a prompt.
        Cancelled,
    }
    Invalid {
        /// A new passphrase is too short.
        PassphraseTooShort,
    }
    NotFound {
        /// The YubiKey that is needed is not plugged in.
        TokenAbsent,
    }
    Conflict {
        /// The name is in use, or looks too much like one that is.
        NameTaken,
        /// The Strongroom folder belongs to another account.
        HomeTaken,
        /// The vault is mounted already, or another is on that folder.
        AlreadyMounted,
        /// A vault must be unmounted first.
        StillMounted,
        /// A mount would hide the files that are in the folder.
        FolderNotEmpty,
        /// Programs are using the mounted folder.
        FolderBusy,
        /// Something is where the copy was to go.
        DestinationExists,
        /// Snapshots keep what was to be rewritten.
        SnapshotsInTheWay,
        /// No space can be freed until a backup of the store has ended.
        BackupRunning,
        /// The group is of the first release, and its owner must upgrade it first.
        UpgradeNeeded,
        /// The VM is not running.
        VmStopped,
        /// The VM must be stopped first.
        VmRunning,
    }
    LoginRequired {
        /// This Strongroom folder has no account yet.
        NotRegistered,
    }
    Denied {
        /// The passphrase does not open the key.
        WrongPassphrase,
        /// The YubiKey refused the PIN.
        WrongPin,
        /// The YubiKey has had too many wrong PINs.
        PinBlocked,
        /// The one-time code is wrong.
        WrongCode,
        /// The one-time code has been used already.
        CodeUsed,
        /// An order has called the key lost.
        KeyShutOut,
        /// The words that were heard are not those of the order's receiving key.
        WrongReceiverWords,
        /// The account waits for an administrator to activate it.
        AccountInactive,
        /// An administrator has deactivated the account.
        AccountDeactivated,
        /// The site requires a second factor, and the account has none.
        SecondFactorMissing,
        /// The account lacks the permission that the action needs.
        PermissionMissing,
        /// The action needs a higher role.
        RoleTooLow,
        /// The account, team or project is outside what the caller administers.
        OutOfReach,
        /// The vault is another person's, or a group's that the caller is not in.
        NotYourVault,
        /// Only the group's owner may do that.
        NotGroupOwner,
        /// The caller may read the vault, and not change it.
        ReadOnlyAccess,
        /// The vault is tagged with a project that the account is not in.
        NotInProject,
        /// A certification that the project needs is missing or has expired.
        CertificationMissing,
        /// The delegation has expired or has been revoked.
        DelegationEnded,
        /// The delegation is for another vault, another machine or reading alone, or it takes the person themselves.
        NotDelegated,
        /// The VM's owner has not put the caller, or their present key, on its list.
        NotVmUser,
        /// Only the VM's owner, a manager or an administrator may do that.
        NotVmManager,
        /// A tagged vault is a drive only of a VM with that tag.
        DriveTagDiffers,
        /// The team's CPUs, memory or running VMs, or the owner's share of them, are used up.
        ComputeUsedUp,
        /// The VM host is not one of the site's, or has been refused.
        HostRefused,
        /// The key is not in escrow, so it cannot be recovered.
        NotEscrowed,
        /// Another of the site's rules forbids it, and the message quotes that rule.
        Rule,
    }
    Integrity {
        /// The vault is older than it has been seen to be.
        RolledBack,
        /// A colleague's key is not the one that is pinned.
        ColleagueKeyChanged,
        /// The words that the user gave are not those of the key on offer.
        WrongWords,
    }
    Unavailable {
        /// A service does not answer.
        ServiceUnreachable,
        /// Too many events wait for the audit service.
        AuditBacklogFull,
        /// There have been too many requests.
        RateLimited,
        /// The site has been restored, and has not yet learnt whose access had ended.
        RestoreUnreviewed,
        /// No VM host that is in service has the image and enough room.
        NoHostFree,
        /// pcscd is not running.
        PcscdAbsent,
        /// Another program holds the YubiKey.
        TokenBusy,
        /// The YubiKey was pulled out.
        TokenPulled,
        /// The YubiKey was not touched in time.
        TokenUntouched,
    }
    Failed {
        /// A later release wrote it.
        NewerFormat,
    }
}

impl Reason {
    /// A failure for this reason.
    pub fn because(self, message: impl Into<String>) -> Failure {
        self.kind().because(message).with_reason(self)
    }

    pub(crate) fn is_unspecified(&self) -> bool {
        *self == Self::Unspecified
    }
}
