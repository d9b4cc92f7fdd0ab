//! Three Unix users work in one group at random, while their mounts are killed and one of them is removed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use strongroom_system_tests::{Run, Seat, Seeded, as_root, can_be_root, paths_under, trial, wait_until};

use super::{Lab, OWNER, READER, WRITER};

/// Accounts that every Debian has, since `fusermount3` wants a name.
const USERS: [(&str, &str); 3] = [(OWNER, "daemon"), (WRITER, "bin"), (READER, "sys")];

fn mount(seat: &Seat) {
    let mut mount = seat.command("strongroom");
    mount.args(["mount", "crew", "--allow-other"]).arg(seat.folder());
    mount.arg("--pid-file").arg(seat.home().join("pid")).outcome().succeeds();
}

fn kill_mount(seat: &Seat) {
    let pid = as_root("cat").arg(seat.home().join("pid")).outcome().stdout;
    let _ = as_root("sh").args(["-c", "kill -KILL $0", pid.trim()]).outcome();
}

/// What `fsync` has acknowledged. A file whose last change was not acknowledged is left out.
#[derive(Default)]
struct Acknowledged {
    files: BTreeMap<String, Option<Vec<u8>>>,
    lines: Vec<String>,
}

impl Acknowledged {
    /// A step may fail only if its mount has gone.
    fn step(&mut self, top: &Path, account: &str, random: &mut Seeded) -> Option<()> {
        // Opened first, so that it is this mount that answers for the change and not its successor.
        let mount = File::open(top.join("anchor")).ok()?;
        let outcome = self.change(&mount, top, account, random);
        let is_served = || {
            File::options()
                .write(true)
                .open(format!("/proc/self/fd/{}", mount.as_raw_fd()))
                .and_then(|file| file.write_all_at(b"a", 0).and_then(|()| file.sync_all()))
                .is_ok()
        };
        outcome.map_err(|error| assert!(!is_served(), "{account}: {error}")).ok()
    }

    fn change(&mut self, mount: &File, top: &Path, account: &str, random: &mut Seeded) -> io::Result<()> {
        let [name, other] =
            [(); 2].map(|()| format!("folder-{}/{account}-{}", random.below(3), random.below(6)));
        for (name, bytes) in
            [&name, &other].into_iter().filter_map(|name| Some((name, self.files.get(name)?.as_ref()?)))
        {
            assert!(fs::read(top.join(name))? == *bytes, "{name} has changed");
        }
        match (random.below(9), self.files.get(&name).cloned().flatten()) {
            (0..3, _) => {
                let line = format!("{account} {}", random.below(1 << 30));
                File::options()
                    .append(true)
                    .create(true)
                    .open(top.join("log"))?
                    .write_all(format!("{line}\n").as_bytes())?;
                mount.sync_all()?;
                self.lines.push(line);
            }
            (3..5, Some(bytes)) if name != other => {
                self.files.retain(|known, _| *known != name && *known != other);
                fs::rename(top.join(&name), top.join(&other)).and_then(|()| mount.sync_all())?;
                self.files.extend([(name, None), (other, Some(bytes))]);
            }
            (5, Some(_)) => {
                self.files.remove(&name);
                fs::remove_file(top.join(&name)).and_then(|()| mount.sync_all())?;
                self.files.insert(name, None);
            }
            _ => {
                let length = 1 << random.below(22);
                let (bytes, path) = (random.bytes(length), top.join(&name));
                self.files.remove(&name);
                fs::create_dir_all(path.parent().unwrap())
                    .and_then(|()| fs::write(&path, &bytes))
                    .and_then(|()| mount.sync_all())?;
                self.files.insert(name, Some(bytes));
            }
        }
        Ok(())
    }
}

fn tree(top: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    paths_under(top, &[])
        .into_iter()
        .map(|path| (path.strip_prefix(top).unwrap().to_owned(), fs::read(&path).ok()))
        .collect()
}

#[test]
fn three_users_end_with_one_tree_that_has_every_acknowledged_write() {
    let crew = Lab::of(trial!("setpriv"));
    if !can_be_root() {
        return;
    }
    crew.group(OWNER, "add crew subadmin --write").succeeds();
    crew.unmount("").succeeds();
    let seats = USERS.map(|(account, user)| Seat::new(&crew, account, user));
    seats.iter().for_each(mount);
    as_root("chmod").arg("777").arg(seats[0].folder()).outcome().succeeds();
    fs::write(seats[0].folder().join("anchor"), "").unwrap();

    let (stop, done) = (AtomicBool::new(false), [(); 3].map(|()| AtomicUsize::new(0)));
    let work = |seat: usize| {
        let ((account, _), top, mut acknowledged) =
            (USERS[seat], seats[seat].folder(), Acknowledged::default());
        let mut random = Seeded::new(account);
        while !stop.load(Ordering::SeqCst) {
            match acknowledged.step(&top, account, &mut random) {
                Some(()) => drop(done[seat].fetch_add(1, Ordering::SeqCst)),
                None => thread::sleep(std::time::Duration::from_millis(50)),
            }
        }
        acknowledged
    };
    let let_work = |working: &[usize]| {
        let before = done.each_ref().map(|count| count.load(Ordering::SeqCst));
        wait_until("everyone to get on", || {
            working.iter().all(|&seat| done[seat].load(Ordering::SeqCst) > before[seat] + 30)
        });
    };
    let acknowledged = thread::scope(|scope| {
        let workers = [0, 1, 2].map(|seat| scope.spawn(move || work(seat)));
        let script = scope.spawn(|| {
            for round in 0..6 {
                let working: &[usize] = if round <= 3 { &[0, 1, 2] } else { &[0, 2] };
                let_work(working);
                if round == 3 {
                    seats[0]
                        .command("strongroom")
                        .args("group remove crew researcher2".split(' '))
                        .outcome()
                        .succeeds();
                } else {
                    let victim = &seats[working[round % working.len()]];
                    kill_mount(victim);
                    mount(victim);
                }
            }
            let_work(&[0, 2]);
        });
        let ended = script.join();
        stop.store(true, Ordering::SeqCst);
        ended.unwrap();
        workers.map(|worker| worker.join().unwrap())
    });

    seats[0].command("strongroom").args("group add crew researcher2".split(' ')).outcome().succeeds();
    wait_until("the removed member's mount to end", || {
        as_root("test").arg("-e").arg(seats[1].home().join("pid")).outcome().code != Some(0)
    });
    mount(&seats[1]);
    let found = strongroom_system_tests::wait_for("the trees to be the same", || {
        let now = tree(&seats[0].folder());
        seats.iter().all(|seat| tree(&seat.folder()) == now).then_some(now)
    });
    let log = String::from_utf8(found[Path::new("log")].clone().unwrap()).unwrap();
    for Acknowledged { files, lines } in acknowledged {
        assert!(files.len() > 5 && lines.len() > 10);
        files.iter().for_each(|(name, bytes)| {
            assert!(found.get(Path::new(name)).cloned().flatten() == *bytes, "{name}")
        });
        lines
            .iter()
            .for_each(|line| assert_eq!(log.lines().filter(|found| found == line).count(), 1, "{line}"));
    }
    seats[2].command("strongroom").args("vault check crew".split(' ')).outcome().succeeds();
    assert!(
        crew.records("--action mount.integrity").is_empty()
            && crew.records("--action file.integrity").is_empty()
    );
    crew.verify().succeeds();
}
