//! The rules for hosts, images, sizes, quotas and VMs, each with its refusals.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::str::FromStr;
use std::time::Duration;

use serde_json::{Value, json};
use strongroom_common::{Failure, FailureKind, Reason, Result, Timestamp};
use strongroom_policy::records::Compute;
use strongroom_policy::{
    Administer, Caller, Change, CreateVault, Directory, EnterVm, KeepVmList, Look, Permit, Request, StartVm,
    UseDrive, authorize,
};
use strongroom_test_assertions::assert_refused;

const GIB: u64 = 1 << 30;
const TRAINING_LASTS: Duration = Duration::from_hours(24);

fn named<T: FromStr<Err: Debug>>(name: &str) -> T {
    name.parse().unwrap()
}

fn all<T: FromStr<Err: Debug> + Ord>(names: &[&str]) -> BTreeSet<T> {
    names.iter().map(|name| named(name)).collect()
}

#[track_caller]
fn assert_denied<T>(outcome: Result<T>, reason: Reason, cause: &str) {
    assert_eq!(outcome.as_ref().err().map(Failure::reason), Some(reason));
    assert_refused(outcome, FailureKind::Denied, cause);
}

/// A list that has only its VM's owner.
fn list(vm: &str) -> KeepVmList {
    let (users, managers, drives) = (all(&[vm.split('/').next().unwrap()]), all(&[]), all(&[]));
    KeepVmList { vm: named(vm), project: None, users, managers, drives, new: None }
}

fn first(list: KeepVmList) -> KeepVmList {
    KeepVmList { new: Some((None, None, None)), ..list }
}

fn compute(cpus: u64, gib: u64, vms: u64) -> Value {
    json!({ "cpus": cpus, "memory": gib * GIB, "vms": vms })
}

/// `sam` runs the team `lab`, of `ann` and `bob`. `sue` runs `annex`, of `cy`, and the project `study`, for which `ann` qualifies.
struct Site {
    directory: Directory,
    now: Timestamp,
}

impl Site {
    fn new() -> Self {
        let staff = [("adm", "admin", "annex"), ("sam", "sub-admin", "lab"), ("sue", "sub-admin", "annex")];
        let people =
            [staff, [("ann", "user", "lab"), ("bob", "user", "lab"), ("cy", "user", "annex")]].concat();
        let (mut directory, now) = (Directory::load([]).unwrap(), named("2031-01-01T00:00:00Z"));
        for name in people.iter().map(|(name, ..)| *name).chain(["root"]) {
            directory =
                directory.register(&named(name), name.to_owned(), &[], now).unwrap().directory().clone();
        }
        directory = directory.appoint_first_super_admin(&named("root"), "root").unwrap().directory().clone();
        let mut changes =
            Vec::from(["lab", "annex"].map(|team| json!({ "change": "create-team", "team": team })));
        for (account, profile, team) in people {
            changes.push(json!({ "change": "apply-profile", "account": account, "profile": profile }));
            changes
                .push(json!({ "change": "team-member", "account": account, "team": team, "member": true }));
            changes.push(json!({ "change": "activate", "account": account }));
        }
        changes.extend([
            json!({ "change": "team-manager", "account": "sam", "team": "lab", "manager": true }),
            json!({ "change": "team-manager", "account": "sue", "team": "annex", "manager": true }),
            json!({ "change": "define-requirement", "requirement": "training" }),
            json!({ "change": "define-level", "level": "high", "requirements": ["training"] }),
            json!({ "change": "create-project", "project": "study", "level": "high" }),
            json!({ "change": "project-manager", "account": "sue", "project": "study", "manager": true }),
            json!({ "change": "project-member", "account": "ann", "project": "study", "member": true }),
            json!({ "change": "certify", "account": "ann", "project": "study", "requirement": "training", "expires": now.plus(TRAINING_LASTS) }),
            json!({ "change": "publish-image", "image": "base", "certificate": "signed" }),
            json!({ "change": "define-size", "size": "small", "cpus": 1, "memory": GIB }),
            json!({ "change": "define-size", "size": "large", "cpus": 4, "memory": 8 * GIB }),
            json!({ "change": "set-compute", "team": "lab", "compute": compute(4, 8, 2) }),
        ]);
        let mut site = Self { directory, now };
        changes.iter().for_each(|change| site.change("root", change).unwrap());
        site
    }

    fn ask<R: Request>(&self, who: &str, request: R) -> Result<Permit<R::Grant>> {
        authorize(&self.directory, &Caller { name: named(who), second_factor: false }, self.now, request)
    }

    fn change(&mut self, who: &str, change: &Value) -> Result<()> {
        let changes: [Change; 1] = [serde_json::from_value(change.clone()).unwrap()];
        let made =
            self.ask(who, Administer(&changes))?.into_inner().map_err(|mut refusals| refusals.remove(0).1)?;
        self.directory = made.directory().clone();
        Ok(())
    }

    fn keep(&mut self, who: &str, list: KeepVmList) -> Result<()> {
        self.directory = self.ask(who, list)?.directory().clone();
        Ok(())
    }

    fn make_vault(&mut self, vault: &str, project: Option<&str>) {
        let request = CreateVault { vault: named(vault), project: project.map(named), team: None };
        self.directory = self.ask(request.vault.owner.clone().as_str(), request).unwrap().directory().clone();
    }

    /// Starts `vm` as its owner, beside others of the small size.
    fn start(&self, vm: &str, beside: &[&str]) -> Result<()> {
        let running = Vec::from_iter(beside.iter().map(|other| (named(other), Compute::new(1, GIB, 1))));
        let request = StartVm { vm: &named(vm), running: &running };
        self.ask(request.vm.owner.as_str(), request).map(drop)
    }

    fn enter(&self, who: &str, vm: &str) -> Result<Option<Timestamp>> {
        self.ask(who, EnterVm(named(vm))).map(|leave| leave.until)
    }

    fn vms_seen_by(&self, who: &str) -> Vec<String> {
        self.ask(who, Look).unwrap().vms().map(|(name, _)| name.to_string()).collect()
    }
}

#[test]
fn only_an_admin_who_may_change_the_settings_sets_up_hosts_images_and_sizes() {
    let mut site = Site::new();
    let grant = |account, field: &str| {
        let mut change =
            json!({ "change": "change-permissions", "account": account, "grant": [], "revoke": [] });
        change[field] = json!(["settings.change"]);
        change
    };
    site.change("root", &grant("sam", "grant")).unwrap();
    for change in [
        json!({ "change": "add-host", "host": "one", "certificate": "signed" }),
        json!({ "change": "set-host-state", "host": "one", "state": "draining" }),
        json!({ "change": "delete-host", "host": "one" }),
        json!({ "change": "publish-image", "image": "stats", "certificate": "signed" }),
        json!({ "change": "retire-image", "image": "stats" }),
        json!({ "change": "define-size", "size": "huge", "cpus": 64, "memory": 512 * GIB }),
        json!({ "change": "delete-size", "size": "huge" }),
    ] {
        assert_denied(site.change("sam", &change), Reason::RoleTooLow, "for admins and super-admins only");
        site.change("root", &grant("adm", "revoke")).unwrap();
        assert_denied(site.change("adm", &change), Reason::PermissionMissing, "adm lacks settings.change");
        site.change("root", &grant("adm", "grant")).unwrap();
        site.change("adm", &change).unwrap();
    }
}

#[test]
fn a_vm_starts_only_with_an_image_that_is_offered_and_keeps_its_size_from_being_deleted() {
    let mut site = Site::new();
    site.keep("ann", first(list("ann/work"))).unwrap();
    let deletion = site.change("adm", &json!({ "change": "delete-size", "size": "small" }));
    assert_refused(deletion, FailureKind::Conflict, "VM ann/work still has the size small");
    for (cpus, memory) in [(0, GIB), (241, GIB), (1, 255 << 20)] {
        let odd = json!({ "change": "define-size", "size": "odd", "cpus": cpus, "memory": memory });
        assert_refused(site.change("adm", &odd), FailureKind::Invalid, "a VM has from 1 to 240 CPUs");
    }

    site.change("adm", &json!({ "change": "retire-image", "image": "base" })).unwrap();
    assert_denied(site.start("ann/work", &[]), Reason::Rule, "base is retired");
    assert_refused(site.keep("bob", first(list("bob/work"))), FailureKind::NotFound, "the site has no image");
    site.change("adm", &json!({ "change": "publish-image", "image": "stats", "certificate": "signed" }))
        .unwrap();
    let another = json!({ "change": "set-vm-image", "vm": "ann/work", "image": "stats" });
    assert_denied(site.change("adm", &another), Reason::NotVmManager, "change its users and its image");
    site.change("ann", &another).unwrap();
    site.start("ann/work", &[]).unwrap();
}

#[test]
fn a_sub_admin_divides_and_lowers_a_teams_compute_and_only_an_admin_raises_it() {
    let mut site = Site::new();
    let quota = |compute: Value| json!({ "change": "set-compute", "team": "lab", "compute": compute });
    let share = |account: &str, compute: Value| json!({ "change": "set-compute-share", "team": "lab", "account": account, "compute": compute });
    for more in [compute(5, 8, 2), compute(1, 9, 1), compute(4, 8, 3)] {
        assert_denied(site.change("sam", &quota(more)), Reason::RoleTooLow, "only an admin raises");
    }
    assert_denied(site.change("sue", &quota(compute(1, 1, 1))), Reason::OutOfReach, "sue's reach");
    assert_denied(site.change("sue", &share("ann", compute(1, 1, 1))), Reason::OutOfReach, "sue's reach");

    site.change("sam", &share("ann", compute(3, 4, 1))).unwrap();
    assert_denied(
        site.change("ann", &share("ann", Value::Null)),
        Reason::PermissionMissing,
        "ann lacks team.quota",
    );
    let too_much = "would add up to 5 CPUs, 5.0 GiB and 2 VMs, and it has 4 CPUs";
    assert_refused(site.change("sam", &share("bob", compute(2, 1, 1))), FailureKind::Conflict, too_much);
    assert_refused(
        site.change("sam", &quota(compute(2, 8, 2))),
        FailureKind::Conflict,
        "would add up to 3 CPUs",
    );
    site.change("sam", &quota(compute(3, 8, 2))).unwrap();
    site.change("adm", &quota(compute(5, 8, 2))).unwrap();
    site.change("sam", &share("bob", compute(2, 1, 1))).unwrap();
}

#[test]
fn running_vms_keep_within_each_of_the_teams_limits_and_within_their_owners_share() {
    let mut site = Site::new();
    for vm in ["ann/one", "ann/two", "bob/one", "cy/one"] {
        site.keep(vm.split('/').next().unwrap(), first(list(vm))).unwrap();
    }
    assert_denied(site.start("cy/one", &[]), Reason::ComputeUsedUp, "team annex has 0 CPUs");
    for one_short in [compute(1, 2, 2), compute(2, 1, 2), compute(2, 2, 1)] {
        site.change("adm", &json!({ "change": "set-compute", "team": "lab", "compute": one_short })).unwrap();
        site.start("ann/one", &["cy/one"]).unwrap();
        assert_denied(
            site.start("ann/one", &["bob/one"]),
            Reason::ComputeUsedUp,
            "would use 2 CPUs, 2.0 GiB and 2 VMs",
        );
    }

    let share = |compute: Value| json!({ "change": "set-compute-share", "team": "lab", "account": "ann", "compute": compute });
    site.change("adm", &json!({ "change": "set-compute", "team": "lab", "compute": compute(2, 2, 2) }))
        .unwrap();
    site.change("sam", &share(compute(1, 1, 1))).unwrap();
    site.start("ann/one", &["bob/one"]).unwrap();
    assert_denied(
        site.start("ann/one", &["ann/two"]),
        Reason::ComputeUsedUp,
        "ann has 1 CPU, 1.0 GiB and 1 VM",
    );
    site.change("sam", &share(Value::Null)).unwrap();
    site.start("ann/one", &["ann/two"]).unwrap();
}

#[test]
fn administrators_manage_the_vms_in_their_reach_and_enter_none() {
    let mut site = Site::new();
    let tagged = KeepVmList { project: Some(named("study")), ..list("ann/scans") };
    site.keep("ann", first(tagged)).unwrap();
    site.make_vault("ann/notes", None);
    let shared = KeepVmList { users: all(&["ann", "bob"]), drives: all(&["ann/notes"]), ..list("ann/work") };
    site.keep("ann", first(shared)).unwrap();
    assert_eq!(site.vms_seen_by("sam"), ["ann/scans", "ann/work"]);
    assert_eq!(site.vms_seen_by("sue"), ["ann/scans"]);
    assert_eq!(site.vms_seen_by("cy"), [""; 0]);

    for who in ["root", "adm", "sam"] {
        assert_denied(site.enter(who, "ann/work"), Reason::NotVmUser, "only those on a VM's list enter it");
        let with_them = KeepVmList { users: all(&["ann", who]), ..list("ann/work") };
        assert_denied(site.keep(who, with_them), Reason::NotVmManager, "only a VM's owner and its managers");
    }
    for mut change in [
        json!({ "change": "stop-vm", "vm": "ann/work" }),
        json!({ "change": "resize-vm", "vm": "ann/work", "size": "large" }),
        json!({ "change": "delete-vm", "vm": "ann/work" }),
    ] {
        assert_denied(
            site.change("sue", &change),
            Reason::NotVmUser,
            "there is no VM ann/work of which sue is a user",
        );
        assert_denied(site.change("bob", &change), Reason::NotVmManager, "administrators with team.quota");
        site.change("sam", &change).unwrap();
        change["vm"] = "ann/scans".into();
        site.change("sue", &change).unwrap();
    }
    assert_eq!(site.vms_seen_by("root"), [""; 0]);
    let charged = Vec::from_iter(site.directory.charges().map(|(vault, ..)| vault.to_string()));
    assert_eq!(charged, ["ann/notes"]);
}

#[test]
fn a_manager_starts_a_vm_and_changes_its_users_but_not_its_managers_or_drives() {
    let mut site = Site::new();
    site.make_vault("sue/notes", None);
    let managed = KeepVmList { users: all(&["ann", "sue"]), managers: all(&["sue"]), ..list("ann/work") };
    site.keep("ann", first(managed.clone())).unwrap();
    site.ask("sue", StartVm { vm: &managed.vm, running: &[] }).unwrap();

    let (users, managers, drives) = (all(&["ann", "sue", "cy"]), all(&["sue", "cy"]), all(&["sue/notes"]));
    site.keep("sue", KeepVmList { users, managers, drives, ..managed.clone() }).unwrap();
    site.enter("cy", "ann/work").unwrap();
    assert_denied(site.keep("cy", managed), Reason::NotVmManager, "only a VM's owner and its managers");
    let drive = UseDrive { vm: named("ann/work"), vault: named("sue/notes"), is_mounted: false };
    assert_denied(site.ask("sue", drive), Reason::Rule, "sue/notes is not attached");
    let deletion = site.change("sue", &json!({ "change": "delete-vm", "vm": "ann/work" }));
    assert_denied(deletion, Reason::NotVmManager, "only its owner and administrators");
}

#[test]
fn a_tagged_vm_is_made_and_entered_only_by_those_who_qualify_and_keeps_its_tag() {
    let mut site = Site::new();
    let tagged = |vm| KeepVmList { project: Some(named("study")), ..list(vm) };
    assert_denied(
        site.keep("bob", first(tagged("bob/scans"))),
        Reason::NotInProject,
        "bob is not a member of study",
    );
    site.keep("ann", first(KeepVmList { users: all(&["ann", "bob"]), ..tagged("ann/scans") })).unwrap();
    assert_denied(site.enter("bob", "ann/scans"), Reason::NotInProject, "bob is not a member of study");
    assert_denied(site.keep("ann", list("ann/scans")), Reason::Rule, "a VM keeps the tag");

    let expiry = site.now.plus(TRAINING_LASTS);
    assert_eq!(site.enter("ann", "ann/scans").unwrap(), Some(expiry));
    site.now = expiry.plus(Duration::from_secs(1));
    assert_denied(site.enter("ann", "ann/scans"), Reason::CertificationMissing, "training");
    assert_denied(site.start("ann/scans", &[]), Reason::CertificationMissing, "training");
    let deletion = site.change("adm", &json!({ "change": "delete-project", "project": "study" }));
    assert_refused(deletion, FailureKind::Conflict, "VMs are still tagged");
}

#[test]
fn a_tagged_vault_is_a_drive_only_of_a_vm_with_that_tag() {
    const UNTAGGED: &str = "is tagged study, and ann/work is not";
    let mut site = Site::new();
    site.make_vault("ann/images", Some("study"));
    site.make_vault("ann/notes", None);
    let both = |vm| KeepVmList { drives: all(&["ann/images", "ann/notes"]), ..first(list(vm)) };
    assert_denied(site.keep("ann", both("ann/work")), Reason::DriveTagDiffers, UNTAGGED);
    site.keep("ann", KeepVmList { project: Some(named("study")), ..both("ann/scans") }).unwrap();

    site.keep("ann", KeepVmList { drives: all(&["ann/notes"]), ..both("ann/work") }).unwrap();
    let notes = |vm, is_mounted| UseDrive { vm: named(vm), vault: named("ann/notes"), is_mounted };
    site.ask("ann", notes("ann/work", false)).unwrap();
    site.change("ann", &json!({ "change": "tag", "vault": "ann/notes", "project": "study" })).unwrap();
    for is_mounted in [false, true] {
        assert_denied(site.ask("ann", notes("ann/work", is_mounted)), Reason::DriveTagDiffers, UNTAGGED);
        site.ask("ann", notes("ann/scans", is_mounted)).unwrap();
    }
}
