//! The changes that no account asks for: a registration, and the first super-admin's coming and going.

use strongroom_common::spelling::look_alike;
use strongroom_common::{AccountName, FailureKind, Result, TeamName, Timestamp};

use crate::amendment::put;
use crate::directory::{SITE, default_profile};
use crate::judge::{check_free, conflict};
use crate::records::{Account, Profile, Resources, Team};
use crate::{Amendment, Directory, Permission, Role};

/// The first super-admin's team, since every active account is in one.
const FIRST_TEAM: &str = "administrators";
/// The service keeps every account in memory, and anyone may register.
const MAX_ACCOUNTS: usize = 500_000;

impl Directory {
    /// Anyone may register, under a name that is not like another's, or one of those `outsiders` who hold keys.
    ///
    /// Registering again with the same keys changes nothing, so a client may retry.
    pub fn register(
        &self,
        name: &AccountName,
        fingerprint: String,
        outsiders: &[&AccountName],
        now: Timestamp,
    ) -> Result<Amendment> {
        if self.find::<Account>(name).is_some_and(|account| account.fingerprint == fingerprint) {
            return Ok(Amendment::of(self, Vec::new()));
        }
        if let Some(other) = outsiders.iter().find(|other| look_alike(name.as_str(), other.as_str())) {
            return conflict(format!("the name {other} is the site-key admin's or an escrow user's"));
        }
        check_free(name.as_str(), self.all::<Account>().map(|(other, _)| other.as_str()))?;
        crate::judge::at_most(MAX_ACCOUNTS, self.count::<Account>() + 1, "accounts for one site")?;
        Ok(Amendment::of(self, vec![put(name, Account::new(fingerprint, now))]))
    }

    /// Carries out the site key's order for the first super-admin, which the caller has verified.
    pub fn appoint_first_super_admin(&self, name: &AccountName, fingerprint: &str) -> Result<Amendment> {
        if self.all::<Account>().any(|(_, account)| account.is_active_super_admin()) {
            return Err(FailureKind::Denied.because("the site has its first super-admin already"));
        }
        let mut account = self.account(name)?.clone();
        if account.fingerprint != fingerprint {
            return Err(FailureKind::Denied
                .because(format!("{name} is registered with other keys than the order names")));
        }
        let team: TeamName = FIRST_TEAM.parse()?;
        // They are stored, so that no upgrade changes them off the record.
        let defaults =
            |role| Permission::ALL.iter().copied().filter(|one| one.default_from() <= role).collect();
        let absent = Role::ALL.iter().filter(|&&role| self.find::<Profile>(&default_profile(role)).is_none());
        let mut writes: Vec<_> = absent
            .map(|&role| put(&default_profile(role), Profile { role, permissions: defaults(role) }))
            .collect();
        writes.push(put(&SITE.to_owned(), self.settings().clone()));

        account = Account { role: Role::SuperAdmin, ..account.activated(false) };
        if account.teams.is_empty() {
            account.permissions = defaults(Role::SuperAdmin);
            account.teams.push(team.clone());
            writes.push(put(&team, self.find(&team).cloned().unwrap_or_else(|| self.new_team())));
        }
        writes.push(put(name, account));
        Ok(Amendment::of(self, writes))
    }

    /// Deactivates the only super-admin, for the server's operator, so that the site key can appoint another.
    pub fn vacate(&self, name: &AccountName) -> Result<Amendment> {
        match self.all::<Account>().filter(|(_, account)| account.is_active_super_admin()).collect::<Vec<_>>()
            [..]
        {
            [(only, account)] if only == name => {
                let reason = "the operator vacated the post of super-admin".parse().ok();
                Ok(Amendment::of(self, vec![put(name, account.deactivated(reason))]))
            }
            _ => conflict(format!("{name} is not the site's only active super-admin; nothing was changed")),
        }
    }

    pub(super) fn new_team(&self) -> Team {
        Team {
            quota: self.settings().default_quota,
            divided: Resources::default(),
            compute: Default::default(),
        }
    }
}
