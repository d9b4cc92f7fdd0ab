//! A writer's commits and compaction, as readers see them.

use std::sync::Arc;
use std::time::Duration;

use strongroom_common::{FailureKind, RandomId};
use strongroom_engine::{Access, Error, Ino, OpenOptions, Vault};
use strongroom_storage::Storage;
use strongroom_store::VaultStore;
use strongroom_vault_format::{PackId, Series};

use crate::fixture::{Fixture, MIB, assert_intact, get, on_disk_of, pattern, put};

const FILE_BYTES: usize = 4 * MIB;

fn open(fixture: &Fixture, store: &Arc<VaultStore>, access: Access) -> Vault {
    Vault::open(store.clone(), OpenOptions { access, ..fixture.options.clone() }).unwrap()
}

/// A reader finds out in the background which packs it needs.
fn await_release_of_data_pack(store: &VaultStore, number: u64) {
    let is_released =
        || !store.leased_packs(false).unwrap().contains(PackId { series: Series::Data, number });
    let mut tries = (0..9000).inspect(|_| std::thread::sleep(Duration::from_millis(10)));
    assert!(tries.any(|_| is_released()), "data-{number} stays leased");
}

fn only_reader(fixture: &Fixture) -> RandomId {
    let read_leases = std::fs::read_to_string(&fixture.files("readers.json")[0]).unwrap();
    read_leases.split('"').find_map(|text| text.parse().ok()).unwrap()
}

fn replace(writer: &Vault, name: &str, seed: u64) {
    writer.unlink(Ino::ROOT, name.as_bytes()).unwrap();
    put(writer, name, &pattern(seed, FILE_BYTES));
}

#[test]
fn a_reader_holds_back_what_it_shows_and_nothing_older_or_newer() {
    let (fixture, disk) = on_disk_of(1000 * MIB);
    let store = fixture.store();
    let writer = open(&fixture, &store, fixture.options.access.clone());
    put(&writer, "in the tree", &pattern(1, FILE_BYTES));
    let snapshot = writer.take_snapshot(None).unwrap().name;
    replace(&writer, "in the tree", 2);
    writer.checkpoint().unwrap();
    put(&writer, "in the journal", &pattern(3, FILE_BYTES));
    writer.sync().unwrap();
    let reader = open(&fixture, &store, Access::Read);
    await_release_of_data_pack(&store, 0);

    writer.delete_snapshot(&snapshot).unwrap();
    for seed in 4..10 {
        ["in the tree", "in the journal"].iter().for_each(|name| replace(&writer, name, seed));
        writer.compact().unwrap();
        assert!(disk.bytes() < 17 * MIB as u64, "{}", disk.bytes());
    }
    assert!(get(&reader, "in the tree").unwrap() == pattern(2, FILE_BYTES));
    assert!(get(&reader, "in the journal").unwrap() == pattern(3, FILE_BYTES));
    assert_eq!(reader.take_notices(), []);

    // What was held back stays counted, even for the next writer.
    writer.close().unwrap();
    reader.close().unwrap();
    open(&fixture, &store, fixture.options.access.clone()).close().unwrap();
    assert!(disk.bytes() < 9 * MIB as u64, "{}", disk.bytes());
}

#[test]
fn deleting_frees_a_full_disk_beside_a_mounted_snapshot_which_outlasts_its_own_deletion() {
    let (fixture, _) = on_disk_of(32 * MIB);
    let store = fixture.store();
    let writer = open(&fixture, &store, fixture.options.access.clone());
    put(&writer, "old", &pattern(1, FILE_BYTES));
    let name = writer.take_snapshot(None).unwrap().name;
    let fill = || {
        let ino = put(&writer, "filler", b"");
        (0..)
            .map(|block| writer.write(ino, block << 20, &pattern(block, MIB)))
            .take_while(Result::is_ok)
            .count()
    };
    let room = fill();
    writer.sync().unwrap();
    let reader = open(&fixture, &store, Access::Snapshot(name.clone()));
    await_release_of_data_pack(&store, 1);

    writer.delete_snapshot(&name).unwrap();
    for file in ["old", "filler"] {
        writer.unlink(Ino::ROOT, file.as_bytes()).unwrap();
    }
    assert!(room > 20 && fill() >= room - 1);
    assert!(get(&reader, "old").unwrap() == pattern(1, FILE_BYTES));
    // Compaction in the background may have made a little more room since.
    let more = put(&writer, "more", b"");
    let refusal = (0..).find_map(|block| writer.write(more, block << 20, &pattern(2, MIB)).err()).unwrap();
    assert!(refusal.to_string().contains("a read-only mount or a check still uses it"), "{refusal}");
}

#[test]
fn a_check_finds_nothing_wrong_though_the_writer_deletes_everything_and_the_service_restarts() {
    let (fixture, _) = on_disk_of(1000 * MIB);
    let writer = fixture.open();
    put(&writer, "file", &pattern(1, FILE_BYTES));
    let snapshot = writer.take_snapshot(None).unwrap().name;
    replace(&writer, "file", 2);
    writer.close().unwrap();
    let checked = fixture.open_for(Access::Check);

    let writer = fixture.open();
    writer.delete_snapshot(&snapshot).unwrap();
    writer.unlink(Ino::ROOT, b"file").unwrap();
    writer.compact().unwrap();
    assert_intact(&checked);
}

#[test]
fn a_reader_whose_lease_ran_out_says_so_and_raises_no_alarm() {
    let fixture = Fixture::new();
    let store = fixture.store();
    let writer = open(&fixture, &store, fixture.options.access.clone());
    put(&writer, "file", &pattern(1, FILE_BYTES));
    writer.sync().unwrap();
    let reader = open(&fixture, &store, Access::Read);
    let id = only_reader(&fixture);

    replace(&writer, "file", 2);
    // The reader takes its read lease again whenever it finds it gone.
    while fixture.files("data")[0].ends_with("000000000000.age") {
        store.end_read_lease(id).unwrap();
        let _ = writer.compact();
    }
    let Err(Error::Storage(failure)) = get(&reader, "file") else { panic!("it was read") };
    assert!(
        failure.kind() == FailureKind::Failed && failure.to_string().contains("out of touch"),
        "{failure}"
    );
}

#[test]
fn a_reader_whose_lease_ran_out_still_reads_mirrors() {
    let fixture = Fixture::new();
    let writer = fixture.open();
    put(&writer, "file", b"mirrored");
    writer.close().unwrap();
    let store = fixture.store();
    // Unlike other readers, this one loads no node by itself.
    let reader = open(&fixture, &store, Access::Check);
    store.end_read_lease(only_reader(&fixture)).unwrap();
    fixture.files("tree").iter().for_each(|pack| std::fs::remove_file(pack).unwrap());
    assert_eq!(get(&reader, "file").unwrap(), b"mirrored");
}

#[test]
fn callers_who_share_a_commit_each_find_their_change_in_it() {
    let fixture = Fixture::new();
    let store = fixture.store();
    let writer = open(&fixture, &store, fixture.options.access.clone());
    let save = |name: String| {
        put(&writer, &name, name.as_bytes());
        writer.sync().unwrap();
        let reader = open(&fixture, &store, Access::Read);
        assert_eq!(get(&reader, &name).unwrap(), name.as_bytes());
        reader.close().unwrap();
    };
    std::thread::scope(|scope| {
        for caller in 0..6 {
            scope.spawn(move || (0..25).for_each(|number| save(format!("{caller}-{number}"))));
        }
    });
}

#[test]
fn a_vault_at_rest_moves_many_changes_out_of_its_journal_and_reads_as_before() {
    let fixture = Fixture::new();
    let (vault, journal) = (fixture.open(), fixture.newest_journal());
    for number in 0..2000 {
        put(&vault, &number.to_string(), &pattern(number, 100));
    }
    vault.sync().unwrap();
    vault.rest();
    let mut tries = (0..9000).inspect(|_| std::thread::sleep(Duration::from_millis(10)));
    assert!(tries.any(|_| !journal.exists()), "no checkpoint was made");
    vault.rest();
    (0..2000).for_each(|number| assert_eq!(get(&vault, &number.to_string()).unwrap(), pattern(number, 100)));
}
