//! `packaging/strongroom-rescue`, which reads a vault with nothing but Python and `age`.

mod environment;

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, Mode, RenameFlags, XattrFlags, getxattr, mkfifoat, renameat_with, setxattr};
use serde_json::{Value, json};
use strongroom_keys::base64_text;
use strongroom_system_tests::{
    FAILED, INTEGRITY, MOUNT, Outcome, Run, SERVER, Seeded, Signal, Trial, assert_holds, assert_same_tree,
    copy_over, flip_byte, machine_has, needs, paths_under, program, rescue_script, save, trial,
};

use crate::damage::move_to_a_failing_disk;

const FILES: [&str; 3] = ["first", "second", "third"];

/// Runs `line` on a terminal, which is the only place that age takes a passphrase from. It is typed once.
pub(crate) fn with_passphrase(trial: &Trial, line: &str) {
    let mut script = Command::new("script");
    script.args(["-qec", line, "/dev/null"]).env("SHELL", "/bin/sh").env("RESCUE", rescue_script());
    script.current_dir(trial.root()).given(&(trial.read("home/researcher1/passphrase") + "\n")).succeeds();
}

pub(crate) fn unlock(trial: &Trial) {
    with_passphrase(trial, "age --decrypt -o identity home/researcher1/identity.age");
}

/// Rescues from `store` with `identity`, both in `folder`.
pub(crate) fn rescue(folder: &Path, arguments: &str) -> Outcome {
    Command::new(rescue_script())
        .args(["store", "identity"])
        .args(arguments.split(' '))
        .current_dir(folder)
        .outcome()
}

fn snapshot(trial: &Trial, name: &str) {
    trial.run("researcher1", &format!("strongroom snapshot create home {name}")).succeeds();
}

/// Makes one of everything, and enough files for a tree of several levels.
fn fill(top: &Path) {
    let mut random = Seeded::new(&top.file_name().unwrap().to_string_lossy());
    fs::create_dir_all(top.join("many")).unwrap();
    for number in 0..400 {
        fs::write(top.join(format!("many/{number}")), random.bytes(number)).unwrap();
    }
    fs::write(top.join("large"), random.bytes(5 << 20)).unwrap();
    fs::write(top.join(OsStr::from_bytes(b"-\xff\n\x1b \\")), "odd name").unwrap();
    let sparse = File::create(top.join("sparse")).unwrap();
    sparse.write_all_at(b"island", 20 << 20).and_then(|()| sparse.set_len(40 << 20)).unwrap();
    sparse.set_modified(UNIX_EPOCH - Duration::new(86_400, 1)).unwrap();
    setxattr(top.join("sparse"), "user.origin", b"\0\xff", XattrFlags::empty()).unwrap();
    fs::hard_link(top.join("large"), top.join("many/again")).unwrap();
    symlink("../nowhere", top.join("link")).unwrap();
    mkfifoat(CWD, top.join("fifo"), Mode::from_raw_mode(0o640)).unwrap();
    fs::set_permissions(top.join("sparse"), Permissions::from_mode(0o444)).unwrap();
    fs::set_permissions(top.join("many"), Permissions::from_mode(0o2750)).unwrap();
}

#[test]
fn the_output_equals_the_mount_with_changes_that_are_only_in_the_journal() {
    let trial = trial!("age", "b3sum", "python3", "script");
    let (old, then) = (trial.vault().join("old"), trial.scratch("then"));
    fill(&old);
    // A snapshot puts all that came before it in the tree.
    snapshot(&trial, "before");
    copy_over(&trial.vault(), &then);
    let tree = trial.packs("tree");
    fill(&trial.vault().join("new"));
    (100..300).for_each(|number| fs::remove_file(old.join(format!("many/{number}"))).unwrap());
    fs::rename(old.join("many/7"), old.join("many/8")).unwrap();
    let large = File::options().write(true).open(old.join("large")).unwrap();
    large.write_all_at(b"overwritten", 70_000).and_then(|()| large.set_len(3_000_001)).unwrap();
    drop(large);
    save(&trial.vault().join("last"), b"in no pack").unwrap();
    assert!(!tree.is_empty() && trial.packs("tree") == tree, "the changes have left the journal");

    with_passphrase(&trial, "\"$RESCUE\" store home/researcher1/identity.age out");
    assert_same_tree(&trial.vault(), &trial.path("out"));
    for sparse in ["out/old/sparse", "out/new/sparse"].map(|name| trial.path(name)) {
        assert!(sparse.metadata().unwrap().blocks() < 2048);
        let mut value = [1; 2];
        getxattr(&sparse, "user.origin", &mut value).unwrap();
        assert_eq!(&value, b"\0\xff");
    }
    unlock(&trial);
    rescue(trial.root(), "earlier --snapshot before").succeeds();
    assert_same_tree(&then, &trial.path("earlier"));
    program(SERVER).args(["backup", "server", "backups"]).current_dir(trial.root()).outcome().succeeds();
    let generation = paths_under(&trial.path("backups"), &[]).remove(0);
    Command::new(rescue_script())
        .args([generation, trial.path("identity"), trial.path("from/backup")])
        .outcome()
        .succeeds();
    assert_same_tree(&trial.vault(), &trial.path("from/backup"));
    rescue(trial.root(), "none --snapshot missing").fails(FAILED, "no snapshot");
    rescue(trial.root(), "out").fails(FAILED, "not empty");
    fs::remove_file(trial.path("identity")).unwrap();
    Command::new("age-keygen").arg("-o").arg(trial.path("identity")).outcome().succeeds();
    rescue(trial.root(), "none").fails(FAILED, "opens 0 of 1");
}

#[test]
fn several_vaults_are_listed_by_name_with_the_folder_to_give() {
    let trial = trial!("age", "python3", "script");
    save(&trial.vault().join("notes"), b"first result").unwrap();
    trial.run("researcher1", "strongroom vault create archive").succeeds();
    unlock(&trial);
    let several = rescue(trial.root(), "out");
    let listed: Vec<_> = several.stderr.lines().filter_map(|line| line.trim().split_once("  ")).collect();
    let [(_, "researcher1/archive"), (home, "researcher1/home")] = listed[..] else {
        panic!("{}", several.stderr)
    };
    Command::new(rescue_script())
        .args([home, "identity", "out"])
        .current_dir(trial.root())
        .outcome()
        .succeeds();
    assert_holds(&trial.path("out/notes"), b"first result");
    several.fails(FAILED, "opens 2 of 2");
}

#[test]
fn damage_costs_only_what_has_no_second_copy_and_a_torn_tail_is_no_damage() {
    let trial = trial!("age", "python3", "script");
    save(&trial.vault().join("lost"), &Seeded::new("lost").bytes(5 << 20)).unwrap();
    snapshot(&trial, "settled");
    for name in ["kept", "torn"] {
        save(&trial.vault().join(name), name.as_bytes()).unwrap();
    }
    trial.process(MOUNT).end_with(Signal::KILL);
    unlock(&trial);
    let journal = fs::read(trial.journal()).unwrap();
    fs::write(trial.journal(), &journal[..journal.len() - 50]).unwrap();
    trial.packs("tree").iter().for_each(|pack| fs::remove_file(pack).unwrap());
    rescue(trial.root(), "torn").succeeds();
    assert_holds(&trial.path("torn/kept"), b"kept");
    assert!(
        trial.path("torn/lost").exists() && fs::read(trial.path("torn/torn")).unwrap_or_default().is_empty()
    );

    let spoil_journal = |at: usize, byte: u8| {
        fs::write(trial.journal(), [&journal[..at], &[byte], &journal[at + 1..]].concat()).unwrap();
    };
    spoil_journal(0, b'X');
    rescue(trial.root(), "mended").fails(INTEGRITY, "checkpoint.copy is used");
    assert_holds(&trial.path("mended/torn"), b"torn");
    spoil_journal(1 + journal[1..].windows(7).position(|bytes| bytes == b"SRFRAME").unwrap(), b'X');
    rescue(trial.root(), "cut").fails(INTEGRITY, "are lost");

    fs::write(trial.journal(), &journal).unwrap();
    flip_byte(&trial.packs("data")[0]);
    rescue(trial.root(), "rest").fails(INTEGRITY, "rest/lost");
    assert_eq!(paths_under(&trial.path("rest"), &[]), [trial.path("rest/kept"), trial.path("rest/torn")]);
}

#[test]
fn bad_sectors_are_reported_and_read_around() {
    let trial = trial!("age", "python3", "script");
    save(&trial.vault().join("early"), b"before the bad sector").unwrap();
    save(&trial.vault().join("lost"), &Seeded::new("lost").bytes(1 << 19)).unwrap();
    trial.down();
    unlock(&trial);
    let copy = trial.stored_vault().join("journal/checkpoint.copy");
    let _disk = move_to_a_failing_disk(&[trial.packs("data").remove(0), copy.clone()]);
    rescue(trial.root(), "first").fails(INTEGRITY, "checkpoint.copy': the page at byte 0 is unreadable");

    fs::remove_file(&copy).and_then(|()| fs::copy(trial.journal(), &copy)).unwrap();
    let _other_disk = move_to_a_failing_disk(&[trial.journal()]);
    rescue(trial.root(), "second").fails(INTEGRITY, "checkpoint.copy is used");
    for out in ["first", "second"].map(|name| trial.path(name)) {
        assert_eq!(paths_under(&out, &[]), [out.join("early")]);
        assert_holds(&out.join("early"), b"before the bad sector");
    }
}

/// [`FILES`], which fill one pack each, in a trial that is down.
fn settled() -> Option<Trial> {
    let trial = machine_has(&["age", "b3sum", "python3", "script"]).then(Trial::founded)?;
    trial.up();
    for name in FILES {
        save(&trial.vault().join(name), &content(name)).unwrap();
        snapshot(&trial, name);
    }
    trial.down();
    unlock(&trial);
    Some(trial)
}

fn content(name: &str) -> Vec<u8> {
    Seeded::new(name).bytes(4 << 20)
}

fn assert_rescued(trial: &Trial, out: &str, names: &[&str]) {
    assert_eq!(paths_under(&trial.path(out), &[]).len(), names.len());
    names.iter().for_each(|name| assert_holds(&trial.path(out).join(name), &content(name)));
    fs::remove_dir_all(trial.path(out)).unwrap();
}

/// Changes the byte that follows the first `mark`.
fn set_after(bytes: &[u8], mark: &[u8], byte: u8) -> Vec<u8> {
    let at = bytes.windows(mark.len()).position(|found| found == mark).unwrap() + mark.len();
    [&bytes[..at], &[byte], &bytes[at + 1..]].concat()
}

#[test]
fn the_keyring_s_copy_stands_in_for_it_unless_both_are_newer() {
    let Some(trial) = settled() else { return };
    let [keyring, copy] = ["keyring.json", "keyring.copy"].map(|name| trial.stored_vault().join(name));
    let sound = fs::read(&keyring).unwrap();
    let newer = set_after(&sound, b"version=", b'3');
    let mut envelope: Value = serde_json::from_slice(&sound).unwrap();
    let mut payload = payload_of(&envelope);
    payload["statement"]["epoch_keys"] = base64(b"no age file");
    envelope["payload"] = base64(payload.to_string().as_bytes());

    for spoilt in
        [Some(&b"[]"[..]), Some(b"garbled"), Some(envelope.to_string().as_bytes()), None, Some(&newer)]
    {
        spoilt.map_or_else(|| fs::remove_file(&keyring), |bytes| fs::write(&keyring, bytes)).unwrap();
        rescue(trial.root(), "out").fails(INTEGRITY, "keyring.copy is used");
        assert_rescued(&trial, "out", &FILES);
    }
    fs::write(copy, newer).unwrap();
    rescue(trial.root(), "out").fails(FAILED, "keyring version 3 is newer");
    assert!(!trial.path("out").exists());
}

#[test]
fn a_flipped_version_in_the_journal_is_told_from_a_newer_format() {
    let Some(trial) = settled() else { return };
    let (journal, copy) = (trial.journal(), trial.stored_vault().join("journal/checkpoint.copy"));
    let sound = fs::read(&copy).unwrap();
    for (mark, three) in [(&b"SRFRAME"[..], 3), (b"version=", b'3')] {
        let flipped = set_after(&sound, mark, three);
        fs::write(&journal, &flipped).unwrap();
        rescue(trial.root(), "out").fails(INTEGRITY, "checkpoint.copy is used");
        assert_rescued(&trial, "out", &FILES);

        fs::write(&journal, [&sound[..], &flipped].concat()).unwrap();
        let outcome = rescue(trial.root(), "out");
        assert!(outcome.stderr.contains("are lost"), "a last frame that is newer is not a torn one");
        outcome.fails(INTEGRITY, "version 3 is newer");
        assert_rescued(&trial, "out", &FILES);

        // What a newer release would write, with and without a crash before it has made the copy.
        let covered = &flipped[..flipped.len() - 32];
        let newer = [covered, blake3::hash(covered).as_bytes()].concat();
        fs::write(&journal, &newer).unwrap();
        for spare in [&newer, &sound] {
            fs::write(&copy, spare).unwrap();
            rescue(trial.root(), "out").fails(FAILED, "version 3 is newer");
            assert!(!trial.path("out").exists());
        }
    }
}

#[test]
fn swapped_packs_give_no_wrong_bytes_and_without_b3sum_it_warns_that_they_might() {
    let Some(trial) = settled() else { return };
    let tools = trial.scratch("tools");
    // The python3 on PATH may be a wrapper that needs other programs.
    for (tool, place) in [("age", "shutil.which('age')"), ("python3", "sys.executable")] {
        let found =
            Command::new("python3").arg("-c").arg(format!("import shutil, sys; print({place})")).outcome();
        symlink(found.succeeds().trim(), tools.join(tool)).unwrap();
    }
    let mut script = Command::new(rescue_script());
    script.args(["store", "identity", "out"]).env("PATH", tools).current_dir(trial.root());
    script.outcome().fails(0, "HASHES WERE NOT CHECKED");
    assert_rescued(&trial, "out", &FILES);

    // Each is a sound age file, as long as the pack that it replaces, so only a hash can tell.
    let tree = trial.packs("tree");
    for pack in &tree {
        fs::write(trial.path("zeros"), vec![0; pack.metadata().unwrap().len().try_into().unwrap()]).unwrap();
        let mut age = Command::new("age");
        age.args(["--encrypt", "-i"]).arg(epoch_keys(&trial)).arg("-o").arg(pack).arg(trial.path("zeros"));
        age.outcome().succeeds();
    }
    let outcome = rescue(trial.root(), "out");
    assert_eq!((outcome.code, outcome.stderr.as_str(), tree.is_empty()), (Some(0), "", false));
    assert_rescued(&trial, "out", &FILES);

    let data = trial.packs("data");
    renameat_with(CWD, &data[0], CWD, &data[1], RenameFlags::EXCHANGE).unwrap();
    rescue(trial.root(), "out").fails(INTEGRITY, "does not hold what was committed");
    assert_rescued(&trial, "out", &["third"]);
}

fn payload_of(envelope: &Value) -> Value {
    serde_json::from_slice(&base64_text::deserialize(&envelope["payload"]).unwrap()).unwrap()
}

/// Puts the vault's own keys in a file.
fn epoch_keys(trial: &Trial) -> PathBuf {
    let keyring =
        serde_json::from_slice(&fs::read(trial.stored_vault().join("keyring.json")).unwrap()).unwrap();
    let sealed = base64_text::deserialize(&payload_of(&keyring)["statement"]["epoch_keys"]).unwrap();
    fs::write(trial.path("epoch.age"), sealed).unwrap();
    let mut age = Command::new("age");
    age.args("-d -i identity -o epoch epoch.age".split(' ')).current_dir(trial.root()).outcome().succeeds();
    trial.path("epoch")
}

fn base64(bytes: &[u8]) -> Value {
    base64_text::serialize(bytes, serde_json::value::Serializer).unwrap()
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&u32::try_from(bytes.len()).unwrap().to_be_bytes(), bytes].concat()
}

/// Writes a vault that the engine would refuse to make: `rows` in one unsigned commit.
fn write_vault(folder: &Path, rows: &[(u64, u8, &[u8], Vec<u8>)]) {
    let age = |program, line: &str| Command::new(program).args(line.split(' ')).current_dir(folder).outcome();
    let encrypted = |name: &str| {
        age("age", &format!("--encrypt -i identity -o {name}.age {name}")).succeeds();
        fs::read(folder.join(name).with_extension("age")).unwrap()
    };
    let envelope = |kind: &str, statement: Value| {
        // In the other spelling that DSSE allows. Question marks make the two differ.
        let payload = base64(json!({ "statement": statement, "?": "??????" }).to_string().as_bytes());
        let payload = payload.as_str().unwrap().replace('+', "-").replace('/', "_").replace('=', "");
        json!({ "payloadType": format!("application/vnd.strongroom.{kind}+json; version=1"), "payload": payload })
            .to_string()
    };
    age("age-keygen", "-o identity").succeeds();
    let put = |(inode, kind, rest, value): &(u64, u8, &[u8], Vec<u8>)| {
        [vec![2], counted(&[&inode.to_be_bytes()[..], &[*kind], rest].concat()), counted(value)].concat()
    };
    let changes: Vec<_> = rows.iter().flat_map(put).collect();
    // No counters, no tree and no file data.
    fs::write(folder.join("body"), [vec![0; 41], counted(&changes)].concat()).unwrap();
    let header = envelope("commit", json!({ "sequence": 1, "checkpoint": true, "packs": { "data": 0 } }));
    let (header, body) = (counted(header.as_bytes()), counted(&encrypted("body")));
    let frame = [b"SRFRAME\x01", &header[..4], &body[..4], &header[4..], &body[4..], &[0; 32]].concat();
    fs::create_dir_all(folder.join("store/journal")).unwrap();
    fs::write(folder.join("store/journal/1.log"), frame).unwrap();
    let keyring = envelope("keyring", json!({ "epoch_keys": base64(&encrypted("identity")) }));
    fs::write(folder.join("store/keyring.json"), keyring).unwrap();
}

#[test]
fn malformed_names_and_cycles_are_reported_and_nothing_is_written_outside_the_output() {
    needs!("age", "python3");
    let temporary = tempfile::tempdir().unwrap();
    let (folder, beside) = (temporary.path(), temporary.path().join("beside"));
    fs::create_dir(&beside).unwrap();
    let inode = |number, kind: u8| (number, 0, &b""[..], [&[kind, 0o15, 0o300][..], &[0; 88]].concat());
    let entry = |name: &'static str, number: u64| (1, 4, name.as_bytes(), number.to_be_bytes().to_vec());
    let mut rows = vec![inode(1, 4), inode(2, 8), inode(3, 10), (3, 2, b"", b"../beside".to_vec())];
    rows.extend([entry("../beside/a", 2), entry("..", 2), entry("link", 3), entry("link/b", 2)]);
    rows.extend([entry("cycle", 1), entry("nul\0", 2), entry("sound", 2)]);
    rows.extend([
        entry("absent", 9),
        entry("short", 4),
        (4, 0, b"", vec![8]),
        entry("nowhere", 5),
        inode(5, 10),
    ]);
    write_vault(folder, &rows);

    let outcome = rescue(folder, "out");
    assert!(!outcome.stderr.contains("the script failed"), "{}", outcome.stderr);
    outcome.fails(INTEGRITY, "no file can have this name");
    assert_eq!(paths_under(&beside, &[]), [] as [PathBuf; 0]);
    assert_eq!(paths_under(&folder.join("out"), &[]), [folder.join("out/link"), folder.join("out/sound")]);
    assert_eq!(
        folder.join("out/sound").metadata().unwrap().mode() & 0o7777,
        0o700,
        "set-id bits are dropped"
    );
}
