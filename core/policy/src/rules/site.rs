//! What concerns the whole site: profiles, settings, announcements and flags.

use strongroom_common::{AccountName, ProfileName, Remark, Result, TeamName, Timestamp};

use super::Writes;
use super::teams::storage;
use crate::amendment::{Write, put, remove};
use crate::directory::{Record, SITE, default_profile};
use crate::judge::{Judge, at_most, check_free, conflict, is};
use crate::records::{Announcement, Counter, Flag, Profile};
use crate::{Permission, Permissions, Role, Setting};

const MAX_ANNOUNCEMENTS: usize = 1000;
const MAX_FLAGS: usize = 100_000;

impl Judge<'_> {
    fn keeps_profiles(&self) -> Result<()> {
        self.needs_role(Role::SuperAdmin, "only a super-admin keeps the profiles")
    }

    pub(super) fn define_profile(&self, name: &ProfileName, role: Role, permissions: Permissions) -> Writes {
        self.keeps_profiles()?;
        if role_with_default(name).is_some_and(|own| own != role) {
            return conflict(format!("profile {name} is its role's default, and keeps that role"));
        }
        let others = self.directory.all::<Profile>().filter(|(other, _)| *other != name);
        check_free(name.as_str(), others.map(|(other, _)| other.as_str()))?;
        Ok(vec![put(name, Profile { role, permissions })])
    }

    pub(super) fn delete_profile(&self, name: &ProfileName) -> Writes {
        self.keeps_profiles()?;
        self.get::<Profile>(name)?;
        match role_with_default(name) {
            Some(_) => conflict(format!("profile {name} is its role's default, and can only be redefined")),
            None => Ok(vec![remove::<Profile>(name)]),
        }
    }

    pub(crate) fn may_view_settings(&self) -> Result<()> {
        self.needs_role(Role::Admin, "the site's settings are for admins and super-admins only")
    }

    pub(crate) fn may_change_settings(&self) -> Result<()> {
        self.may_view_settings()?;
        self.needs(Permission::SettingsChange)
    }

    pub(super) fn set(&self, setting: Setting) -> Writes {
        self.may_change_settings()?;
        let mut settings = self.directory.settings().clone();
        match setting {
            Setting::DefaultQuota(bytes) => settings.default_quota = storage(bytes)?,
            Setting::RequireTotp(of) => settings.require_totp = of,
            Setting::AuditFiles(names) => settings.audit_files = names,
            Setting::EscrowNewAccounts(on) => {
                self.needs_role(Role::SuperAdmin, "only a super-admin has a key escrowed")?;
                settings.escrow_new_accounts = on;
            }
        }
        Ok(vec![put(&SITE.to_owned(), settings)])
    }

    pub(crate) fn may_announce(&self, team: Option<&TeamName>) -> Result<()> {
        match team {
            Some(team) => self.may_manage_team(Permission::AnnouncementSend, team).map(drop),
            None => {
                self.needs(Permission::AnnouncementSend)?;
                self.reach(self.reaches_everything(), format_args!("the whole site"))
            }
        }
    }

    /// Those that have expired go at the same time.
    pub(super) fn announce(&self, text: &Remark, team: Option<&TeamName>, expires: Timestamp) -> Writes {
        self.may_announce(team)?;
        let (current, expired): (Vec<_>, Vec<_>) =
            self.directory.all::<Announcement>().partition(|(_, sent)| sent.expires > self.now);
        at_most(MAX_ANNOUNCEMENTS, current.len() + 1, "announcements at a time")?;
        let announcement = Announcement {
            text: text.clone(),
            author: self.name.clone(),
            team: team.cloned(),
            sent: self.now,
            expires: self.still_to_come(expires)?,
        };
        let cleared = expired.into_iter().map(|(number, _)| remove::<Announcement>(number));
        Ok(cleared.chain(self.put_numbered(announcement)).collect())
    }

    fn put_numbered<R: Record<Name = u64>>(&self, record: R) -> [Write; 2] {
        let kind = R::KIND.to_owned();
        let last = self.directory.find(&kind).map_or(0, |Counter { last }| *last) + 1;
        [put(&last, record), put(&kind, Counter { last })]
    }

    pub(super) fn withdraw(&self, number: u64) -> Writes {
        self.may_announce(self.get::<Announcement>(&number)?.team.as_ref())?;
        Ok(vec![remove::<Announcement>(&number)])
    }

    pub(super) fn flag(&self, account: &AccountName, reason: &Remark) -> Writes {
        self.may_reach_account(Permission::AccountFlag, account)?;
        at_most(MAX_FLAGS, self.directory.count::<Flag>() + 1, "flags at a time")?;
        let flag = Flag {
            account: account.clone(),
            reason: reason.clone(),
            author: self.name.clone(),
            raised: self.now,
        };
        Ok(self.put_numbered(flag).into())
    }

    pub(super) fn clear_flag(&self, number: u64) -> Writes {
        self.needs_role(Role::SuperAdmin, "only a super-admin clears a flag")?;
        let own = self.get::<Flag>(&number)?.account == *self.name;
        self.require(
            !own,
            "nobody clears a flag on themselves",
            format_args!("flag {number} {} on {}", is(own), self.name),
        )?;
        Ok(vec![remove::<Flag>(&number)])
    }
}

fn role_with_default(profile: &ProfileName) -> Option<Role> {
    Role::ALL.iter().copied().find(|&role| default_profile(role) == *profile)
}
