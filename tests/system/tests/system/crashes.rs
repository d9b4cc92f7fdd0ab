//! `kill -9` of each program, at random moments under load.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;
use std::{io, thread};

use strongroom_system_tests::{
    AUDITD, MOUNT, Run, SERVER, Seeded, Signal, StopOnDrop, Trial, trial, wait_until,
};

/// Seven kills. With the mount gone too, nothing can send a daemon again what it has lost.
const VICTIMS: [&[&str]; 5] = [&[MOUNT], &[SERVER], &[AUDITD], &[SERVER, MOUNT], &[AUDITD, MOUNT]];
const CYCLES: usize = 15;
const FILES: usize = 8;
/// The kernel may split a write that is not of whole pages, and each part is then an operation.
const PAGE: usize = 4096;

type Files = BTreeMap<String, Vec<u8>>;

/// What a crash must leave either done or not done.
enum Step {
    Create(String),
    Write(String, usize, Vec<u8>),
    Truncate(String, usize),
    Rename(String, String),
    Remove(String),
}

impl Step {
    fn choose(random: &mut Seeded, files: &Files) -> Self {
        let [name, other] = [(); 2].map(|()| random.below(FILES).to_string());
        match random.below(20) {
            _ if !files.contains_key(&name) => Self::Create(name),
            0 => Self::Remove(name),
            1 => Self::Rename(name, other),
            2 => Self::Truncate(name, random.below(100 * PAGE)),
            _ => {
                let length = (1 + random.below(24)) * PAGE;
                Self::Write(name, random.below(100) * PAGE, random.bytes(length))
            }
        }
    }

    fn run(&self, vault: &Path) -> io::Result<()> {
        let open = |name| File::options().write(true).open(vault.join(name));
        match self {
            Self::Create(name) => File::create_new(vault.join(name)).map(drop),
            Self::Write(name, at, bytes) => open(name)?.write_all_at(bytes, *at as u64),
            Self::Truncate(name, length) => open(name)?.set_len(*length as u64),
            Self::Rename(from, to) => fs::rename(vault.join(from), vault.join(to)),
            Self::Remove(name) => fs::remove_file(vault.join(name)),
        }
    }

    fn apply(&self, files: &mut Files) {
        match self {
            Self::Create(name) => drop(files.insert(name.clone(), Vec::new())),
            Self::Write(name, at, bytes) => {
                let (file, end) = (files.get_mut(name).unwrap(), at + bytes.len());
                file.resize(end.max(file.len()), 0);
                file[*at..end].copy_from_slice(bytes);
            }
            Self::Truncate(name, length) => files.get_mut(name).unwrap().resize(*length, 0),
            Self::Rename(from, to) => {
                let file = files.remove(from).unwrap();
                files.insert(to.clone(), file);
            }
            Self::Remove(name) => drop(files.remove(name)),
        }
    }
}

/// Random changes, with what is needed to tell the states that a crash may leave.
struct Load {
    random: Seeded,
    acknowledged: Files,
    /// Begun since the last `fsync` that succeeded.
    unacknowledged: Vec<Step>,
    latest: Files,
}

impl Load {
    fn new(seed: &str, files: Files) -> Self {
        Self {
            random: Seeded::new(seed),
            acknowledged: files.clone(),
            unacknowledged: Vec::new(),
            latest: files,
        }
    }

    fn run(&mut self, vault: &Path, syncs: &AtomicUsize, stop: &AtomicBool) -> io::Result<()> {
        while !stop.load(Ordering::Relaxed) {
            if self.random.below(5) == 0 {
                File::open(vault)?.sync_all()?;
                self.unacknowledged.drain(..).for_each(|step| step.apply(&mut self.acknowledged));
                syncs.fetch_add(1, Ordering::Relaxed);
            }
            let step = Step::choose(&mut self.random, &self.latest);
            let outcome = step.run(vault);
            step.apply(&mut self.latest);
            self.unacknowledged.push(step);
            outcome?;
        }
        Ok(())
    }

    fn passed_through(&self, found: &Files) -> bool {
        let mut state = self.acknowledged.clone();
        state == *found
            || self.unacknowledged.iter().any(|step| {
                step.apply(&mut state);
                state == *found
            })
    }
}

fn files_in(folder: &Path) -> Files {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())).collect()
}

/// What the store has, through a second mount that has nothing cached.
fn stored_files(trial: &Trial) -> Files {
    let view = trial.scratch("view");
    trial.mount("researcher1", "home --read-only", &view).succeeds();
    let files = files_in(&view);
    trial.command("researcher1", "strongroom unmount --force").arg(&view).outcome().succeeds();
    files
}

/// Returns how the load ended. A mount that is spared has its daemons back by then.
fn kill_under(load: &mut Load, trial: &Trial, victims: &[&str], delay: Duration) -> io::Result<()> {
    let (syncs, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        let stopper = StopOnDrop(&stop);
        let worker = scope.spawn(|| load.run(&trial.vault(), &syncs, &stop));
        let await_sync = || {
            let before = syncs.load(Ordering::Relaxed);
            wait_until("an fsync", || syncs.load(Ordering::Relaxed) > before || worker.is_finished());
        };
        await_sync();
        thread::sleep(delay);
        assert!(!worker.is_finished(), "the load failed before the kill: {:?}", worker.join());
        let processes: Vec<_> = victims.iter().map(|name| trial.process(name)).collect();
        assert!(processes.iter().all(|process| process.is_alive()));
        processes.iter().for_each(|process| process.signal(Signal::KILL));
        wait_until("the killed to end", || !processes.iter().any(|process| process.is_alive()));
        if !victims.contains(&MOUNT) {
            trial.up();
            await_sync();
        }
        drop(stopper);
        worker.join().unwrap()
    })
}

#[test]
fn after_each_of_105_kills_the_vault_is_as_it_once_was_with_all_that_was_acknowledged() {
    let trial = trial!();
    let (mut moments, mut files) = (Seeded::new("moments"), Files::new());
    for (round, victims) in VICTIMS.repeat(CYCLES).into_iter().enumerate() {
        let mut load = Load::new(&format!("load {round}"), files);
        let delay = Duration::from_micros(moments.below(150_000) as u64);
        let ended = kill_under(&mut load, &trial, victims, delay);
        let found = if victims.contains(&MOUNT) {
            trial.up();
            files = files_in(&trial.vault());
            files.clone()
        } else {
            assert!(ended.is_ok(), "round {round}: the mount did not ride out {victims:?}: {ended:?}");
            files = load.latest.clone();
            let found = stored_files(&trial);
            // The next round starts from what is acknowledged.
            File::open(trial.vault()).unwrap().sync_all().unwrap();
            found
        };
        assert!(load.passed_through(&found), "round {round}: killing {victims:?} left an impossible state");
    }
    trial.restart();
    assert!(files_in(&trial.vault()) == files);
    trial.check_vault().succeeds();
    trial.verify().succeeds();
    let alarms =
        [trial.records("--action mount.integrity"), trial.records("--action file.integrity")].concat();
    assert!(alarms.is_empty(), "a crash was taken for tampering: {alarms:?}");
}
