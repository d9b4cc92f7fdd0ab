//! Each part of a running VM is killed in turn.

use std::path::PathBuf;

use strongroom_system_tests::{
    FAILED, Run, SERVER, Signal, Trial, UNAVAILABLE, files_holding, trial_with_vms, wait_until,
};

use super::{Guest, OWNER, hosts_processes};

const MARK: &str = "plaintext-of-a-participant";

fn running_vms(trial: &Trial) -> String {
    trial
        .run(OWNER, "strongroom vm quota --where team=lab --columns vms_used --json")
        .succeeds()
        .trim()
        .to_owned()
}

#[test]
fn whatever_is_killed_what_was_synced_stays_and_the_quota_comes_back() {
    let trial = trial_with_vms!();
    trial.run(OWNER, "strongroom vault create data").succeeds();
    let guest = Guest::create(&trial, "frail", &["data"]);
    let kills: [(&str, &str, &dyn Fn()); 3] = [
        ("guest", "the guest powered off or crashed", &|| {
            drop(guest.as_root("echo c > /proc/sysrq-trigger || kill -9 -1"))
        }),
        ("qemu", "QEMU ended", &|| hosts_processes(&trial, "qemu-system")[0].signal(Signal::KILL)),
        ("host", "its host was restarted", &|| {
            let below = hosts_processes(&trial, "");
            trial.process("strongroom-vmd").end_with(Signal::KILL);
            wait_until("all of the host's processes to end", || {
                below.iter().all(|process| !process.is_alive())
            });
            trial.up();
        }),
    ];
    for (part, cause, kill) in kills {
        guest.control("start", "").succeeds();
        assert_eq!(running_vms(&trial), r#"{"vms_used":1}"#);
        guest.sh(&format!("cd /vaults/data; echo {MARK} > {part}; sync {part}; echo {MARK} | tee unsynced ~/{MARK} /tmp/{MARK}"));
        kill();
        let said = guest.await_stop();
        assert!(said.starts_with(cause), "{part}: {said}");
        assert_eq!(running_vms(&trial), r#"{"vms_used":0}"#);
        assert_eq!(hosts_processes(&trial, "").len(), 1, "{part}");
        let (folder, images) = (trial.path("vmhost"), trial.path("vmhost/images"));
        assert_eq!(files_holding(MARK, &folder, std::slice::from_ref(&images)), Vec::<PathBuf>::new());
        assert_eq!(files_holding("AGE-SECRET-KEY", &folder, &[images]), [folder.join("host.key")]);
    }

    guest.control("start", "").succeeds();
    assert_eq!(guest.sh("cd /vaults/data; cat guest qemu host"), [MARK; 3].join("\n"));
    let job = guest.script("touch /tmp/waits; until [ -e /tmp/go ]; do sleep 0.2; done; cd /vaults/data; echo late > late; sync late").start();
    guest.sh("until [ -e /tmp/waits ]; do sleep 0.2; done");
    trial.process(SERVER).end_with(Signal::KILL);
    guest.control("exec", "-- true").fails(UNAVAILABLE, "does not answer");
    trial.start_daemon(SERVER);
    wait_until("the VM to be entered again", || guest.control("exec", "-- touch /tmp/go").code == Some(0));
    job.finish().succeeds();

    changes_that_cannot_be_saved_are_told_of_and_saved_by_the_next_run(&trial, guest);

    let session = guest.linger();
    trial.run("admin", "strongroom-admin host refuse host1").succeeds();
    session.finish().fails(UNAVAILABLE, "the VM has stopped");
    assert_eq!(guest.await_stop(), "an admin refused its host");
    assert!(trial.run(OWNER, "strongroom delegation list").succeeds().contains("revoked"));
    guest.control("start", "").fails(UNAVAILABLE, "no VM host is in service");
}

fn changes_that_cannot_be_saved_are_told_of_and_saved_by_the_next_run(trial: &Trial, guest: Guest) {
    let writer = guest.script("touch /tmp/writes; while echo line >> /vaults/data/log; do :; done").start();
    guest.sh("until [ -e /tmp/writes ] && [ -s /vaults/data/log ]; do sleep 0.2; done");
    trial.run("admin", "strongroom-admin user revoke researcher1 vault.write").succeeds();
    assert_ne!(writer.finish().code, None);
    guest.control("stop", "").fails(FAILED, "its host host1 keeps them encrypted");
    assert!(trial.run(OWNER, "strongroom vm list").stderr.contains("could not be saved"));

    trial.run("admin", "strongroom-admin user grant researcher1 vault.write").succeeds();
    guest.control("start", "").succeeds();
    assert_eq!(guest.sh("sort -u /vaults/data/log"), "line");
    guest.control("stop", "").succeeds();
    guest.control("start", "").succeeds();
}
