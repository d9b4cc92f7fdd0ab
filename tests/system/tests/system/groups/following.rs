//! How soon one mount sees what another has done.

use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::process::Command;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;
use strongroom_system_tests::{
    Run, SERVER, Seeded, Signal, assert_errno, assert_holds, save, trial, wait_until,
};

use super::{Lab, OWNER, READER, WRITER};

#[test]
fn the_next_opening_elsewhere_finds_a_file_as_it_was_closed_replaced_moved_or_removed() {
    let crew = Lab::of(trial!("sqlite3"));
    let folders = [OWNER, WRITER, READER].map(|account| crew.open(account));
    let mut random = Seeded::new("closed");
    for round in 0..12 {
        let at = |name| folders[round % 2].join(name);
        let everyone_reads =
            |bytes: &[u8]| folders.iter().for_each(|folder| assert_holds(&folder.join("data"), bytes));
        let [made, overwritten, replaced, renewed] = [10, 2 << 20, 500, 7].map(|length| random.bytes(length));
        fs::write(at("data"), &made).map(|()| everyone_reads(&made)).unwrap();
        fs::write(at("data"), &overwritten).map(|()| everyone_reads(&overwritten)).unwrap();
        fs::write(at("next"), &replaced).and_then(|()| fs::rename(at("next"), at("data"))).unwrap();
        everyone_reads(&replaced);
        fs::rename(at("data"), at("data.old")).and_then(|()| fs::write(at("data"), &renewed)).unwrap();
        everyone_reads(&renewed);
        fs::remove_file(at("data")).unwrap();
        folders.iter().for_each(|folder| assert_errno(File::open(folder.join("data")), Errno::NOENT));
    }

    // A pause lets each mount look for lost names, as it does between a person's commands.
    for round in 0..4 {
        let (out, text) = (folders[0].join("out"), format!("round {round}"));
        fs::create_dir(&out).and_then(|()| fs::write(out.join("log"), "old")).unwrap();
        assert_holds(&folders[1].join("out/log"), b"old");
        std::thread::sleep(std::time::Duration::from_millis(150));
        fs::rename(out.join("log"), out.join("log.old"))
            .and_then(|()| fs::write(out.join("log"), &text))
            .unwrap();
        assert_holds(&folders[1].join("out/log"), text.as_bytes());
        fs::remove_dir_all(&out)
            .and_then(|()| fs::create_dir(&out))
            .and_then(|()| fs::write(out.join("new"), &text))
            .unwrap();
        assert_holds(&folders[1].join("out/new"), text.as_bytes());
        fs::remove_dir_all(&out).unwrap();
    }

    let run = |side: usize, sql| {
        Command::new("sqlite3").arg(folders[side].join("t.db")).arg(sql).outcome().succeeds()
    };
    run(0, "CREATE TABLE t (n)");
    (0..20).for_each(|round| drop(run(round % 2, "INSERT INTO t VALUES (1)")));
    assert_eq!(run(2, "SELECT sum(n) FROM t; PRAGMA integrity_check"), "20\nok\n");

    // What a mount has in memory stays readable through an outage.
    save(&folders[0].join("kept"), b"known").unwrap();
    assert_holds(&folders[2].join("kept"), b"known");
    crew.process(SERVER).end_with(Signal::KILL);
    assert_holds(&folders[2].join("kept"), b"known");
    crew.start_daemons();
}

#[test]
fn a_watcher_hears_that_another_mount_has_removed_or_replaced_its_file() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, READER].map(|account| crew.open(account));
    let names = ["removed", "replaced", "folder", "untouched"];
    ["removed", "replaced", "untouched", "next"].iter().for_each(|name| save(&one.join(name), b"").unwrap());
    fs::create_dir(one.join("folder")).unwrap();
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    let watches =
        names.map(|name| inotify::add_watch(&watcher, other.join(name), WatchFlags::DELETE_SELF).unwrap());

    fs::remove_file(one.join("removed")).and_then(|()| fs::remove_dir(one.join("folder"))).unwrap();
    fs::rename(one.join("next"), one.join("replaced")).unwrap();
    let (mut buffer, mut heard) = ([MaybeUninit::uninit(); 512], Vec::new());
    let mut events = inotify::Reader::new(&watcher, &mut buffer);
    wait_until("three events", || {
        while let Ok(event) = events.next() {
            heard.extend(event.events().contains(ReadFlags::DELETE_SELF).then_some(event.wd()));
        }
        heard.len() >= 3
    });
    heard.sort_unstable();
    assert_eq!(heard, watches[..3]);
}
