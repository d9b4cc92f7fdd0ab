//! Random accounts try random changes. Whatever is allowed is held against the rules, restated here
//! over the stored records alone, so that this shares no code with what decides.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod vms;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use serde::de::DeserializeOwned;
use strongroom_common::{AccountName, FullVaultName, ProjectName, Timestamp};
use strongroom_policy::records::{Account, Level, Profile, Project, Team, Vault};
use strongroom_policy::{
    Administer, Amendment, Caller, Change, CreateVault, Directory, Explain, Permission as P, Permissions,
    Permit, Replay, Role, Setting, State, UseVault, authorize,
};

const PEOPLE: [&str; 7] = ["root", "ada", "bob", "cy", "dee", "eve", "fay"];
const TEAMS: [&str; 3] = ["administrators", "north", "south"];
const PROJECTS: [&str; 3] = ["heart", "lung", "skin"];
const DAY: Duration = Duration::from_hours(24);

type Dice = [usize; 6];

fn pick<T: FromStr<Err: std::fmt::Debug>>(from: &[&str], die: usize) -> T {
    from[die % from.len()].parse().unwrap()
}

fn home(owner: &AccountName) -> FullVaultName {
    format!("{owner}/home").parse().unwrap()
}

fn change(dice @ [_, kind, who, a, b, c]: Dice, now: Timestamp) -> Change {
    let (account, team, project): (AccountName, _, _) =
        (pick(&PEOPLE, who), pick(&TEAMS, a), pick(&PROJECTS, a));
    let (role, yes, reason) = (Role::ALL[b % Role::ALL.len()], b % 4 != 0, "why not".parse().unwrap());
    let some =
        |die: usize| P::ALL.iter().copied().skip(die % 23).step_by(die % 7 + 2).collect::<Permissions>();
    let profile = pick(&["user", "sub-admin", "admin", "custom"], a);
    match kind % 36 {
        0 if !yes => Change::Admit { account, fingerprint: None },
        0 | 1 => Change::Activate { account, fingerprint: None },
        2 => Change::Deactivate { account, reason },
        3..=5 => Change::SetRole { account, role },
        6 | 7 => Change::ChangePermissions { account, grant: some(a), revoke: some(b).without(some(c)) },
        8 => Change::ApplyProfile { account, profile },
        9 => Change::DefineProfile { profile, role, permissions: some(c) },
        10 if yes => Change::CreateTeam { team },
        10 => Change::DeleteTeam { team },
        11..=13 => Change::TeamMember { team, account, member: b % 2 == 0 },
        14 => Change::TeamManager { team, account, manager: yes },
        15 => Change::SetQuota { team, bytes: (b as u64) << 30 },
        16 => Change::SetShare { team, account, bytes: yes.then_some((c as u64) << 29) },
        17 if yes => Change::CreateProject {
            project,
            parent: (c % 2 == 0).then(|| pick(&PROJECTS, c)),
            level: (who % 2 == 0).then(|| "high".parse().unwrap()),
        },
        17 => Change::DeleteProject { project },
        18 | 19 => Change::ProjectMember { project, account, member: yes },
        20 => Change::ProjectManager { project, account, manager: yes },
        21 => Change::Certify {
            project,
            account,
            requirement: "course".parse().unwrap(),
            expires: yes.then(|| now.plus(DAY * 40)),
        },
        22 | 23 => Change::Tag { vault: home(&account), project },
        24 => Change::Untag { vault: home(&account), reason },
        25 => Change::SetLevel { project, level: yes.then(|| "high".parse().unwrap()) },
        26 => Change::RequestEscrow { account, wanted: yes },
        27 => Change::Set { setting: Setting::DefaultQuota((b as u64) << 30) },
        _ => vms::change(dice),
    }
}

/// The records as the registry would hold them.
#[derive(Clone, Default)]
struct Stored(BTreeMap<(String, String), String>);

impl Stored {
    fn apply(&mut self, amendment: &Amendment) -> Directory {
        for edit in amendment.edits() {
            assert!(!edit.differences().is_empty(), "{edit:?} would leave no audit record");
            let key = (edit.kind.to_owned(), edit.name.clone());
            match edit.json() {
                Some(json) => self.0.insert(key, json),
                None => self.0.remove(&key),
            };
        }
        amendment.directory().clone()
    }

    fn get<R: DeserializeOwned>(&self, kind: &str, name: &impl ToString) -> Option<R> {
        self.0.get(&(kind.to_owned(), name.to_string())).map(|json| serde_json::from_str(json).unwrap())
    }

    fn account(&self, name: &impl ToString) -> Account {
        self.get("account", name).unwrap()
    }

    fn lineage(&self, project: &ProjectName) -> Vec<(ProjectName, Project)> {
        let found = |name: &ProjectName| Some((name.clone(), self.get::<Project>("project", name)?));
        std::iter::successors(found(project), |(_, below)| found(below.parent.as_ref()?)).collect()
    }

    fn default_permissions(&self, role: Role) -> Permissions {
        self.get::<Profile>("profile", &role).unwrap().permissions
    }

    fn may_read(&self, name: &AccountName, vault: &FullVaultName, now: Timestamp) -> bool {
        let (account, tag) =
            (self.account(name), self.get::<Vault>("vault", vault).and_then(|vault| vault.project));
        let qualifies = |project: ProjectName| {
            let lineage = self.lineage(&project);
            let levels =
                lineage.iter().filter_map(|(_, project)| self.get::<Level>("level", project.level.as_ref()?));
            let certified = |requirement| {
                lineage.iter().any(|(name, _)| {
                    account.certifications.get(name).and_then(|held| held.get(&requirement)) > Some(&now)
                })
            };
            account.projects.contains(&project) && levels.flat_map(|level| level.requirements).all(certified)
        };
        vault.owner == *name
            && account.state.is_active()
            && holds(&account, P::VaultRead)
            && tag.is_none_or(qualifies)
    }
}

fn holds(account: &Account, permission: P) -> bool {
    account.role == Role::SuperAdmin || account.permissions.contains(permission)
}

/// One allowed change. `seen` collects the kinds of gain, to show that each was tried.
struct Step<'a> {
    author: &'a AccountName,
    by: Account,
    before: &'a Stored,
    after: &'a Stored,
    seen: &'a RefCell<BTreeSet<(&'static str, Role)>>,
}

impl Step<'_> {
    #[track_caller]
    fn only_if(&self, gain: &'static str, happened: bool, allowed: bool) {
        if happened {
            assert!(allowed, "{gain}, by {}: {:?}", self.author, self.by);
            self.seen.borrow_mut().insert((gain, self.by.role));
        }
    }

    fn has(&self, permission: P, lowest: Role) -> bool {
        holds(&self.by, permission) && self.by.role >= lowest
    }

    fn manages(&self, project: &ProjectName) -> bool {
        self.before.lineage(project).iter().any(|(name, _)| self.by.assigned_projects.contains(name))
    }

    fn check_account(&self, name: &str) {
        let (by, old, new) = (&self.by, self.before.account(&name), self.after.account(&name));
        let (admin, own) = (by.role >= Role::Admin, name == self.author.as_str());
        let runs = |team| admin || by.role == Role::SubAdmin && by.assigned_teams.contains(team);
        let over = by.role >= old.role && (admin || own || old.teams.iter().any(runs));
        let left_last = !old.teams.is_empty() && new.teams.is_empty();

        self.only_if("role", new.role != old.role, over && self.has(P::AccountRole, new.role));
        self.only_if(
            "activation",
            new.state.is_active() && !old.state.is_active(),
            over && self.has(P::AccountActivate, Role::User),
        );
        self.only_if("deactivation", old.state.is_active() && !new.state.is_active(), over);
        let marked = |account: &Account| {
            [Some(account.state), account.earlier_state].contains(&Some(State::ActiveEscrow))
        };
        self.only_if("escrow mark", marked(&old) != marked(&new), by.role == Role::SuperAdmin);
        self.only_if("release", old.awaits_role && !new.awaits_role, self.has(P::AccountRole, Role::Admin));
        self.only_if(
            "reset",
            left_last,
            new.awaits_role && new.permissions == self.before.default_permissions(Role::User),
        );
        for gained in new.permissions.without(old.permissions).iter().filter(|_| !left_last) {
            self.only_if("permission", true, over && holds(by, gained));
        }
        for team in new.teams.iter().filter(|team| !old.teams.contains(team)) {
            let stray =
                old.teams.is_empty() && !old.state.is_active() && !old.awaits_role && by.role >= old.role;
            self.only_if(
                "team",
                true,
                runs(team) && self.has(P::TeamMembers, Role::SubAdmin) && (over || stray),
            );
        }
        for team in new.assigned_teams.difference(&old.assigned_teams) {
            let made = own
                && self.before.get::<Team>("team", team).is_none()
                && self.has(P::TeamCreate, Role::SubAdmin);
            self.only_if(
                "team assigned",
                true,
                new.role == Role::SubAdmin && (made || self.has(P::TeamAssign, Role::Admin)),
            );
        }
        for project in new.assigned_projects.difference(&old.assigned_projects) {
            let made =
                own && self.before.lineage(project).is_empty() && self.has(P::ProjectCreate, Role::User);
            self.only_if(
                "project assigned",
                true,
                made || new.role >= Role::SubAdmin && self.has(P::ProjectAssign, Role::Admin),
            );
        }
        for team in old.assigned_teams.difference(&new.assigned_teams) {
            self.only_if("assignment ended", true, runs(team));
        }
        for project in old.assigned_projects.difference(&new.assigned_projects) {
            self.only_if("assignment ended", true, admin || self.manages(project));
        }
        for project in new.projects.difference(&old.projects) {
            self.only_if(
                "project",
                true,
                (admin || self.manages(project)) && self.has(P::ProjectMembers, Role::User),
            );
        }
        for (project, _) in
            new.certifications.iter().filter(|(project, held)| old.certifications.get(*project) != Some(held))
        {
            self.only_if(
                "certification",
                true,
                (admin || self.manages(project)) && self.has(P::ProjectCertify, Role::SubAdmin),
            );
        }
        let tag = |stored: &Stored| {
            stored.get::<Vault>("vault", &format!("{name}/home")).and_then(|vault| vault.project)
        };
        match (tag(self.before), tag(self.after)) {
            (Some(was), is) => self.only_if(
                "untag",
                is != Some(was.clone()),
                self.manages(&was) && self.has(P::ProjectDeclassify, Role::User),
            ),
            (None, is) => self.only_if(
                "tag",
                is.is_some(),
                own && is.is_some_and(|project| old.projects.contains(&project)),
            ),
        }

        assert!(!new.state.is_active() || !new.teams.is_empty(), "{name} is active in no team");
        let created = |project| {
            self.after
                .get::<Project>("project", project)
                .is_some_and(|project| project.creator.as_str() == name)
        };
        assert!(
            new.role > Role::User
                || new.assigned_teams.is_empty() && new.assigned_projects.iter().all(created)
        );
    }

    fn check(&self) {
        assert!(self.by.state.is_active());
        PEOPLE.iter().for_each(|name| self.check_account(name));
        self.check_vms();
        for name in PEOPLE {
            let charged =
                self.after.get::<Vault>("vault", &format!("{name}/home")).and_then(|vault| vault.team);
            assert!(
                charged.is_none_or(|team| self.after.get::<Team>("team", &team).is_some()),
                "{name}'s team is gone"
            );
        }
        let everyone = PEOPLE.map(|name| self.after.account(&name));
        assert!(everyone.iter().any(|account| account.role == Role::SuperAdmin && account.state.is_active()));
        for name in TEAMS {
            let (old, Some(new)) =
                (self.before.get::<Team>("team", &name), self.after.get::<Team>("team", &name))
            else {
                continue;
            };
            self.only_if(
                "quota",
                old.is_some_and(|old| new.quota.storage > old.quota.storage),
                self.has(P::TeamQuota, Role::Admin),
            );
            let shares =
                everyone.iter().flat_map(|account| &account.shares).filter(|(team, _)| team.as_str() == name);
            assert!(
                shares.map(|(_, share)| share.storage).sum::<u64>() == new.divided.storage
                    && new.divided.storage <= new.quota.storage
            );
        }
        let edited = |kind: &str| {
            self.before
                .0
                .iter()
                .any(|(key, json)| key.0 == kind && self.after.0.get(key).is_some_and(|new| new != json))
        };
        self.only_if("profile", edited("profile"), self.by.role == Role::SuperAdmin);
        self.only_if("settings", edited("settings"), self.has(P::SettingsChange, Role::Admin));
        self.only_if("level", edited("project"), self.has(P::LevelDefine, Role::Admin));
    }
}

fn caller(name: &AccountName) -> Caller {
    Caller { name: name.clone(), second_factor: false }
}

/// A site with someone in every role, and two accounts that are still new.
fn found(stored: &mut Stored, now: Timestamp) -> Directory {
    let (mut site, root) = (Directory::load([]).unwrap(), pick(&PEOPLE, 0));
    for name in PEOPLE {
        site = stored.apply(&site.register(&name.parse().unwrap(), name.to_owned(), &[], now).unwrap());
    }
    site = stored.apply(&site.appoint_first_super_admin(&root, "root").unwrap());
    let mut changes = vec![
        r#"{"change":"create-team","team":"north"}"#.to_owned(),
        r#"{"change":"define-requirement","requirement":"course"}"#.to_owned(),
        r#"{"change":"define-level","level":"high","requirements":["course"]}"#.to_owned(),
        r#"{"change":"create-project","project":"heart"}"#.to_owned(),
    ];
    for (name, profile) in [("ada", "admin"), ("bob", "sub-admin"), ("cy", "user"), ("dee", "user")] {
        changes.push(format!(r#"{{"change":"apply-profile","account":"{name}","profile":"{profile}"}}"#));
        changes
            .push(format!(r#"{{"change":"team-member","account":"{name}","team":"north","member":true}}"#));
        changes.push(format!(
            r#"{{"change":"project-member","account":"{name}","project":"heart","member":true}}"#
        ));
        changes.push(format!(r#"{{"change":"activate","account":"{name}"}}"#));
    }
    changes.push(r#"{"change":"team-manager","account":"bob","team":"north","manager":true}"#.to_owned());
    changes
        .push(r#"{"change":"project-manager","account":"bob","project":"heart","manager":true}"#.to_owned());
    let changes: Vec<Change> = changes.iter().map(|json| serde_json::from_str(json).unwrap()).collect();
    site = stored
        .apply(&authorize(&site, &caller(&root), now, Administer(&changes)).unwrap().into_inner().unwrap());
    for owner in (0..5).map(|die| pick(&PEOPLE, die)) {
        let request = CreateVault { vault: home(&owner), project: None, team: None };
        site = stored.apply(&authorize(&site, &caller(&owner), now, request).unwrap());
    }
    vms::equip(&site, stored, now)
}

#[test]
fn nobody_gains_what_the_rules_do_not_give() {
    let seen = RefCell::default();
    let config = ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let play = |throws: Vec<Dice>| {
        let (mut now, mut stored) = ("2031-01-01T00:00:00Z".parse::<Timestamp>().unwrap(), Stored::default());
        let mut site = found(&mut stored, now);
        for dice in throws {
            now = now.plus(DAY);
            let (author, asked) = (pick(&PEOPLE, dice[0]), [change(dice, now)]);
            if let Ok(Ok(amendment)) =
                authorize(&site, &caller(&author), now, Administer(&asked)).map(|permit| permit.into_inner())
            {
                let before = stored.clone();
                site = stored.apply(&amendment);
                for name in PEOPLE.iter().filter(|name| before.account(name).state == State::Deactivated) {
                    let is_named =
                        matches!(&asked, [Change::Activate { account, .. }] if account.as_str() == *name);
                    prop_assert!(is_named || !stored.account(name).state.is_active(), "{:?}", asked);
                }
                prop_assert_eq!(site.charges().count(), 5, "after {:?}, no team pays for a vault", asked);
                Step {
                    author: &author,
                    by: before.account(&author),
                    before: &before,
                    after: &stored,
                    seen: &seen,
                }
                .check();
            }
            for vault in [home(&author), home(&pick(&PEOPLE, dice[2]))] {
                let question = Explain {
                    account: author.clone(),
                    action: Some(P::VaultRead),
                    object: Some(vault.to_string()),
                };
                let explained =
                    authorize(&site, &caller(&author), now, question).is_ok_and(|answer| answer.allowed);
                let allowed =
                    authorize(&site, &caller(&author), now, UseVault { vault: vault.clone(), write: false })
                        .is_ok();
                prop_assert_eq!(
                    [allowed, explained],
                    [stored.may_read(&author, &vault, now); 2],
                    "{} on {}",
                    author,
                    vault
                );
            }
        }
        let records = stored.0.into_iter().map(|((kind, name), json)| Ok((kind, name, json)));
        prop_assert!(Directory::load(records).unwrap() == site, "a restart would change the directory");
        Ok(())
    };
    TestRunner::new(config)
        .run(&prop::collection::vec(prop::array::uniform6(0..252_usize), 100..300), play)
        .unwrap();

    let seen = seen.into_inner();
    assert_eq!(
        seen.iter().map(|(gain, _)| gain).collect::<BTreeSet<_>>().len(),
        25,
        "some gain was never made: {seen:?}"
    );
    let of_vms = ["compute share", "VM resized", "VM deleted"];
    for gain in ["role", "permission", "team", "activation", "certification", "untag", "team assigned"]
        .into_iter()
        .chain(of_vms)
    {
        assert!(seen.contains(&(gain, Role::SubAdmin)), "no sub-admin brought about: {gain}");
    }
}

#[test]
fn a_review_of_a_restore_leaves_only_the_access_that_held_both_at_the_backup_and_at_the_end() {
    let revocations = RefCell::new(BTreeSet::new());
    let play = |(throws, backup_at): (Vec<Dice>, usize)| {
        let (now, mut stored) = ("2031-01-01T00:00:00Z".parse::<Timestamp>().unwrap(), Stored::default());
        let mut site = found(&mut stored, now);
        let (mut backup, mut log) = ((site.clone(), stored.clone()), Vec::new());
        for (turn, dice) in throws.into_iter().enumerate() {
            let asked = [change(dice, now)];
            let author = if matches!(asked[0], Change::Tag { .. }) { dice[2] } else { dice[0] % 3 };
            let allowed = authorize(&site, &caller(&pick(&PEOPLE, author)), now, Administer(&asked));
            let list = vms::list(dice);
            let made = match dice[0] % 16 {
                0 => {
                    authorize(&site, &caller(&list.vm.owner), now, list.clone()).ok().map(Permit::into_inner)
                }
                _ => allowed.ok().and_then(|permit| permit.into_inner().ok()),
            };
            if let Some(amendment) = made {
                site = stored.apply(&amendment);
                log.extend(amendment.edits().iter().flat_map(|edit| edit.differences()));
            }
            if turn == backup_at {
                (backup, log) = ((site.clone(), stored.clone()), Vec::new());
            }
        }
        let (mut replay, mut reviewed) = (Replay::onto(&backup.0), backup.1.clone());
        log.iter()
            .for_each(|one| replay.apply(&one.kind, &one.name, &one.field, one.key.as_deref(), &one.after));
        let review = replay.review();
        reviewed.apply(&review.amendment);
        prop_assert_eq!(&review.unclear, &[""; 0]);
        let remade = review.amendment.edits().iter().flat_map(|edit| edit.differences());
        revocations.borrow_mut().extend(remade.map(|one| format!("{}.{}", one.kind, one.field)));

        for name in (0..PEOPLE.len()).map(|die| pick::<AccountName>(&PEOPLE, die)) {
            let [then, last, is] = [&backup.1, &stored, &reviewed].map(|stored| stored.account(&name));
            prop_assert_eq!(is.role, then.role.min(last.role));
            prop_assert_eq!(is.state.is_active(), then.state.is_active() && last.state.is_active());
            prop_assert!(!is.state.is_active() || !is.teams.is_empty());
            prop_assert!(then.teams.is_empty() || !is.teams.is_empty() || is.last_team.is_some());
            prop_assert_eq!(
                is.permissions,
                then.permissions.iter().filter(|one| last.permissions.contains(*one)).collect()
            );
            prop_assert_eq!(is.assigned_teams, &then.assigned_teams & &last.assigned_teams);
            prop_assert_eq!(is.assigned_projects, &then.assigned_projects & &last.assigned_projects);
            let reads = |stored: &Stored| stored.may_read(&name, &home(&name), now);
            prop_assert!(!reads(&reviewed) || reads(&backup.1) && reads(&stored), "{} reads", name);
        }
        vms::check_review(&backup.1, &stored, &reviewed);
        // What was made again and what is listed as lost account for every difference.
        // The log writes an empty list as it writes none, which only `earlier-permissions` tells apart.
        let lost = review.lost.iter().filter(|one| one.field != "earlier-permissions");
        let record = |stored: &Stored, (kind, name): &(String, String)| {
            let mut record = stored.get::<serde_json::Map<_, _>>(kind, name)?;
            record.remove("earlier-permissions");
            Some(record)
        };
        let differing = stored
            .0
            .keys()
            .chain(reviewed.0.keys())
            .filter(|key| record(&stored, key) != record(&reviewed, key));
        prop_assert_eq!(
            lost.map(|one| (one.kind.clone(), one.name.clone())).collect::<BTreeSet<_>>(),
            differing.cloned().collect::<BTreeSet<_>>()
        );
        Ok(())
    };
    let config = ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..Default::default()
    };
    let throws = prop::collection::vec(prop::array::uniform6(0..252_usize), 100..200);
    TestRunner::new(config).run(&(throws, 0..100_usize), play).unwrap();
    let revocations = revocations.into_inner();
    let of_vms =
        ["host.state", "image.retired", "vm.users", "vm.managers", "vm.drives", "account.compute-shares"];
    for made in
        ["account.state", "account.role", "account.projects", "account.certifications", "vault.project"]
            .into_iter()
            .chain(of_vms)
    {
        assert!(revocations.contains(made), "{made} was never made again: {revocations:?}");
    }
}
