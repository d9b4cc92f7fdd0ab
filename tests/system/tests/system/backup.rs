//! `strongroomd backup` and `strongroomd restore`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use strongroom_system_tests::{
    FAILED, INTEGRITY, Run, SERVER, Seeded, Signal, Trial, assert_holds, assert_same_tree, copy_over,
    flip_byte, mount_small_disk, paths_under, program, save, trial, wait_until,
};

use crate::damage::move_to_a_failing_disk;

/// More than two packs.
const LARGE: usize = 9 << 20;

fn generations(trial: &Trial) -> Vec<PathBuf> {
    let mut paths = paths_under(&trial.path("backups"), &[]);
    paths.retain(|path| path.is_dir() && path.parent() == Some(&trial.path("backups")));
    paths
}

fn back_up(trial: &Trial) -> PathBuf {
    trial.strongroomd("backup server backups").succeeds();
    generations(trial).pop().unwrap()
}

/// Where `generation` keeps the store's file `stored`.
fn copy_in(generation: &Path, trial: &Trial, stored: &Path) -> PathBuf {
    generation.join(stored.strip_prefix(trial.root()).unwrap())
}

fn inode(path: &Path) -> u64 {
    path.metadata().unwrap().ino()
}

fn save_large(trial: &Trial) -> Vec<u8> {
    let bytes = Seeded::new("large").bytes(LARGE);
    save(&trial.vault().join("large"), &bytes).unwrap();
    bytes
}

#[test]
fn every_backup_taken_under_load_restores_to_a_state_that_the_vault_was_in() {
    let trial = trial!();
    let version = |round: usize| Seeded::new(&round.to_string()).bytes(3 << 20);
    let write_round = |round: usize| {
        save(&trial.vault().join("next"), &version(round)).unwrap();
        fs::rename(trial.vault().join("next"), trial.vault().join("current")).unwrap();
        save(&trial.vault().join(format!("round-{round}")), b"").unwrap();
    };
    let rounds = AtomicUsize::new(0);
    let taken = thread::scope(|scope| {
        let backups = scope.spawn(|| {
            [3, 15, 30].map(|least| {
                wait_until("more writes", || rounds.load(SeqCst) >= least);
                (rounds.load(SeqCst), back_up(&trial))
            })
        });
        while !backups.is_finished() {
            write_round(rounds.load(SeqCst));
            rounds.fetch_add(1, SeqCst);
        }
        backups.join().unwrap()
    });
    write_round(rounds.load(SeqCst));
    trial.await_records(3, "--action service.backup");

    for (acknowledged, generation) in taken {
        trial.down();
        let line =
            format!("restore {} server --replace", generation.strip_prefix(trial.root()).unwrap().display());
        assert!(trial.strongroomd(&line).succeeds().contains("--accept-rollback"));
        trial.start_daemons();
        fs::remove_dir_all(trial.path("home/researcher1/vaults")).unwrap();
        trial.mount("researcher1", "home", &trial.vault()).fails(INTEGRITY, "rolled back");
        trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
        let done = (0..).take_while(|round| trial.vault().join(format!("round-{round}")).exists()).count();
        assert!(done >= acknowledged, "{done} rounds of {acknowledged}");
        let current = fs::read(trial.vault().join("current")).unwrap();
        assert!(current == version(done - 1) || current == version(done));
        trial.check_vault().succeeds();
    }
    trial.await_records(3, "--action service.restore");
    assert!(trial.records("--action audit.stream.repeat").is_empty());
}

#[test]
fn unchanged_packs_are_linked_and_a_generation_restores_alone_onto_a_new_machine() {
    let trial = trial!("sqlite3");
    let large = save_large(&trial);
    trial.run("researcher1", "strongroom login").succeeds();
    trial.down();
    let (packs, first) = (trial.packs("data"), back_up(&trial));
    // The same name and size at another time, as when a number is used again after a rollback.
    fs::write(&packs[1], fs::read(&packs[1]).unwrap()).unwrap();
    let crashed = trial.path("backups/2020-01-01T00-00-00.000000Z.partial");
    fs::create_dir_all(crashed.join("store")).unwrap();
    let second = back_up(&trial);
    let inodes = |generation: &Path| [0, 1].map(|pack| inode(&copy_in(generation, &trial, &packs[pack])));
    assert_eq!(inodes(&first)[0], inodes(&second)[0]);
    assert_ne!(inodes(&first)[1], inodes(&second)[1]);
    assert!(!crashed.exists());
    for path in paths_under(&trial.path("backups"), &[]) {
        assert_eq!(path.metadata().unwrap().mode() & 0o077, 0, "{}", path.display());
    }

    let sessions = || trial.sql("server/registry.db", "SELECT count(*) FROM sessions");
    assert_ne!(sessions().trim(), "0");
    for lost in [first, trial.path("server"), trial.path("store")] {
        fs::remove_dir_all(lost).unwrap();
    }
    trial.strongroomd("restore backups server --store ../new-disk").succeeds();
    assert_eq!(sessions().trim(), "0");
    assert!(
        paths_under(&trial.path("new-disk"), &[])
            .iter()
            .all(|path| path.is_dir() || path.metadata().unwrap().nlink() == 1)
    );
    trial.start_daemons();
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("large"), &large);
}

#[test]
fn a_damaged_vault_is_named_and_copied_as_it_is_beside_the_sound_ones() {
    let trial = trial!();
    save_large(&trial);
    let (pack, keyring) = (trial.packs("data").remove(0), trial.stored_vault().join("keyring.json"));
    let other = trial.scratch("other");
    trial.mount("researcher2", "home", &other).succeeds();
    save(&other.join("file"), b"sound").unwrap();
    trial.command("researcher2", "strongroom unmount").arg(&other).outcome().succeeds();
    trial.down();
    fs::write(&keyring, "garbled").unwrap();

    trial.strongroomd("backup server backups").fails(INTEGRITY, "as found: researcher1/home;");
    trial.strongroomd("restore backups server --replace").fails(INTEGRITY, "damaged: researcher1/home\n");
    assert_holds(&keyring, b"garbled");
    assert!(pack.exists());
    trial.start_daemons();
    trial.mount("researcher2", "home", &other).succeeds();
    assert_holds(&other.join("file"), b"sound");
}

#[test]
fn a_damaged_vault_that_is_written_during_its_backup_is_copied_with_every_pack_that_its_journal_needs() {
    let trial = trial!("strace");
    save(&trial.vault().join("before"), b"before").unwrap();
    let (stored, trace) = (trial.stored_vault(), trial.path("trace"));
    // By its name it comes after `data` and before `journal`. The backup is stopped as it opens it.
    fs::write(stored.join("gate"), "").unwrap();
    fs::write(stored.join("keyring.json"), "garbled").unwrap();
    let mut strace = Command::new("strace");
    strace.args(["-e", "trace=openat", "-e", "inject=openat:signal=STOP", "-P"]).arg(stored.join("gate"));
    strace.arg("-o").arg(&trace).arg(program(SERVER).get_program()).arg("backup");
    let backup = strace.args(["server", "backups"].map(|folder| trial.path(folder))).start();
    wait_until("the backup to stop", || {
        fs::read_to_string(&trace).is_ok_and(|said| said.contains("stopped by"))
    });
    save_large(&trial);
    trial.processes().into_iter().for_each(|process| process.signal(Signal::CONT));
    backup.finish().fails(INTEGRITY, "as found: researcher1/home;");

    trial.down();
    trial.strongroomd("restore backups server --replace").fails(INTEGRITY, "damaged: researcher1/home\n");
    trial.start_daemons();
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("before"), b"before");
    trial.check_vault().succeeds();
}

#[test]
fn a_pack_with_a_bad_sector_is_copied_around_it_and_read_again_by_the_next_backup() {
    let trial = trial!();
    save(&trial.vault().join("file"), &Seeded::new("file").bytes(1 << 20)).unwrap();
    trial.down();
    let pack = trial.packs("data").remove(0);
    let sound = fs::read(&pack).unwrap();
    let _disk = move_to_a_failing_disk(std::slice::from_ref(&pack));
    for _ in 0..2 {
        trial.strongroomd("backup server backups").fails(INTEGRITY, "as found: researcher1/home;");
        let copied = fs::read(copy_in(&generations(&trial).pop().unwrap(), &trial, &pack)).unwrap();
        let wrong: Vec<_> = copied.iter().zip(&sound).filter(|(found, byte)| found != byte).collect();
        assert!(copied.len() == sound.len() && (1..=64 << 10).contains(&wrong.len()), "{}", wrong.len());
        assert!(wrong.iter().all(|&(&found, _)| found == 0));
    }
}

#[test]
fn a_backup_refuses_the_store_itself_and_a_folder_that_another_backup_is_writing() {
    let trial = trial!();
    std::os::unix::fs::symlink("store", trial.path("alias")).unwrap();
    for inside in ["store", "store/backups", "alias/backups", "missing/../store/backups"] {
        trial.strongroomd(&format!("backup server {inside}")).fails(FAILED, "inside the store");
    }
    assert!(!trial.path("store/backups").exists());
    back_up(&trial);
    let held = File::open(trial.path("backups/backup.lock")).unwrap();
    held.lock().unwrap();
    trial.strongroomd("backup server backups").fails(FAILED, "another backup");
    assert_eq!(generations(&trial).len(), 1);
}

#[test]
fn a_backup_waits_for_the_lock_that_a_discard_holds_and_a_restore_refuses_it() {
    let trial = trial!();
    trial.down();
    back_up(&trial);
    let discard = File::open(trial.path("store")).unwrap();
    discard.lock_shared().unwrap();
    trial.strongroomd("restore backups server --replace").fails(FAILED, "wait for it");
    let backup = program(SERVER).args(["backup", "server", "backups"]).current_dir(trial.root()).start();
    let request = format!(":{} ", inode(&trial.path("store")));
    wait_until("the backup to ask for the lock", || {
        let locks = fs::read_to_string("/proc/locks").unwrap();
        locks.lines().any(|line| line.contains("->") && line.contains(&request))
    });
    assert_eq!(generations(&trial).len(), 1);
    drop(discard);
    assert!(backup.finish().succeeds().contains("Vaults: 1"));
}

#[test]
fn a_restore_refuses_to_overwrite_and_deletes_nothing_when_told_to_replace() {
    let trial = trial!();
    back_up(&trial);
    save_large(&trial);
    trial.strongroomd("restore backups server --replace").fails(FAILED, "stop the service");
    trial.down();
    let (stored, before) = (trial.stored_vault(), trial.scratch("before"));
    copy_over(&stored, &before);
    trial.strongroomd("restore backups server").fails(FAILED, "--replace");
    trial.strongroomd("restore backups server --replace --store elsewhere").fails(FAILED, "is kept");
    trial.strongroomd("restore backups second --replace").fails(FAILED, "which is not empty");
    trial.strongroomd("restore home server").fails(FAILED, "no finished backup");

    let foreign = Trial::named("foreign");
    foreign.up();
    foreign.down();
    copy_over(&trial.path("backups"), &foreign.path("backups"));
    foreign.strongroomd("restore backups server --replace").fails(INTEGRITY, "not of the site");
    foreign.strongroomd("backup server backups").fails(FAILED, "another site");
    fs::remove_file(foreign.path("server/config.toml")).unwrap();
    foreign.strongroomd("restore backups server --replace").fails(FAILED, "another site");

    trial.configure("server/config.toml", "audit_backlog_kib", "777");
    trial.strongroomd("restore backups server --replace").succeeds();
    assert!(trial.read("server/config.toml").contains("777"));
    let aside = |folder: &str| {
        let is_aside = |path: &PathBuf| path.file_name().unwrap().to_string_lossy().starts_with("replaced-");
        paths_under(&trial.path(folder), &[]).into_iter().find(is_aside).unwrap()
    };
    assert_same_tree(&before, &aside("store").join(stored.file_name().unwrap()));
    assert!(aside("server").join("registry.db").exists());
}

#[test]
fn a_backup_that_differs_from_its_manifest_is_refused_before_anything_changes() {
    let trial = trial!();
    save_large(&trial);
    trial.down();
    let generation = back_up(&trial);
    let pack = copy_in(&generation, &trial, &trial.packs("data")[0]);
    let refused = |file: &Path, spoil: &dyn Fn(&Path), code, cause| {
        let sound = fs::read(file).unwrap();
        spoil(file);
        trial.strongroomd("restore backups new --store store").fails(code, cause);
        assert!(!trial.path("new").exists());
        fs::write(file, sound).unwrap();
    };
    let edit = |old: &'static str, new: &'static str| {
        move |file: &Path| fs::write(file, fs::read_to_string(file).unwrap().replace(old, new)).unwrap()
    };
    refused(&pack, &|file| fs::write(file, "short").unwrap(), INTEGRITY, "has 5 bytes");
    refused(&pack, &|file| fs::remove_file(file).unwrap(), INTEGRITY, "No such file");
    refused(&copy_in(&generation, &trial, &trial.journal()), &flip_byte, INTEGRITY, "journal");
    refused(&generation.join("registry.db"), &flip_byte, INTEGRITY, "registry.db has changed");
    let manifest = generation.join("manifest.json");
    refused(&manifest, &edit("/keyring.json", "/../../keyring.json"), INTEGRITY, "outside its vault");
    refused(&manifest, &edit("\"version\": 1", "\"version\": 2"), FAILED, "version 2 is newer");

    fs::remove_file(pack).unwrap();
    trial.strongroomd("restore backups server --replace --accept-damage").fails(INTEGRITY, "restored, but");
    trial.start_daemons();
    let checked = trial.check_vault();
    assert!(checked.code == Some(INTEGRITY) && (checked.stdout + &checked.stderr).contains("/large"));
}

/// Runs `strongroomd`, with SIGKILL as it makes one of `calls` for the `nth` time. False if it ended first.
fn is_killed_at(trial: &Trial, line: &str, calls: &str, nth: usize) -> bool {
    let mut strace = Command::new("strace");
    strace.args(["-o", "/dev/null", "-e", &format!("inject={calls}:signal=KILL:when={nth}")]);
    let outcome =
        strace.arg(program(SERVER).get_program()).args(line.split(' ')).current_dir(trial.root()).outcome();
    assert!(matches!(outcome.code, None | Some(0)), "{}", outcome.stderr);
    outcome.code.is_none()
}

type Hashes = BTreeMap<PathBuf, blake3::Hash>;

fn hashes(folder: &Path) -> Hashes {
    let files = paths_under(folder, &[]).into_iter().filter(|path| path.is_file());
    files
        .map(|file| (file.strip_prefix(folder).unwrap().to_owned(), blake3::hash(&fs::read(&file).unwrap())))
        .collect()
}

/// The store that restoring `backup` onto a new machine gives.
fn restored(trial: &Trial, backup: &str) -> Hashes {
    trial.strongroomd(&format!("restore {backup} elsewhere --store store")).succeeds();
    let found = hashes(&trial.path("elsewhere/store"));
    fs::remove_dir_all(trial.path("elsewhere")).unwrap();
    found
}

/// Backs up a vault that holds `early`, adds [`save_large`]'s file, and takes the trial down.
fn outgrow_a_backup(trial: &Trial) -> Vec<u8> {
    save(&trial.vault().join("early"), &Seeded::new("early").bytes(2 << 20)).unwrap();
    back_up(trial);
    let large = save_large(trial);
    trial.down();
    large
}

#[test]
fn a_backup_killed_at_any_flush_adds_a_whole_generation_or_none_and_runs_again() {
    let trial = trial!("strace");
    let large = outgrow_a_backup(&trial);
    trial.strongroomd("backup server undisturbed").succeeds();
    let (old, new) = (restored(&trial, "backups"), restored(&trial, "undisturbed"));
    let (first, mut unfinished) = (generations(&trial).remove(0), 0);
    for _ in (1..).take_while(|&nth| is_killed_at(&trial, "backup server backups", "fsync", nth)) {
        let last = generations(&trial).pop().unwrap();
        let is_partial = last.extension().unwrap() == "partial";
        if is_partial {
            let line =
                format!("restore backups/{} elsewhere --store store", last.file_name().unwrap().display());
            trial.strongroomd(&line).fails(FAILED, "never finished");
            unfinished += 1;
        }
        assert_eq!(&restored(&trial, "backups"), if is_partial || last == first { &old } else { &new });
    }
    assert!(unfinished > 10 && old != new, "{unfinished}");
    assert!(generations(&trial).iter().all(|made| made.extension().unwrap() != "partial"));
    assert_eq!(restored(&trial, &format!("backups/{}", first.file_name().unwrap().display())), old);
    trial.strongroomd("restore backups server --replace").succeeds();
    trial.up();
    assert_holds(&trial.vault().join("large"), &large);
}

#[test]
fn a_restore_killed_at_any_step_leaves_the_old_site_or_the_new_or_one_that_will_not_start() {
    const RESTORE: &str = "restore backups server --replace";
    let trial = trial!("sqlite3", "strace");
    outgrow_a_backup(&trial);
    fs::remove_file(trial.path("server/ballast")).unwrap();
    let (vault, backups) = (trial.stored_vault(), hashes(&trial.path("backups")));
    let stream = || trial.sql("server/registry.db", "SELECT audit_stream FROM service");
    let (old, old_stream) = (hashes(&vault), stream());
    let new = hashes(&copy_in(&generations(&trial)[0], &trial, &vault));
    let folders = ["server", "store"].map(|name| (trial.path(name), trial.scratch(name)));
    folders.iter().for_each(|(live, kept)| copy_over(live, kept));

    let (mut untouched, mut unfinished) = (0, 0);
    for calls in ["fsync", "/^rename"] {
        for nth in 1.. {
            folders.iter().for_each(|(live, kept)| copy_over(kept, live));
            if !is_killed_at(&trial, RESTORE, calls, nth) {
                break;
            }
            if !trial.path("server/registry.db").exists() {
                trial.strongroomd("serve server").fails(INTEGRITY, "restore it from a backup");
                unfinished += 1;
            } else if stream() == old_stream {
                assert_eq!(hashes(&vault), old);
                untouched += 1;
            } else {
                assert_eq!(hashes(&vault), new);
            }
            trial.strongroomd(RESTORE).succeeds();
            assert_eq!(hashes(&vault), new);
            let mut copies = paths_under(&trial.path("store"), &[]);
            copies.retain(|path| path.file_name() == vault.file_name());
            let copies: Vec<_> = copies.iter().map(|copy| hashes(copy)).collect();
            assert!(copies.contains(&old) && copies.iter().all(|copy| [&old, &new].contains(&copy)));
        }
    }
    assert!(untouched > 10 && unfinished > 3, "{untouched}, {unfinished}");
    assert_eq!(hashes(&trial.path("backups")), backups);
    trial.control("up").outcome().fails(INTEGRITY, "--accept-rollback");
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("early"), &Seeded::new("early").bytes(2 << 20));
}

#[test]
fn a_backup_or_a_restore_that_fills_its_disk_says_so_and_leaves_what_was_there() {
    let trial = trial!();
    fs::create_dir(trial.path("backups")).unwrap();
    if !mount_small_disk(&trial.path("backups"), 16) {
        return;
    }
    let large = outgrow_a_backup(&trial);
    let (before, old) = (generations(&trial), restored(&trial, "backups"));
    let free = rustix::fs::statvfs(trial.path("backups")).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
    // It runs out in the registry, and then among the packs.
    for left in [0, 6 << 20] {
        save(&trial.path("backups/filler"), &vec![1; (free - left).try_into().unwrap()]).unwrap();
        trial.strongroomd("backup server backups").fails(FAILED, "the earlier ones are whole; make room in");
        assert_eq!((&generations(&trial), &restored(&trial, "backups")), (&before, &old));
    }
    fs::remove_file(trial.path("backups/filler")).unwrap();
    back_up(&trial);

    let (site, small) = (hashes(&trial.path("server")), trial.scratch("small"));
    assert!(mount_small_disk(&small, 6));
    trial.configure("server/config.toml", "store", "\"../../small\"");
    trial.strongroomd("restore backups server --replace").fails(FAILED, "nothing was replaced");
    assert_eq!(paths_under(&small, &[]), [] as [PathBuf; 0]);
    assert_eq!(hashes(&trial.path("server"))[Path::new("registry.db")], site[Path::new("registry.db")]);

    trial.configure("server/config.toml", "store", "\"../store\"");
    trial.strongroomd("restore backups server --replace").succeeds();
    trial.up();
    assert_holds(&trial.vault().join("large"), &large);
}

#[test]
fn a_restore_names_the_files_that_the_config_needs_and_no_backup_has() {
    let trial = trial!();
    trial.down();
    let bucket = "[bucket]\nname = 'unused'\naccess_key_id = 'id'\nsecret_key_file = 'lost.key'\nendpoint = 'http://127.0.0.1:1'\n";
    trial.strongroomd("backup server backups").succeeds();
    trial.add_settings("server/config.toml", bucket);
    let restored = trial.strongroomd("restore backups server --replace");
    assert!(restored.stderr.contains("lost.key, which is in no backup"), "{}", restored.stderr);
    restored.succeeds();
}
