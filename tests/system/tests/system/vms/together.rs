//! Several users in one VM, tags, and the end of access.

use strongroom_system_tests::{DENIED, FAILED, Run, Trial, UNAVAILABLE, trial_with_vms, wait_until};

use super::{Guest, OWNER};

const CUT: &str = "your access has ended";

#[test]
fn members_share_a_vm_each_as_their_own_user_until_their_access_ends() {
    let trial = trial_with_vms!();
    for line in
        ["group create crew", "group add crew researcher2 --write", "vault create tagged --project study"]
    {
        trial.run(OWNER, &format!("strongroom {line}")).succeeds();
    }
    let owner = Guest::started(&trial, "shared", &["crew", "home"]);
    let member = Guest { user: "researcher2", vm: "researcher1/shared", ..owner };
    owner.control("attach", "tagged").fails(DENIED, "a tagged vault attaches only to a VM with that tag");
    owner.control("add-user", "researcher2").succeeds();
    member.script("true").outcome().fails(FAILED, "was started for its owner alone");
    owner.control("stop", "").succeeds();
    member.control("start", "").succeeds();

    each_sees_only_their_own(owner, member);
    member.control("add-user", "admin").fails(DENIED, "only researcher1 changes");
    member.control("stop", "").fails(DENIED, "only its owner, its managers");
    access_ends_by_the_list_and_by_the_rules(&trial, owner, member);

    trial.run(OWNER, "strongroom vault tag crew study").succeeds();
    wait_until("the drive that has been tagged to go", || !owner.sh("ls /vaults").contains("crew"));

    let session = owner.linger();
    trial.run("subadmin", "strongroom-admin vm stop researcher1/shared").succeeds();
    session.finish().fails(UNAVAILABLE, "the VM has stopped");
    assert_eq!(owner.await_stop(), "subadmin stopped it");
}

fn each_sees_only_their_own(owner: Guest, member: Guest) {
    assert_eq!(
        [owner, member].map(|guest| guest.sh("id -un; ls /vaults")),
        ["researcher1\ncrew\nhome", "researcher2\ncrew"]
    );
    assert_ne!(owner.sh("id -u"), member.sh("id -u"));
    owner.sh("echo ours > /vaults/crew/notes; echo mine > /tmp/mine; setsid sleep 4321 >/dev/null 2>&1 </dev/null &");
    wait_until("the member to see the owner's file", || {
        member.sh("cat /vaults/crew/notes || true") == "ours"
    });
    member.sh("echo more >> /vaults/crew/notes; sync /vaults/crew/notes");
    member.trial.await_record("--actor researcher2 --action file.write --path /notes");
    assert_eq!(
        member.sh("ls /tmp /home; pgrep -fc 'sleep 432[1]' || true"),
        "/home:\nresearcher2\n\n/tmp:\n0"
    );
    for guest in [owner, member] {
        assert_ne!(guest.control("exec", "-- sudo -n true").code, Some(0));
    }
}

fn access_ends_by_the_list_and_by_the_rules(trial: &Trial, owner: Guest, member: Guest) {
    let session = member.linger();
    owner.control("remove-user", "researcher2").succeeds();
    session.finish().fails(UNAVAILABLE, CUT);
    member.script("true").outcome().fails(DENIED, "of which researcher2 is a user");
    wait_until("their delegations to end", || {
        !trial.run(member.user, "strongroom delegation list").succeeds().contains("live")
    });

    owner.control("add-user", "researcher2").succeeds();
    assert_eq!(member.sh("pgrep -c sleep || true; cat /vaults/crew/notes"), "0\nours\nmore");
    let session = member.linger();
    trial.run("admin", "strongroom-admin user deactivate researcher2 --reason left").succeeds();
    session.finish().fails(UNAVAILABLE, CUT);
    assert_eq!(trial.await_records(2, "--action run.shut-out")[1].details["user"], "researcher2");
    assert_eq!(owner.sh("pgrep -fc 'sleep 432[1]'"), "1");
}

#[test]
fn a_tagged_vm_takes_its_projects_vaults_and_is_left_with_the_project() {
    let trial = trial_with_vms!();
    trial.run(OWNER, "strongroom vault create records --project study").succeeds();
    trial
        .run("researcher2", "strongroom vm create mine --project study")
        .fails(DENIED, "not a member of study");
    trial.run(OWNER, "strongroom vm create clinic --project study").succeeds();
    let guest = Guest { trial: &trial, user: OWNER, vm: "clinic" };
    guest.control("attach", "records").succeeds();
    guest.control("start", "").succeeds();
    guest.sh("touch /vaults/records/seen ~/notes");
    let vaults = trial.run(OWNER, "strongroom vault list --where project=study").succeeds();
    assert!(vaults.contains("vm-home-study"), "{vaults}");

    let session = guest.linger();
    trial.run("subadmin", "strongroom-admin project remove study researcher1").succeeds();
    session.finish().fails(UNAVAILABLE, CUT);
    guest.script("true").outcome().fails(DENIED, "not a member of study");
}
