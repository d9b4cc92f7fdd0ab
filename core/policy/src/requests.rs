//! What can be asked of [`authorize`](crate::authorize), and what each request is granted.

use std::collections::BTreeMap;

use strongroom_common::{
    AccountName, Failure, FailureKind, FullVaultName, ProjectName, Result, TeamName, Timestamp,
};

use crate::amendment::put;
use crate::judge::{Judge, at_most, is};
use crate::records::{Account, Announcement, FileNames, Flag, Member, Team};
use crate::{Amendment, Change, Role, State, View};

/// Past this many refusals in one request, unknown names get no suggestion.
const MAX_SUGGESTIONS: usize = 20;
/// The most changes in one request that are not each about one account. Other requests wait while it is judged.
const MAX_COSTLY_CHANGES: usize = 100;

/// Public but unnameable, so that no other crate can invent a request.
mod sealed {
    pub trait Rule {
        type Grant;

        fn decide(self, judge: &super::Judge) -> strongroom_common::Result<Self::Grant>;

        /// Whether it sets up the second factor that the site may require.
        fn enrolls(&self) -> bool {
            false
        }
    }
}
pub(crate) use sealed::Rule;

/// To start a session.
#[derive(Clone, Copy, Debug)]
pub struct LogIn {
    /// Whether to have a second factor from now on, if that is to change.
    pub totp: Option<bool>,
    /// Whether it is with a recovered key, which can set up a second factor only after it has taken over.
    pub claims: bool,
}

/// What a login is granted and told.
#[derive(Debug)]
#[non_exhaustive]
pub struct Welcome {
    /// The change to the account's second factor, if any.
    pub amendment: Amendment,
    /// Those that are for this account, oldest first.
    pub announcements: Vec<Announcement>,
    /// How many flags wait for this super-admin.
    pub flags: usize,
    /// The account's state.
    pub state: State,
}

impl Rule for LogIn {
    type Grant = Welcome;

    fn decide(self, judge: &Judge) -> Result<Welcome> {
        let Judge { directory, name, account, .. } = *judge;
        if self.totp == Some(false) {
            let must = judge.must_have_totp();
            let rule = "a second factor that the site requires can be replaced but not removed";
            judge.require(!must, rule, format_args!("it {} required of {name}", is(must)))?;
        }
        let writes = self.totp.map(|totp| put(name, Account { totp, ..account.clone() }));
        let announcements =
            directory.all::<Announcement>().map(|(_, sent)| sent).filter(|sent| judge.is_told(sent));
        Ok(Welcome {
            amendment: Amendment::of(directory, writes.into_iter().collect()),
            announcements: announcements.cloned().collect(),
            flags: if account.role == Role::SuperAdmin { judge.seen::<Flag>().count() } else { 0 },
            state: account.state,
        })
    }

    fn enrolls(&self) -> bool {
        self.totp == Some(true) || self.claims
    }
}

/// To fetch a vault's ciphertext, and perhaps to store it.
#[derive(Clone, Debug)]
pub struct UseVault {
    /// The vault.
    pub vault: FullVaultName,
    /// Whether to store.
    pub write: bool,
}

/// The terms on which a vault may be used.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VaultUse {
    /// The vault.
    pub vault: FullVaultName,
    /// Its present owner.
    pub owner: AccountName,
    /// Its members, if it is a group's.
    pub members: Option<BTreeMap<AccountName, Member>>,
    /// When a certification, a membership or a lawful access that it needs expires.
    pub until: Option<Timestamp>,
    /// The team that it is charged to.
    pub team: TeamName,
    /// That team's quota, in bytes.
    pub quota: u64,
    /// The owner's share of that quota, if they have one.
    pub share: Option<u64>,
    /// How its files are named to the audit service.
    pub audit_files: FileNames,
}

impl Rule for UseVault {
    type Grant = VaultUse;

    fn decide(self, judge: &Judge) -> Result<VaultUse> {
        let vault = judge.resolve(&self.vault);
        let (record, until) = judge.may_use_vault(&vault, self.write)?;
        let owner = record.map_or(&vault.owner, |record| record.owner_of(&vault)).clone();
        let teamless =
            || FailureKind::Denied.because("a vault must be charged to a team, and its owner is in none");
        // Reading stores nothing, so any team will do.
        let for_reading = judge.account.teams.first().filter(|_| !self.write);
        let team = judge.directory.paying_team(&vault.owner, record).or(for_reading).ok_or_else(teamless)?;
        Ok(VaultUse {
            until,
            team: team.clone(),
            quota: judge.get::<Team>(team)?.quota.storage,
            share: judge.get::<Account>(&owner)?.shares.get(team).map(|share| share.storage),
            audit_files: judge.directory.settings().audit_files,
            members: record.filter(|record| record.owner.is_some()).map(|group| group.members.clone()),
            owner,
            vault,
        })
    }
}

/// To make a vault.
#[derive(Clone, Debug)]
pub struct CreateVault {
    /// The vault.
    pub vault: FullVaultName,
    /// Its tag.
    pub project: Option<ProjectName>,
    /// The team to charge it to; otherwise the owner's first.
    pub team: Option<TeamName>,
}

impl Rule for CreateVault {
    type Grant = Amendment;

    fn decide(self, judge: &Judge) -> Result<Amendment> {
        let writes = judge.create_vault(&self.vault, self.project.as_ref(), self.team.as_ref())?;
        Ok(Amendment::of(judge.directory, writes))
    }
}

/// To make changes: all of them, or none. Each is judged as those before it leave things.
#[derive(Clone, Copy, Debug)]
pub struct Administer<'a>(pub &'a [Change]);

/// Every change that is refused, by its position, with the reason.
pub type Refusals = Vec<(usize, Failure)>;

impl Rule for Administer<'_> {
    type Grant = Result<Amendment, Refusals>;

    fn decide(self, first: &Judge) -> Result<Self::Grant> {
        let costly = self.0.iter().filter(|change| !change.is_cheap()).count();
        at_most(MAX_COSTLY_CHANGES, costly, "changes to teams, projects, vaults and the site in one action")?;
        let (mut amendment, mut refusals) = (Amendment::of(first.directory, Vec::new()), Vec::new());
        for (position, change) in self.0.iter().enumerate() {
            let judge = Judge::new(amendment.directory(), first.name, first.now)?;
            let judge = Judge { suggests: refusals.len() < MAX_SUGGESTIONS, ..judge };
            // An earlier change may have shut out the very account that asks.
            match judge.require_usable().and_then(|()| judge.change(change)) {
                Ok(writes) => amendment.apply(writes, position),
                Err(failure) => refusals.push((position, failure)),
            }
        }
        Ok(if refusals.is_empty() { Ok(amendment) } else { Err(refusals) })
    }
}

/// To see the records that are within one's reach.
#[derive(Clone, Copy, Debug)]
pub struct Look;

impl Rule for Look {
    type Grant = View;

    fn decide(self, judge: &Judge) -> Result<View> {
        Ok(View::of(judge))
    }
}

/// To request, execute and cancel the site key's orders, and to see and remove escrows.
#[derive(Clone, Copy, Debug)]
pub struct OverseeEscrow;

impl Rule for OverseeEscrow {
    type Grant = ();

    fn decide(self, judge: &Judge) -> Result<()> {
        judge.needs_role(
            Role::SuperAdmin,
            "of all accounts, only a super-admin has a part in escrow and its orders",
        )
    }
}

/// To get counts and trends from the audit service.
#[derive(Clone, Copy, Debug)]
pub struct AskForSummary;

impl Rule for AskForSummary {
    type Grant = ();

    fn decide(self, judge: &Judge) -> Result<()> {
        judge.needs_role(
            Role::SuperAdmin,
            "of all accounts, only a super-admin gets the audit service's summary",
        )
    }
}

/// To escrow one's key, and after a recovery to bring one's vaults under the new one, whatever their tags.
#[derive(Clone, Copy, Debug)]
pub struct KeepOwnKeys;

/// Whose vaults' keyrings may be read and replaced. Nothing else of them may.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OwnVaults {
    /// The account.
    pub owner: AccountName,
}

impl Rule for KeepOwnKeys {
    type Grant = OwnVaults;

    fn decide(self, judge: &Judge) -> Result<OwnVaults> {
        Ok(OwnVaults { owner: judge.name.clone() })
    }
}
