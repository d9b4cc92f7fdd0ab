//! The two changes that no account asks for: a registration, and the first super-admin.

use strongroom_common::spelling::look_alike;
use strongroom_common::{AccountName, FailureKind, Result, TeamName, Timestamp};

use crate::amendment::put;
use crate::judge::{check_free, conflict};
use crate::records::{Account, Team};
use crate::{Amendment, Directory, Role, State};

/// The first super-admin's team, since every active account is in one.
const FIRST_TEAM: &str = "administrators";
/// The service keeps every account in memory, and anyone may register.
const MAX_ACCOUNTS: usize = 500_000;

impl Directory {
    /// Anyone may register, under a name that is not like another's or the site-key admin's.
    ///
    /// Registering again with the same keys changes nothing, so a client may retry.
    pub fn register(
        &self,
        name: &AccountName,
        fingerprint: String,
        site_key_admin: &AccountName,
        now: Timestamp,
    ) -> Result<Amendment> {
        if self.find::<Account>(name).is_some_and(|account| account.fingerprint == fingerprint) {
            return Ok(Amendment::of(self, Vec::new()));
        }
        if look_alike(name.as_str(), site_key_admin.as_str()) {
            return conflict(format!("the name {site_key_admin} is the site-key admin's"));
        }
        check_free(name.as_str(), self.all::<Account>().map(|(other, _)| other.as_str()))?;
        crate::judge::at_most(MAX_ACCOUNTS, self.count::<Account>() + 1, "accounts for one site")?;
        Ok(Amendment::of(self, vec![put(name, Account::new(fingerprint, now))]))
    }

    /// Carries out the site key's order for the first super-admin, which the caller has verified.
    pub fn appoint_first_super_admin(&self, name: &AccountName, fingerprint: &str) -> Result<Amendment> {
        if self.all::<Account>().any(|(_, account)| account.role == Role::SuperAdmin) {
            return Err(FailureKind::Denied.because("the site has its first super-admin already"));
        }
        let unknown = || FailureKind::NotFound.because(format!("there is no account {name}"));
        let mut account = self.find::<Account>(name).ok_or_else(unknown)?.clone();
        if account.fingerprint != fingerprint {
            return Err(FailureKind::Denied
                .because(format!("{name} is registered with other keys than the order names")));
        }
        let team: TeamName = FIRST_TEAM.parse()?;
        let record =
            self.find(&team).cloned().unwrap_or(Team { quota: self.settings().default_quota, divided: 0 });
        (account.role, account.state, account.reason) = (Role::SuperAdmin, State::Active, None);
        account.permissions = self.default_permissions(Role::SuperAdmin);
        if account.teams.is_empty() {
            account.teams.push(team.clone());
        }
        Ok(Amendment::of(self, vec![put(&team, record), put(name, account)]))
    }
}
