//! Placing, counting and entering VMs, on hosts that only sign reports.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;
use strongroom_api::vm::VmState;
use strongroom_api::vm::host::RunPhase;
use strongroom_common::{FailureKind, Hash, Timestamp};
use strongroom_keys::{Identity, ImageCertificate};
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::{SignedVmList, VmList, VmUsers};

use crate::lab::{IMAGE, Lab, MockHost};

const UNKNOWN_HOST: &str = "no admin has added the VM host one with that key, or it is refused";

fn lab_with(vms: &[&str]) -> Lab {
    let lab = Lab::new();
    vms.iter().for_each(|vm| drop(lab.create(&lab.list(vm, &[]))));
    lab
}

#[track_caller]
fn assert_stopped(lab: &Lab, vm: &str, cause: &str) {
    let found = lab.find(vm);
    assert_eq!((found.state, found.last_stop.as_deref()), (VmState::Stopped, Some(cause)));
}

/// Those who have a seat in the host's only run.
fn seated(host: &mut MockHost) -> BTreeSet<String> {
    host.orders().unwrap()[0].seats.iter().map(|seat| seat.account.to_string()).collect()
}

fn set_of(names: &[&str]) -> BTreeSet<String> {
    names.iter().map(ToString::to_string).collect()
}

#[test]
fn a_vm_goes_to_the_host_with_the_most_free_memory_that_has_its_image() {
    let lab = lab_with(&["ann/a", "ann/b", "ann/c", "ann/d", "ann/e", "ann/f"]);
    assert_refused(lab.start("ann/a"), FailureKind::Unavailable, "no VM host is in service");
    let mut vast = lab.host("vast", 64);
    vast.report.images = [Hash::ZERO].into();
    vast.orders().unwrap();
    assert_refused(lab.start("ann/a"), FailureKind::Unavailable, "has the VM's image");

    // Each VM takes 2 GiB.
    let (mut one, mut two) = (lab.host("one", 7), lab.host("two", 4));
    let placed = ["ann/a", "ann/b", "ann/c", "ann/d", "ann/e"].map(|vm| lab.start(vm).unwrap());
    assert_eq!(placed, ["one", "one", "two", "one", "two"]);
    assert_refused(lab.start("ann/f"), FailureKind::Unavailable, "no VM host has room");
    assert_eq!((one.boot(), two.boot()), (set_of(&["ann/a", "ann/b", "ann/d"]), set_of(&["ann/c", "ann/e"])));
    assert_eq!(lab.enter("ann", "ann/c").unwrap().address, two.report.address);
}

#[test]
fn a_host_that_is_drained_keeps_its_vms_and_gets_no_more() {
    let lab = lab_with(&["ann/a", "ann/b", "ann/c"]);
    let (mut one, _two) = (lab.host("one", 64), lab.host("two", 8));
    assert_eq!(lab.start("ann/a").unwrap(), "one");
    lab.set(json!({ "change": "set-host-state", "host": "one", "state": "draining" }));
    assert_eq!(lab.start("ann/b").unwrap(), "two");
    assert_eq!(one.boot(), set_of(&["ann/a"]));
    lab.enter("ann", "ann/a").unwrap();
    let deletion = lab.change(json!({ "change": "delete-host", "host": "one" }));
    assert_refused(deletion, FailureKind::Conflict, "one still runs VMs");

    lab.set(json!({ "change": "set-host-state", "host": "one", "state": "active" }));
    assert_eq!(lab.start("ann/c").unwrap(), "one");
}

#[test]
fn a_host_that_is_refused_or_given_another_key_loses_its_vms_and_is_not_heard() {
    let lab = lab_with(&["ann/a"]);
    let mut one = lab.host("one", 8);
    lab.start("ann/a").unwrap();
    one.boot();
    let effects = lab.change(json!({ "change": "set-host-state", "host": "one", "state": "refused" }));
    assert_eq!(effects.unwrap(), ["one state refused", "ann/a state stopped"]);
    assert_stopped(&lab, "ann/a", "an admin refused its host");
    assert_refused(one.orders(), FailureKind::Denied, UNKNOWN_HOST);
    assert_refused(lab.start("ann/a"), FailureKind::Unavailable, "no VM host is in service");

    lab.set(json!({ "change": "set-host-state", "host": "one", "state": "active" }));
    assert_eq!(one.boot(), set_of(&[]));
    lab.start("ann/a").unwrap();
    lab.set(json!({ "change": "add-host", "host": "one", "certificate": lab.certified(&one.certificate()) }));
    assert_eq!(one.boot(), set_of(&["ann/a"]), "a new certificate of the same keys ends nothing");
    lab.host("one", 8);
    assert_stopped(&lab, "ann/a", "an admin refused its host");
    assert_refused(one.orders(), FailureKind::Denied, UNKNOWN_HOST);
}

#[test]
fn a_report_counts_once() {
    let lab = lab_with(&["ann/a"]);
    let mut one = lab.host("one", 8);
    // If this counted later, it would say that the host has lost the VM.
    let empty = one.signed_report();
    assert!(one.send(&empty).unwrap().runs.is_some());
    lab.start("ann/a").unwrap();
    one.boot();
    assert!(one.send(&empty).unwrap().runs.is_none());
    assert_eq!(lab.find("ann/a").state, VmState::Running);
    assert!(
        one.send(&one.signed_report()).unwrap().runs.is_some(),
        "the replay has spent the host's challenge"
    );
}

#[test]
fn a_host_or_an_image_counts_only_under_the_site_keys_signature_and_the_name_in_that() {
    let lab = Lab::new();
    let (mut one, admin) = (lab.stranger("one", 8), &lab.identity("root").signing);
    let add = |host: &str, certificate: String| {
        lab.change(json!({ "change": "add-host", "host": host, "certificate": certificate }))
    };
    let by_admin = lab.sign(&one.certificate(), admin).to_json();
    assert_refused(
        add("one", by_admin),
        FailureKind::Integrity,
        "the site key has not certified the VM host",
    );
    assert_refused(
        add("two", lab.certified(&one.certificate())),
        FailureKind::Invalid,
        "has signed it as one",
    );
    assert_refused(one.orders(), FailureKind::Denied, UNKNOWN_HOST);
    add("one", lab.certified(&one.certificate())).unwrap();
    one.orders().unwrap();
    one.identity = Identity::generate();
    assert_refused(one.orders(), FailureKind::Denied, UNKNOWN_HOST);

    let stats = ImageCertificate { name: "stats".parse().unwrap(), hash: IMAGE, issued: Timestamp::now() };
    let publish = |image: &str, certificate: String| {
        lab.change(json!({ "change": "publish-image", "image": image, "certificate": certificate }))
    };
    let by_admin = lab.sign(&stats, admin).to_json();
    assert_refused(
        publish("stats", by_admin),
        FailureKind::Integrity,
        "the site key has not signed the image",
    );
    assert_refused(publish("base", lab.certified(&stats)), FailureKind::Invalid, "has signed it as stats");
    publish("stats", lab.certified(&stats)).unwrap();
}

#[test]
fn the_quota_comes_back_when_a_run_ends_or_its_host_restarts() {
    const USED_UP: &str = "a team's running VMs keep within";
    let lab = lab_with(&["ann/a", "ann/b"]);
    let (mut one, stop) =
        (lab.host("one", 8), || lab.change(json!({ "change": "stop-vm", "vm": "ann/a" })).unwrap());
    lab.allow_vms(1);
    lab.start("ann/a").unwrap();
    assert_refused(lab.start("ann/b"), FailureKind::Denied, USED_UP);
    one.boot();
    let deletion = lab.change(json!({ "change": "delete-vm", "vm": "ann/a" }));
    assert_refused(deletion, FailureKind::Conflict, "ann/a is running; stop it first");

    assert_eq!(stop(), ["ann/a state stopping"]);
    assert!(one.orders().unwrap().is_empty());
    assert_refused(lab.start("ann/b"), FailureKind::Denied, USED_UP);
    one.report.runs[0].phase = RunPhase::Ended("it was shut down".into());
    one.orders().unwrap();
    assert_stopped(&lab, "ann/a", "root stopped it");
    assert_eq!(stop(), [""; 0]);

    lab.start("ann/b").unwrap();
    one.boot();
    assert_refused(lab.start("ann/a"), FailureKind::Denied, USED_UP);
    (one.report.challenge, one.report.runs) = (None, Vec::new());
    assert!(one.orders().unwrap().is_empty());
    assert_stopped(&lab, "ann/b", "its host was restarted");
    lab.start("ann/a").unwrap();
}

#[test]
fn a_user_who_loses_the_project_loses_their_seat() {
    let lab = Lab::new();
    let mut one = lab.host("one", 8);
    lab.create(&VmList { project: "study".parse().ok(), ..lab.list("ann/a", &["bob"]) });
    lab.start("ann/a").unwrap();
    assert_refused(lab.enter("bob", "ann/a"), FailureKind::Conflict, "ann/a is starting");
    one.boot();
    let [_, bobs] = ["ann", "bob"].map(|user| lab.enter(user, "ann/a").unwrap().ticket);
    let seats = one.orders().unwrap().remove(0).seats;
    let holders = seats.iter().filter(|seat| seat.tickets.iter().any(|ticket| ticket.id == bobs));
    assert_eq!(Vec::from_iter(holders.map(|seat| seat.account.as_str())), ["bob"]);

    let membership = |member: bool| {
        lab.set(json!({ "change": "project-member", "account": "bob", "project": "study", "member": member }))
    };
    membership(false);
    assert_eq!(seated(&mut one), set_of(&["ann"]));
    assert_refused(lab.enter("bob", "ann/a"), FailureKind::Denied, "bob is not a member of study");
    membership(true);
    assert_eq!(seated(&mut one), set_of(&["ann"]), "a seat does not come back by itself");
}

#[test]
fn a_manager_changes_the_users_of_a_running_vm() {
    let lab = Lab::new();
    let mut one = lab.host("one", 8);
    let list = VmList { managers: ["bob".parse().unwrap()].into(), ..lab.list("ann/a", &["bob"]) };
    let by_owner = lab.create(&list).by_owner;
    lab.start("ann/a").unwrap();
    one.boot();
    let serial = |step| list.serial.plus(Duration::from_secs(step));
    let change = |manager: &str, others: &[&str], step| {
        let (manager, key) = (manager.parse().unwrap(), &lab.identity(manager).signing);
        let users = VmUsers {
            manager,
            list: by_owner.digest(),
            serial: serial(step),
            users: lab.list("ann/a", others).users,
        };
        SignedVmList { by_owner: by_owner.clone(), by_manager: Some(lab.sign(&users, key)) }
    };
    let keep = |who, signed: &SignedVmList, after| lab.keep(who, "ann/a", signed, Some(serial(after)));
    assert_refused(
        lab.enter("cy", "ann/a"),
        FailureKind::Denied,
        "there is no VM ann/a of which cy is a user",
    );

    let with_cy = change("bob", &["bob", "cy"], 1);
    keep("bob", &with_cy, 0).unwrap();
    lab.enter("cy", "ann/a").unwrap();
    assert_eq!(seated(&mut one), set_of(&["cy"]));
    let ordered = one.orders().unwrap().remove(0).list.by_manager;
    assert_eq!(
        ordered.map(|signed| signed.digest()),
        with_cy.by_manager.as_ref().map(|signed| signed.digest())
    );
    assert_refused(
        keep("cy", &change("cy", &["bob", "cy", "root"], 2), 1),
        FailureKind::Denied,
        "a security violation: the VM's list was changed by someone who is not a manager",
    );

    keep("bob", &change("bob", &["bob"], 2), 1).unwrap();
    assert_eq!(seated(&mut one), set_of(&[]));
    assert_refused(keep("bob", &with_cy, 2), FailureKind::Conflict, "has changed meanwhile");
}

#[test]
fn a_vm_goes_back_to_the_host_that_keeps_changes_of_its_own() {
    let lab = lab_with(&["ann/a", "ann/b"]);
    let (_roomy, mut keeper) = (lab.host("roomy", 64), lab.host("keeper", 4));
    keeper.report.unsaved = ["ann/a".parse().unwrap()].into();
    keeper.orders().unwrap();
    assert_eq!(["ann/a", "ann/b"].map(|vm| lab.find(vm).unsaved_on), [Some("keeper".parse().unwrap()), None]);
    assert_eq!(["ann/a", "ann/b"].map(|vm| lab.start(vm).unwrap()), ["keeper", "roomy"]);
}
