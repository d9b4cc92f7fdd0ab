//! Several mounts that write at the same time.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::thread;

use rustix::fs::{AtFlags, CWD, RenameFlags, renameat_with, statat};
use rustix::io::Errno;
use strongroom_system_tests::{
    SERVER, Seeded, Signal, assert_errno, assert_holds, assert_same_tree, conflict_copy, copy_over,
    is_mounted, save, trial, wait_for, wait_until,
};

use super::{Lab, OWNER, READER, WRITER, await_contents, names_in};

#[test]
fn a_closed_file_is_seen_whole_elsewhere_and_so_is_each_change_to_it() {
    let crew = Lab::of(trial!());
    let [one, other, reader] = [OWNER, WRITER, READER].map(|account| crew.open(account));
    let mut random = Seeded::new("versions");
    let mut before = None;
    for length in [10, 3 << 20, 100_000, 5 << 20, 7] {
        let bytes = random.bytes(length);
        fs::write(one.join("next"), &bytes)
            .and_then(|()| fs::rename(one.join("next"), one.join("data")))
            .unwrap();
        for folder in [&other, &reader] {
            wait_until("the new version", || {
                let found = fs::read(folder.join("data")).ok();
                assert!(found.is_none() || found == before || found.as_ref() == Some(&bytes), "a mixture");
                found.as_ref() == Some(&bytes)
            });
        }
        before = Some(bytes);
    }

    // Neither its size nor its time changes, and it is open all along.
    let (held, mut bytes) = (File::open(reader.join("data")).unwrap(), [0; 7]);
    held.read_exact_at(&mut bytes, 0).unwrap();
    let file = File::options().write(true).open(other.join("data")).unwrap();
    let time = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"changed", 0).and_then(|()| file.set_modified(time)).unwrap();
    await_contents(&one.join("data"), b"changed");
    wait_until("the open file to change", || {
        held.read_exact_at(&mut bytes, 0).is_ok() && bytes == *b"changed"
    });

    assert_eq!(names_in(&reader), ["data"]);
    fs::create_dir(other.join("folder")).and_then(|()| fs::remove_file(other.join("data"))).unwrap();
    wait_until("the listing", || names_in(&reader) == ["folder"]);
    assert_errno(fs::write(reader.join("mine"), ""), Errno::ROFS);
    let saved = crew.await_record("--action vault.commit --actor researcher2 --object researcher1/crew");
    assert_eq!(saved.sender, "main-service");
    assert_eq!(crew.await_record("--action file.remove --path /data").actor.unwrap(), WRITER);
}

#[test]
fn exclusive_creation_mkdir_and_rename_each_have_one_winner_and_no_appended_line_is_lost() {
    let crew = Lab::of(trial!());
    let folders = [OWNER, WRITER].map(|account| crew.open(account));
    let race = |side: usize| {
        let (folder, mut wins) = (&folders[side], Vec::new());
        for round in 0..60 {
            let (at, own) = (|name: &str| folder.join(format!("{name}-{round}")), format!("own{side}"));
            fs::write(at(&own), &own).unwrap();
            let outcomes = [
                File::create_new(at("file")).map(drop),
                fs::create_dir(at("folder")),
                renameat_with(CWD, at(&own), CWD, at("target"), RenameFlags::NOREPLACE).map_err(Into::into),
            ];
            wins.extend(outcomes.map(|outcome| {
                outcome.map_err(|error| assert_eq!(error.kind(), ErrorKind::AlreadyExists)).is_ok()
            }));
            let mut log = File::options()
                .append(true)
                .create(true)
                .open(folder.join(format!("log-{}", round % 3)))
                .unwrap();
            log.write_all(format!("{side} {round}\n").as_bytes()).unwrap();
            // Long enough for the lease to change hands at every round.
            thread::sleep(std::time::Duration::from_millis(20));
        }
        File::open(folder).unwrap().sync_all().map(|()| wins).unwrap()
    };
    let (first, second) = thread::scope(|scope| {
        let other = scope.spawn(|| race(1));
        (race(0), other.join().unwrap())
    });
    assert!(first.iter().zip(&second).all(|(one, other)| one != other), "{first:?} {second:?}");

    let mut expected: Vec<_> =
        (0..2).flat_map(|side| (0..60).map(move |round| format!("{side} {round}"))).collect();
    expected.sort();
    for folder in &folders {
        wait_until("every line", || {
            let logs: String =
                (0..3).map(|log| fs::read_to_string(folder.join(format!("log-{log}"))).unwrap()).collect();
            let mut lines: Vec<_> = logs.lines().collect();
            lines.sort_unstable();
            lines == expected
        });
    }
}

#[test]
fn folders_that_another_mount_has_turned_inside_out_are_never_taken_for_a_loop() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    fs::create_dir_all(one.join("outer/inner")).unwrap();
    let inner = File::open(one.join("outer/inner")).unwrap();
    let look_inside = || statat(&inner, "outer", AtFlags::empty()).map(drop);
    wait_until("the folders", || other.join("outer/inner").exists());
    fs::rename(other.join("outer/inner"), other.join("inner")).unwrap();
    fs::rename(other.join("outer"), other.join("inner/outer")).unwrap();

    // This kernel still has `inner` within `outer`.
    assert_eq!(
        wait_for("the move", || look_inside().err().filter(|errno| *errno != Errno::NOENT)),
        Errno::STALE
    );
    assert_errno(fs::metadata(one.join("outer/inner/outer")), Errno::NOENT);
    assert!(fs::metadata(one.join("inner/outer")).unwrap().is_dir());
    assert_eq!(look_inside(), Ok(()));
}

#[test]
fn a_holder_that_is_frozen_or_killed_is_overtaken_and_overwrites_nothing_later() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    save(&one.join("file"), b"saved").unwrap();
    // With the service stopped, the change cannot be committed before its mount is frozen too.
    let (server, holder) = (crew.process(SERVER), crew.mount_of(OWNER));
    let file = File::options().write(true).open(one.join("file")).unwrap();
    file.write_all_at(b"saved", 0).and_then(|()| file.sync_all()).unwrap();
    server.signal(Signal::STOP);
    file.write_all_at(b"stale", 0).unwrap();
    thread::sleep(std::time::Duration::from_millis(600));
    file.write_all_at(b"STALE", 0).unwrap();
    holder.signal(Signal::STOP);
    server.signal(Signal::CONT);
    save(&other.join("file"), b"newer").unwrap();
    holder.signal(Signal::CONT);
    file.sync_all().unwrap();
    drop(file);
    await_contents(&one.join("file"), b"newer");
    let copy = conflict_copy(&other, "file");
    assert!(copy.starts_with("file.conflict-researcher1-20"), "{copy}");
    assert_holds(&other.join(copy), b"STALE");

    save(&other.join("file"), b"last").unwrap();
    crew.mount_of(WRITER).end_with(Signal::KILL);
    save(&one.join("after"), b"the kill").unwrap();
    assert_holds(&one.join("file"), b"last");
}

#[test]
fn a_frozen_holder_with_nothing_unsaved_goes_on_when_it_wakes() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    save(&one.join("first"), b"1").unwrap();
    crew.mount_of(OWNER).signal(Signal::STOP);
    save(&other.join("second"), b"2").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| save(&one.join("third"), b"3").unwrap());
        crew.mount_of(OWNER).signal(Signal::CONT);
    });
    await_contents(&other.join("third"), b"3");
    await_contents(&one.join("second"), b"2");
}

#[test]
fn one_user_writes_their_own_vault_from_two_hosts_though_the_first_has_cached_it() {
    let trial = trial!();
    let (first, second) = (trial.vault(), trial.scratch("second"));
    fs::create_dir(first.join("folder")).unwrap();
    for name in ["folder/changed", "folder/removed", "folder/renamed"] {
        fs::write(first.join(name), "old").and_then(|()| fs::read(first.join(name))).unwrap();
    }
    assert!(names_in(&first.join("folder")).len() == 3 && !first.join("folder/new").exists());
    copy_over(&trial.path("home/researcher1"), &trial.path("home/laptop"));
    trial.mount("laptop", "home", &second).succeeds();

    fs::write(second.join("folder/changed"), "new and longer").unwrap();
    fs::remove_file(second.join("folder/removed")).unwrap();
    fs::rename(second.join("folder/renamed"), second.join("folder/new")).unwrap();
    await_contents(&first.join("folder/new"), b"old");
    await_contents(&first.join("folder/changed"), b"new and longer");
    wait_until("the old names to go", || {
        ["removed", "renamed"].iter().all(|name| !first.join("folder").join(name).exists())
    });
    fs::write(first.join("answer"), "here").unwrap();
    await_contents(&second.join("answer"), b"here");
    assert_same_tree(&first, &second);
}

#[test]
fn mounts_ride_out_a_restart_and_each_others_compaction() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    let (kept, stored) = (Seeded::new("kept").bytes(1 << 20), || {
        strongroom_system_tests::paths_under(&crew.stored().join("data"), &[]).len()
    });
    fs::write(one.join("kept"), &kept)
        .and_then(|()| save(&one.join("junk"), &Seeded::new("junk").bytes(40 << 20)))
        .unwrap();
    wait_for("the junk", || fs::metadata(other.join("junk")).ok().filter(|found| found.len() == 40 << 20));
    crew.process(SERVER).end_with(Signal::KILL);
    crew.up();
    fs::remove_file(one.join("junk")).unwrap();
    wait_until("the space to be reclaimed beside a follower", || stored() < 5);
    assert_holds(&other.join("kept"), &kept);
    save(&other.join("later"), b"later").unwrap();
    await_contents(&one.join("later"), b"later");
    assert!(
        is_mounted(&one)
            && crew.records("--action mount.integrity").is_empty()
            && crew.records("--action file.integrity").is_empty()
    );
}

#[test]
fn a_file_that_one_mount_has_unlinked_and_holds_outlasts_whatever_the_others_do() {
    let crew = Lab::of(trial!());
    let path = crew.open(OWNER).join("temporary");
    let file = File::create_new(&path).unwrap();
    file.write_all_at(b"in use", 0)
        .and_then(|()| fs::remove_file(&path))
        .and_then(|()| file.sync_all())
        .unwrap();
    crew.run(WRITER, "strongroom snapshot create crew").succeeds();
    save(&crew.open(WRITER).join("other"), b"other").unwrap();
    await_contents(&path.with_file_name("other"), b"other");
    assert_holds(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file)).as_ref(), b"in use");
}
