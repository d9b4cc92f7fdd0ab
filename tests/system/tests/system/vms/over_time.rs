//! A VM through a restore, a recovery and a long quiet.

use std::time::Duration;

use strongroom_system_tests::{DENIED, INTEGRITY, Run, SERVER, Signal, Trial, trial_with_vms};

use super::{Guest, OWNER};

fn users(guest: Guest) -> Vec<String> {
    let shown = guest.shown();
    shown["users"]
        .as_array()
        .unwrap()
        .iter()
        .map(|user| user["account"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_restore_lets_nobody_back_in_and_a_recovered_owner_goes_on_alone() {
    let trial = trial_with_vms!();
    trial.unmount("").succeeds();
    let owner = Guest::create(&trial, "old", &["home"]);
    let [removed, kept] =
        ["researcher2", "subadmin"].map(|user| Guest { user, vm: "researcher1/old", ..owner });
    for guest in [removed, kept] {
        owner.control("add-user", guest.user).succeeds();
    }
    Guest::create(&trial, "gone", &[]).control("add-user", kept.user).succeeds();
    let remade = Guest::create(&trial, "remade", &[]);
    trial.strongroomd("backup server backups").succeeds();
    owner.control("remove-user", removed.user).succeeds();
    trial.run(OWNER, "strongroom vault create late").succeeds();
    owner.control("attach", "late").succeeds();
    assert_eq!(users(kept), [OWNER, kept.user]);
    trial.run(OWNER, "strongroom vm delete gone --yes").succeeds();
    remade.control("delete", "--yes").succeeds();
    remade.control("create", "--project study").succeeds();

    trial.process(SERVER).end_with(Signal::TERM);
    let said = trial.strongroomd("restore backups server --replace").succeeds();
    assert!(said.contains("vm researcher1/old: users loses researcher2"), "{said}");
    trial.start_daemon(SERVER);
    removed.control("start", "").fails(DENIED, "of which researcher2 is a user");
    trial.run(kept.user, "strongroom vm start researcher1/gone").fails(DENIED, "subadmin is not a user");
    remade.control("start", "").fails(INTEGRITY, "which had another tag");
    kept.control("show", "").fails(INTEGRITY, "is older than one that you have seen");
    assert_eq!(users(owner), [OWNER, kept.user]);
    assert_eq!(users(kept), [OWNER, kept.user]);

    owner.control("start", "").succeeds();
    owner.sh("echo before > /vaults/home/notes; echo mine > ~/.settings; sync /vaults/home/notes; sync");
    trial.control("recovery").arg(OWNER).start().finish_within(Duration::from_mins(10)).succeeds();
    let started = owner.control("start", "");
    assert!(started.stderr.contains("subadmin is no longer a user"), "{}", started.stderr);
    started.succeeds();
    assert_eq!(owner.sh("cat /vaults/home/notes ~/.settings"), "before\nmine");
    assert_eq!(users(owner), [OWNER]);
}

/// A wheel is a zip file, so the host needs no more than Python to make one.
fn fill_mirror(trial: &Trial) {
    let script = r#"import zipfile
with zipfile.ZipFile("mirror/python/greeting-1-py3-none-any.whl", "w") as wheel:
    wheel.writestr("greeting.py", "print('hello')")
    wheel.writestr("greeting-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: greeting\nVersion: 1\n")
    wheel.writestr("greeting-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
    wheel.writestr("greeting-1.dist-info/RECORD", "")"#;
    std::process::Command::new("python3").current_dir(trial.root()).args(["-c", script]).outcome().succeeds();
}

#[test]
fn an_idle_vm_stops_and_what_was_installed_from_the_mirror_is_still_there() {
    let trial = trial_with_vms!("python3");
    fill_mirror(&trial);
    let guest = Guest::started(&trial, "quiet", &[]);
    guest
        .script("pip install --user --no-compile greeting")
        .start()
        .finish_within(Duration::from_mins(10))
        .succeeds();

    let restart_host = |idle_after| {
        trial.process("strongroom-vmd").end_with(Signal::TERM);
        trial.configure("vmhost/config.toml", "idle_after", idle_after);
        trial.up();
    };
    restart_host("\"0s\"");
    assert_eq!(guest.await_stop(), "its host was shut down");
    guest.control("start", "").succeeds();
    assert_eq!(guest.sh("python3 -c 'import greeting'"), "hello");

    restart_host("\"10s\"");
    guest.await_stop();
    // On a loaded machine it may be idle before its drives have come.
    let _ = guest.control("start", "");
    assert_eq!(guest.await_stop(), "it was idle");
}
