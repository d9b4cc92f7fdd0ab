//! A vault's folder takes no files while no vault is on it.

use strongroom_system_tests::{FAILED, Seat, Trial, can_be_root, trial};

const USER: &str = "daemon";

#[track_caller]
fn assert_refuses_a_job(seat: &Seat) {
    seat.shell("touch vault/plaintext").fails(FAILED, "Permission denied");
}

fn seat(trial: &Trial) -> Option<Seat<'_>> {
    let seat = can_be_root().then(|| Seat::new(trial, "researcher2", USER))?;
    seat.shell("mkdir -m 750 vault").succeeds();
    Some(seat)
}

#[test]
fn however_a_mount_ends_or_fails_a_job_cannot_save_into_its_folder() {
    let trial = trial!("setpriv");
    let Some(seat) = seat(&trial) else { return };
    let mount = "strongroom mount home vault --pid-file pid";
    let wait = "while [ -e pid ]; do sleep 0.1; done";
    for script in [
        format!("{mount}; strongroom unmount vault"),
        format!("{mount}; strongroom unmount vault; ! strongroom unmount vault; strongroom unmount --all"),
        format!("{mount}; strongroom unmount --all"),
        format!("{mount}; kill $(cat pid); {wait}"),
        format!("{mount}; fusermount3 -u vault; {wait}"),
        format!("{mount}; kill -KILL $(cat pid); strongroom unmount vault"),
        format!("{mount}; strongroom lock; strongroom unmount vault"),
        format!("{mount}; strongroom lock; strongroom unmount --all"),
        "! strongroom mount nowhere vault".to_owned(),
        "echo wrong >guess; ! strongroom mount home vault --passphrase-file guess".to_owned(),
        "! STRONGROOM_HOME=$PWD/unregistered strongroom mount home vault".to_owned(),
    ] {
        seat.shell(&script).succeeds();
        assert_refuses_a_job(&seat);
        let freed =
            seat.shell("strongroom unmount --free vault >&2; touch vault/x; rm vault/x; stat -c %a vault");
        assert_eq!(freed.succeeds(), "750\n", "{script}");
    }
}

#[test]
fn a_script_can_still_remove_the_folder_or_mount_on_it_again_even_as_another_account() {
    let trial = trial!("setpriv");
    let (Some(seat), other) = (seat(&trial), trial.path("home/subadmin")) else { return };
    let _other = Seat::new(&trial, "subadmin", USER);
    let as_other = format!("STRONGROOM_HOME={0} STRONGROOM_PASSPHRASE_FILE={0}/passphrase", other.display());
    let round = "strongroom mount home vault; echo x >>vault/log; strongroom unmount vault";
    seat.shell(&format!("{round}; {round}; (export {as_other}; {round})")).succeeds();
    assert_refuses_a_job(&seat);
    seat.shell(&format!("rmdir vault; mkdir vault; touch vault/x; rm vault/x; {round}; rm -rf vault"))
        .succeeds();

    // The same holds for root, who is told that the folder's mode does not stop them.
    let unmounted = trial.unmount("");
    assert_eq!(unmounted.stderr.contains("unmount --lock"), rustix::process::geteuid().is_root());
    unmounted.succeeds();
    std::fs::remove_dir(trial.vault()).unwrap();
}
