//! What becomes of the changes that a restore has lost, as the audit log tells of them.
//!
//! Whatever took access away is done again. Whatever gave it is only listed, so that the audit
//! service's word can shut someone out and can never let anyone in.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use strongroom_common::{AccountName, FullVaultName, LevelName, ProjectName, RequirementName, Timestamp};

use crate::amendment::{Write, put, remove};
use crate::directory::Record;
use crate::records::{
    Account, FileNames, Host, HostState, Image, Level, Profile, Project, Requirement, Settings, Size, Team,
    Vault, Vm,
};
use crate::{Amendment, Difference, Directory, Permissions, Replay, State};

/// What a restore has lost of the directory.
#[derive(Debug)]
pub struct Review {
    /// Takes away again what had been taken away.
    pub amendment: Amendment,
    /// What is still missing after that.
    pub lost: Vec<Difference>,
    /// The records, by kind and name, whose changes make no sense together.
    pub unclear: Vec<String>,
    /// The accounts that are back under a key which had been replaced.
    pub under_old_keys: BTreeSet<AccountName>,
}

impl Replay<'_> {
    /// Compares the restored directory with what it had become.
    pub fn review(mut self) -> Review {
        self.drop_partial_members();
        let (mut unclear, restored) = (Vec::new(), self.restored);
        let mut later_writes = || {
            unclear.clear();
            let mut writes = self.writes::<Account>(&mut unclear);
            writes.extend(self.writes::<Team>(&mut unclear));
            writes.extend(self.writes::<Project>(&mut unclear));
            writes.extend(self.writes::<Level>(&mut unclear));
            writes.extend(self.writes::<Requirement>(&mut unclear));
            writes.extend(self.writes::<Profile>(&mut unclear));
            writes.extend(self.writes::<Vault>(&mut unclear));
            writes.extend(self.writes::<Host>(&mut unclear));
            writes.extend(self.writes::<Image>(&mut unclear));
            writes.extend(self.writes::<Size>(&mut unclear));
            writes.extend(self.writes::<Vm>(&mut unclear));
            writes.extend(self.writes::<Settings>(&mut unclear));
            writes
        };
        let later = Amendment::of(restored, later_writes());
        let mut revoker =
            Revoker { amendment: Amendment::of(restored, Vec::new()), later: later.directory() };
        revoker.each(restored, Revoker::account);
        revoker.each(restored, Revoker::level);
        revoker.each(restored, Revoker::project);
        revoker.each(restored, Revoker::vault);
        revoker.hosts(restored);
        // One that had been published anew may have had a flaw.
        revoker.each(restored, |revoker, name, now: &Image, later| {
            let retired = now.retired || later.retired || now.certificate != later.certificate;
            revoker.put(name, Image { retired, ..now.clone() });
        });
        revoker.vms(restored);
        revoker.each(restored, |revoker, name, now: &Profile, later| {
            let (role, permissions) = (now.role.min(later.role), common(now.permissions, later.permissions));
            revoker.put(name, Profile { role, permissions });
        });
        revoker.each(restored, |revoker, name, now: &Settings, later| {
            let require_totp = now.require_totp.max(later.require_totp);
            let audit_files =
                if later.audit_files == FileNames::Ids { FileNames::Ids } else { now.audit_files };
            revoker.put(name, Settings { require_totp, audit_files, ..now.clone() });
        });
        let rest = Amendment::of(revoker.amendment.directory(), later_writes());
        let lost =
            rest.edits().iter().flat_map(|edit| edit.differences()).map(Difference::narrowed).collect();
        let had_another_key = |(name, now): &(&AccountName, &Account)| {
            revoker.later.find::<Account>(name).is_some_and(|later| later.fingerprint != now.fingerprint)
        };
        let under_old_keys = restored.all().filter(had_another_key).map(|(name, _)| name.clone()).collect();
        Review { amendment: revoker.amendment, lost, unclear, under_old_keys }
    }

    fn writes<R: Record<Name: FromStr>>(&self, unclear: &mut Vec<String>) -> Vec<Write> {
        let write = |(name, json): (&String, Option<&serde_json::Value>)| {
            let write = name.parse().ok().and_then(|name| match json {
                Some(json) => R::deserialize(json).ok().map(|record| put(&name, record)),
                None => Some(remove::<R>(&name)),
            });
            unclear.extend(write.is_none().then(|| format!("{} {name}", R::KIND)));
            write
        };
        self.changed(R::KIND).filter_map(write).collect()
    }
}

struct Revoker<'a> {
    amendment: Amendment,
    later: &'a Directory,
}

impl Revoker<'_> {
    /// Passes `revoke` each record that has changed, as it was restored and as it had become.
    fn each<R: Record + PartialEq>(&mut self, restored: &Directory, revoke: fn(&mut Self, &R::Name, &R, &R)) {
        for (name, now) in restored.all::<R>() {
            if let Some(later) = self.later.find::<R>(name).filter(|later| *later != now) {
                revoke(self, name, now, later);
            }
        }
    }

    fn put<R: Record>(&mut self, name: &R::Name, record: R) {
        self.amendment.apply(vec![put(name, record)], 0);
    }

    fn account(&mut self, name: &AccountName, now: &Account, later: &Account) {
        let mut account = match later.state {
            State::Deactivated => now.deactivated(later.reason.clone()),
            _ => now.clone(),
        };
        (account.role, account.permissions) =
            (now.role.min(later.role), common(now.permissions, later.permissions));
        account.awaits_role |= later.awaits_role;
        keep_lesser(&mut account.earlier_permissions, &later.earlier_permissions, common);
        account.assigned_teams.retain(|team| later.assigned_teams.contains(team));
        account.assigned_projects.retain(|project| later.assigned_projects.contains(project));
        account.projects.retain(|project| later.projects.contains(project));
        keep_lesser(&mut account.lawful_access, &later.lawful_access, Timestamp::min);
        account.certifications.retain(|project, held| {
            keep_lesser(held, later.certifications.get(project).unwrap_or(&BTreeMap::new()), Timestamp::min);
            !held.is_empty()
        });
        // An active account is in some team, so one that had moved to another is left for an admin.
        if !account.state.is_active() || now.teams.iter().any(|team| later.teams.contains(team)) {
            account.teams.retain(|team| later.teams.contains(team));
        }
        if account.teams.is_empty() {
            // Some team must go on paying for its vaults, and the last one may be younger than the backup.
            let known = later
                .last_team
                .as_ref()
                .filter(|team| self.amendment.directory().find::<Team>(team).is_some());
            account.last_team = known.or(now.teams.first()).or(now.last_team.as_ref()).cloned();
        }
        for (team, share) in now.shares.iter().filter(|(team, _)| !account.teams.contains(team)) {
            if let Some(mut record) = self.amendment.directory().find::<Team>(team).cloned() {
                record.divided.storage = record.divided.storage.saturating_sub(share.storage);
                self.put(team, record);
            }
        }
        account.shares.retain(|team, _| account.teams.contains(team));
        account.compute_shares.retain(|team, _| account.teams.contains(team));
        self.put(name, account);
    }

    /// One that had been deleted, or given another key, is refused.
    fn hosts(&mut self, restored: &Directory) {
        for (name, now) in restored.all::<Host>() {
            let later = self.later.find::<Host>(name).filter(|later| later.certificate == now.certificate);
            let state = later.map_or(HostState::Refused, |later| later.state.max(now.state));
            self.put(name, Host { state, ..now.clone() });
        }
    }

    /// One that had been deleted is left to its owner alone, with no drive.
    fn vms(&mut self, restored: &Directory) {
        for (name, now) in restored.all::<Vm>() {
            let alone = Vm {
                users: [name.owner.clone()].into(),
                managers: [].into(),
                drives: [].into(),
                ..now.clone()
            };
            let later = self.later.find::<Vm>(name).unwrap_or(&alone);
            let (users, managers) = (&now.users & &later.users, &now.managers & &later.managers);
            self.put(name, Vm { users, managers, drives: &now.drives & &later.drives, ..now.clone() });
        }
    }

    fn level(&mut self, name: &LevelName, now: &Level, later: &Level) {
        later.requirements.iter().for_each(|requirement| self.bring_back_requirement(requirement));
        self.put(name, Level { requirements: &now.requirements | &later.requirements });
    }

    fn project(&mut self, name: &ProjectName, now: &Project, later: &Project) {
        let required = |directory: &Directory, project: &Project| -> BTreeSet<RequirementName> {
            let level = project.level.as_ref().and_then(|level| directory.find::<Level>(level));
            level.map(|level| level.requirements.clone()).unwrap_or_default()
        };
        if later.level.is_some()
            && required(self.later, later).is_superset(&required(self.amendment.directory(), now))
        {
            later.level.iter().for_each(|level| self.bring_back_level(level));
            self.put(name, Project { level: later.level.clone(), ..now.clone() });
        }
    }

    fn vault(&mut self, name: &FullVaultName, now: &Vault, later: &Vault) {
        let mut vault = now.clone();
        // Another tag in place of the backup's could admit people, so that is only listed.
        let first_tag = later.project.as_ref().filter(|_| now.project.is_none());
        if let Some(tag) = first_tag.filter(|tag| self.bring_back_project(tag)) {
            vault.project = Some(tag.clone());
        }
        // The restored member list's owner stays, since nobody else could bring that up to date.
        for (account, member) in
            vault.members.iter_mut().filter(|(account, _)| now.owner.as_ref() != Some(account))
        {
            match later.members.get(account) {
                Some(later) => {
                    (member.write, member.left) = (member.write && later.write, member.left || later.left);
                    member.until = member.until.into_iter().chain(later.until).min();
                }
                None => member.left = true,
            }
        }
        self.put(name, vault);
    }

    /// The later record, unless the directory has one of that name.
    fn missing<R: Record>(&self, name: &R::Name) -> Option<R> {
        self.later.find::<R>(name).filter(|_| self.amendment.directory().find::<R>(name).is_none()).cloned()
    }

    /// With those above it, and with no members. Returns whether it exists now.
    fn bring_back_project(&mut self, name: &ProjectName) -> bool {
        for (name, _) in self.later.lineage(name) {
            if let Some(project) = self.missing::<Project>(name) {
                project.level.iter().for_each(|level| self.bring_back_level(level));
                self.put(name, project);
            }
        }
        self.amendment.directory().find::<Project>(name).is_some()
    }

    fn bring_back_level(&mut self, name: &LevelName) {
        if let Some(level) = self.missing::<Level>(name) {
            level.requirements.iter().for_each(|requirement| self.bring_back_requirement(requirement));
            self.put(name, level);
        }
    }

    fn bring_back_requirement(&mut self, name: &RequirementName) {
        self.missing::<Requirement>(name).into_iter().for_each(|requirement| self.put(name, requirement));
    }
}

fn common(one: Permissions, other: Permissions) -> Permissions {
    one.without(one.without(other))
}

/// Keeps the entries that both have, each with the `lesser` of its two values.
fn keep_lesser<K: Ord, V: Copy>(kept: &mut BTreeMap<K, V>, other: &BTreeMap<K, V>, lesser: fn(V, V) -> V) {
    kept.retain(|key, value| other.get(key).map(|other| *value = lesser(*value, *other)).is_some());
}
