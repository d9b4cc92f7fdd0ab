//! A home folder on a file server. A mounted vault stands in for one: it keeps root out, and all see its locks.

use std::fs;
use std::os::unix::fs::symlink;

use strongroom_system_tests::{FAILED, Run, Seat, can_be_root, is_mounted, save, trial, wait_until};

#[test]
fn where_root_is_kept_out_open_mounts_on_this_host_and_mount_says_why_it_cannot() {
    let trial = trial!("setpriv");
    if !can_be_root() {
        return;
    }
    let seat = Seat::new(&trial, "researcher2", "daemon");
    seat.shell("mkdir -m 700 nfs run; strongroom vault create nfs; strongroom mount nfs nfs; chmod 700 nfs")
        .succeeds();
    seat.shell("mkdir nfs/vault; strongroom mount home nfs/vault").fails(FAILED, "which may keep root out");

    let open = "HOME=$PWD/nfs XDG_RUNTIME_DIR=$PWD/run strongroom open --no-browse";
    seat.shell(&format!("{open}; {open}; echo kept >nfs/Vaults/home/notes")).succeeds();
    assert!(is_mounted(&seat.folder().join("run/strongroom/home")));
    seat.shell("strongroom unmount nfs/Vaults/home; touch nfs/Vaults/home/plaintext")
        .fails(FAILED, "Permission denied");
    // The runtime folder is emptied at each logout.
    let again = seat.shell(&format!("rm -rf run/strongroom; {open} >&2; cat nfs/Vaults/home/notes"));
    assert_eq!(again.succeeds(), "kept\n");

    // Another host may be using the link, or a folder in its place, so neither is ever removed.
    let no_runtime = "env -u XDG_RUNTIME_DIR HOME=$PWD/nfs strongroom open --no-browse";
    seat.shell(&format!("strongroom unmount nfs/Vaults/home; rm -rf run; {no_runtime}"))
        .fails(FAILED, "a runtime folder that this host lacks");
    seat.shell(&format!(
        "mkdir -m 700 run; {no_runtime}; test -L nfs/Vaults/home; test -e nfs/Vaults/home/notes"
    ))
    .succeeds();
    seat.shell("strongroom unmount nfs/Vaults/home; rm nfs/Vaults/home; mkdir nfs/Vaults/home").succeeds();
    assert!(
        seat.shell(&format!("{open}; test ! -L nfs/Vaults/home")).succeeds().contains("run/strongroom/home")
    );
}

#[test]
fn two_hosts_with_one_strongroom_folder_both_mount_and_one_host_still_mounts_only_once() {
    let trial = trial!("unshare", "hostname");
    if !rustix::process::geteuid().is_root() {
        return strongroom_system_tests::skip("it needs root, to give a mount another host name");
    }
    let shared = trial.vault().join("vaults");
    fs::create_dir(&shared).and_then(|()| symlink(&shared, trial.path("home/researcher2/vaults"))).unwrap();
    let [here, there, again] = ["here", "there", "again"].map(|name| trial.scratch(name));
    trial.mount("researcher2", "home", &here).succeeds();
    trial.mount("researcher2", "home", &again).fails(FAILED, "is mounted already");

    let mut elsewhere = trial.command("researcher2", "unshare --uts sh -ec");
    elsewhere.arg("hostname login2; strongroom mount home $0").arg(&there).outcome().succeeds();
    save(&there.join("notes"), b"from there").unwrap();
    wait_until("the other host's file", || {
        fs::read(here.join("notes")).is_ok_and(|found| found == b"from there")
    });
}
