//! `strongroom mount` and `strongroom unmount`.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use strongroom_system_tests::{
    FAILED, MOUNT, Run, SERVER, Seeded, Signal, Trial, UNAVAILABLE, is_mounted, save, trial, wait_until,
};

/// Writes without `fsync`, so that only `end` can have saved it.
fn assert_saves_first(trial: &Trial, end: impl FnOnce()) {
    let path = trial.vault().join("unsaved");
    fs::write(&path, "last words").unwrap();
    end();
    assert!(!is_mounted(&trial.vault()) && !path.exists());
    trial.up();
    assert_eq!(fs::read(path).unwrap(), b"last words");
}

#[test]
fn mount_returns_only_when_the_folder_is_ready() {
    let trial = trial!();
    let folder = trial.scratch("second");
    for round in 0..3 {
        trial.mount("researcher2", "home", &folder).succeeds();
        assert!(is_mounted(&folder));
        assert_eq!(fs::read_dir(&folder).unwrap().count(), round);
        fs::write(folder.join(round.to_string()), "").unwrap();
        trial.command("researcher2", "strongroom unmount").arg(&folder).outcome().succeeds();
    }
    assert_eq!(fs::read_dir(trial.vault()).unwrap().count(), 0, "the two researchers share a vault");
}

#[test]
fn unmount_saves_first() {
    let trial = trial!();
    assert_saves_first(&trial, || drop(trial.unmount("").succeeds()));
}

#[test]
fn sigterm_saves_first() {
    let trial = trial!();
    assert_saves_first(&trial, || trial.process(MOUNT).end_with(Signal::TERM));
}

#[test]
fn ctrl_c_in_the_foreground_saves_first() {
    let trial = trial!();
    trial.unmount("").succeeds();
    let mount = trial.command("researcher1", "strongroom mount --foreground home").arg(trial.vault()).start();
    wait_until("the mount", || is_mounted(&trial.vault()));
    assert_saves_first(&trial, || {
        mount.process.signal(Signal::INT);
        mount.finish().succeeds();
    });
}

#[test]
fn a_busy_mount_stays_unless_it_is_forced_and_then_it_saves() {
    let trial = trial!();
    let path = trial.vault().join("open");
    let mut file = File::create(&path).unwrap();
    trial.unmount("").fails(FAILED, "is in use");
    file.write_all(b"still working").unwrap();
    trial.unmount("--force").succeeds();
    assert!(!is_mounted(&trial.vault()));
    trial.up();
    assert_eq!(fs::read(path).unwrap(), b"still working");
}

#[test]
fn a_folder_that_is_not_free_is_refused() {
    let trial = trial!();
    let folder = trial.scratch("full");
    fs::write(folder.join("mine"), "").unwrap();
    trial.mount("researcher2", "home", &folder).fails(FAILED, "is not empty");
    trial.mount("researcher2", "home", &folder.join("absent")).fails(FAILED, "No such file");
    trial.mount("researcher2", "home", &trial.vault()).fails(FAILED, "a vault is mounted on");
    assert!(!is_mounted(&folder));
}

#[test]
fn a_second_writing_mount_from_one_strongroom_folder_is_refused_and_the_first_goes_on() {
    let trial = trial!();
    let folder = trial.scratch("second");
    trial.mount("researcher1", "home", &folder).fails(FAILED, "is mounted already");
    assert!(!is_mounted(&folder));
    File::create(trial.vault().join("after")).unwrap().sync_all().unwrap();
}

#[test]
fn what_does_not_exist_is_named() {
    let trial = trial!();
    trial
        .mount("researcher1", "nowhere", &trial.scratch("empty"))
        .fails(FAILED, "there is no vault researcher1/nowhere");
    trial.run("researcher1", "strongroom unmount ../empty").fails(FAILED, "no vault is mounted on");
}

#[test]
fn a_read_only_mount_works_beside_the_writer_and_refuses_changes() {
    let trial = trial!();
    let (written, folder) = (trial.vault().join("result"), trial.scratch("view"));
    fs::write(&written, "42").and_then(|()| File::open(&written)?.sync_all()).unwrap();
    trial.mount("researcher1", "home --read-only", &folder).succeeds();
    let seen = folder.join("result");
    for change in [fs::write(&seen, "43"), fs::remove_file(&seen), fs::create_dir(folder.join("new"))] {
        assert_eq!(change.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    assert_eq!(fs::read(seen).unwrap(), b"42");
}

#[test]
fn with_the_main_service_down_commands_exit_with_5() {
    let trial = trial!();
    trial.unmount("").succeeds();
    trial.process(SERVER).end_with(Signal::TERM);
    let cause = "the main service does not answer";
    trial.mount("researcher1", "home", &trial.vault()).fails(UNAVAILABLE, cause);
    trial.run("researcher1", "strongroom login").fails(UNAVAILABLE, cause);
    trial.run("superadmin", "strongroom-admin user list").fails(UNAVAILABLE, cause);
    assert!(!is_mounted(&trial.vault()));
}

#[test]
fn the_least_memory_budget_is_enough_and_a_smaller_or_doubtful_one_is_refused_by_name() {
    let trial = trial!();
    trial.unmount("").succeeds();
    let (config, content) =
        (trial.read("home/researcher1/config.toml"), Seeded::new("budget").bytes(160 << 20));
    let mount_with = |memory: &str| {
        let changed = config.replace("# memory = \"512MiB\"", &format!("memory = \"{memory}\""));
        fs::write(trial.path("home/researcher1/config.toml"), changed).unwrap();
        trial.mount(
            "researcher1",
            &format!("home --pid-file {}", trial.path("run/lean.pid").display()),
            &trial.vault(),
        )
    };
    mount_with("64MiB").fails(FAILED, "at least 128.0 MiB");
    mount_with("512").fails(FAILED, "cannot use memory in");
    mount_with("128MiB").succeeds();
    save(&trial.vault().join("data"), &content).unwrap();
    trial.unmount("").succeeds();
    mount_with("128 mib").succeeds();

    // A page of each chunk, which is what fills the cache.
    let (file, mut page) = (fs::File::open(trial.vault().join("data")).unwrap(), [0; 4096]);
    for at in (0..content.len() >> 16).rev().map(|chunk| chunk << 16) {
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut page, at as u64).unwrap();
        assert!(page == content[at..][..4096]);
    }
    let status = String::from_utf8(trial.process("lean").proc_file("status")).unwrap();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    assert!(peak.is_some_and(|kib: u64| kib < 128 << 10), "{peak:?} KiB");
}
