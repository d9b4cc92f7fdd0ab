//! No operation makes the others wait for its fetches, or for work that grows with a file.

use std::cell::RefCell;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use strongroom_engine::{Access, AttributeChanges, Ino, OpenOptions, RenameMode, Vault, XattrMode, fuzzing};
use strongroom_test_vault::WatchedDisk;

use crate::fixture::{Fixture, MIB, assert_intact, pattern, put};

const EXTENTS: u64 = 20_000;
/// Only a hang reaches it.
const DEADLINE: Duration = Duration::from_secs(20);

type Pause = Box<dyn FnMut()>;

thread_local! {
    /// What happens while this thread fetches nodes.
    static PAUSE: RefCell<Option<Pause>> = const { RefCell::new(None) };
}

struct Scene {
    fixture: Fixture,
    vault: Arc<Vault>,
    /// A byte in each of many extents, and then a hole of as many.
    file: Ino,
}

fn resize(vault: &Vault, ino: Ino, size: u64) {
    vault.set_attributes(ino, &AttributeChanges { size: Some(size), ..Default::default() }).unwrap();
}

impl Scene {
    fn new(furnish: impl FnOnce(&Vault, Ino)) -> Self {
        let fixture = Fixture::new();
        let disk = WatchedDisk::new(fixture.disk.clone(), |_, file| {
            PAUSE.with_borrow_mut(|pause| {
                pause.iter_mut().filter(|_| file.contains("/tree/")).for_each(|run| run())
            });
            Ok(())
        });
        let vault = Vault::open(fixture.store_on(Arc::new(disk)), fixture.options.clone()).unwrap();
        let file = put(&vault, "file", b"");
        // Backwards, so that they are not joined.
        (0..EXTENTS).rev().for_each(|offset| vault.write(file, offset, b"x").unwrap());
        resize(&vault, file, 2 * EXTENTS);
        furnish(&vault, file);
        vault.checkpoint().unwrap();
        Self { fixture, vault: vault.into(), file }
    }

    /// Runs `operation` on cold caches. Each of its fetches waits until another thread has done `meanwhile`,
    /// which is told the fetch's number and must not need the nodes that are being fetched.
    #[track_caller]
    fn interrupt<T>(
        &self,
        meanwhile: impl Fn(&Vault, usize) + Clone + Send + 'static,
        operation: impl FnOnce() -> T,
    ) -> T {
        fuzzing::empty_caches(&self.vault);
        let (vault, (tally, fetches)) = (self.vault.clone(), mpsc::channel());
        let (mut count, mut is_stuck) = (0, false);
        PAUSE.set(Some(Box::new(move || {
            count += 1;
            if !is_stuck {
                let (vault, meanwhile, (done, ended)) = (vault.clone(), meanwhile.clone(), mpsc::channel());
                thread::spawn(move || {
                    meanwhile(&vault, count);
                    done.send(())
                });
                is_stuck = ended.recv_timeout(DEADLINE).is_err();
            }
            tally.send(is_stuck).unwrap();
        })));
        let outcome = operation();
        PAUSE.set(None);
        let stuck = Vec::from_iter(fetches);
        assert!(stuck.len() > 20, "it needed only {} fetches", stuck.len());
        assert_eq!(stuck.iter().position(|&stuck| stuck), None, "another call waited for that fetch");
        outcome
    }

    #[track_caller]
    fn lets_others_work<T>(&self, operation: impl FnOnce(&Vault) -> T) -> T {
        // Its row is among the changes in memory from now on.
        resize(&self.vault, self.bystander(), 0);
        let bystander = self.bystander();
        self.interrupt(move |vault, count| resize(vault, bystander, count as u64), || operation(&self.vault))
    }

    fn bystander(&self) -> Ino {
        let found = self.vault.lookup(Ino::ROOT, b"bystander");
        found.map_or_else(|_| put(&self.vault, "bystander", b""), |found| found.ino)
    }

    fn stored(&self) -> u64 {
        self.vault.attributes(self.file).unwrap().stored
    }

    fn assert_intact(self) {
        self.vault.close().unwrap();
        assert_intact(&self.fixture.open_for(Access::Check));
    }
}

#[test]
fn others_work_while_a_file_is_truncated_punched_or_overwritten() {
    type Operation = fn(&Vault, Ino);
    let operations: [(Operation, u64); 3] = [
        (|vault, file| resize(vault, file, 1), 1),
        (|vault, file| vault.allocate(file, 1, EXTENTS - 3, true, false).unwrap(), 3),
        (|vault, file| vault.write(file, 1, &vec![1; 30_000]).unwrap(), 30_001),
    ];
    for (operation, left) in operations {
        let scene = Scene::new(|_, _| ());
        scene.lets_others_work(|vault| operation(vault, scene.file));
        assert_eq!(scene.stored(), left);
        scene.assert_intact();
    }
}

#[test]
fn others_work_during_a_seek_a_read_and_a_listing_of_names_or_attributes() {
    let scene = Scene::new(|vault, file| {
        for number in 0..8000 {
            vault.link(file, Ino::ROOT, format!("{number:0200}").as_bytes()).unwrap();
        }
        for number in 0..30 {
            vault
                .set_xattr(file, format!("user.{number}").as_bytes(), &vec![1; 60_000], XattrMode::Any)
                .unwrap();
        }
    });
    let file = scene.file;
    assert_eq!(scene.lets_others_work(|vault| vault.next_hole(file, 0)), Ok(EXTENTS));
    assert!(scene.lets_others_work(|vault| vault.read(file, 0, 20_000)).unwrap() == [b'x'].repeat(20_000));
    assert_eq!(scene.lets_others_work(|vault| vault.names(file)).unwrap().len(), 8001);
    scene.lets_others_work(|vault| vault.set_xattr(file, b"user.more", b"", XattrMode::Create)).unwrap();
    assert_eq!(scene.lets_others_work(|vault| vault.read_directory(Ino::ROOT, 0, 8000)).unwrap().len(), 8000);
}

#[test]
fn a_long_change_is_made_on_top_of_what_was_done_to_its_file_meanwhile() {
    let scene = Scene::new(|_, _| ());
    let file = scene.file;
    scene.vault.write(file, 2 * EXTENTS, b"in memory").unwrap();
    let append = move |vault: &Vault, count| {
        if count == 20 {
            vault.write(file, 3 * EXTENTS, b"meanwhile").unwrap();
        }
    };
    scene.interrupt(append, || scene.vault.allocate(file, 1, EXTENTS, true, false)).unwrap();
    assert_eq!(scene.vault.read(file, 3 * EXTENTS, 99).unwrap(), b"meanwhile");
    assert_eq!(scene.stored(), 19);
    scene.assert_intact();
}

#[test]
fn a_commit_during_a_long_change_has_none_of_it() {
    let scene = Scene::new(|_, _| ());
    let (bystander, file) = (scene.bystander(), scene.file);
    let (store, options) = (scene.fixture.store(), scene.fixture.options.clone());
    let crash = move |vault: &Vault, count| {
        resize(vault, bystander, count as u64);
        vault.sync().unwrap();
        let options = OpenOptions { access: Access::Check, ..options.clone() };
        let left = Vault::open(store.clone(), options).unwrap();
        assert_eq!(left.attributes(file).unwrap().stored, EXTENTS);
        assert!(
            [1, EXTENTS / 2, EXTENTS - 1].iter().all(|&offset| left.next_data(file, offset) == Ok(offset))
        );
    };
    scene.interrupt(crash, || resize(&scene.vault, file, 1));
}

#[test]
fn a_write_that_waits_for_a_fetch_keeps_no_other_waiting_behind_a_snapshot() {
    let scene = Scene::new(|_, _| ());
    let bystander = scene.bystander();
    let write_behind_a_snapshot = {
        let vault = scene.vault.clone();
        move |_: &Vault, count| {
            if count == 5 {
                let vault = vault.clone();
                thread::spawn(move || vault.take_snapshot(None));
            }
            vault.write(bystander, 0, b"x").unwrap();
            // The snapshot has until the last fetch to begin its wait.
            thread::sleep(Duration::from_millis(10));
        }
    };
    scene.vault.write(bystander, 0, b"x").unwrap();
    scene.interrupt(write_behind_a_snapshot, || scene.vault.write(scene.file, 1, &vec![1; 30_000])).unwrap();
}

#[test]
fn a_change_reads_few_rows_under_the_lock_even_if_all_are_in_memory() {
    let scene = Scene::new(|_, _| ());
    let count = fuzzing::reads_under_the_lock(&scene.vault).unwrap();
    assert!((1..EXTENTS / 4).contains(&(count as u64)), "{count}");
}

#[test]
fn freezing_fetches_nothing_and_keeps_the_names_through_a_rename_and_a_compaction() {
    let Scene { vault, file, fixture: _kept } = Scene::new(|_, _| ());
    fuzzing::empty_caches(&vault);
    PAUSE.set(Some(Box::new(|| panic!("it has fetched a node"))));
    let before = vault.freeze();
    PAUSE.set(None);
    vault.rename((Ino::ROOT, b"file"), (Ino::ROOT, b"new"), RenameMode::Replace).unwrap();
    resize(&vault, file, 0);
    vault.compact().unwrap();
    fuzzing::empty_caches(&vault);
    assert_eq!(before.names(file), Ok(vec![(Ino::ROOT, b"file".to_vec())]));
    drop(before);
    assert!(vault.compact().unwrap() > EXTENTS * 100);
}

#[test]
fn cutting_a_file_with_no_holes_reads_only_the_ends_of_the_cut() {
    const SIZE: usize = 2 * MIB;
    let scene = Scene::new(|vault, file| vault.write(file, EXTENTS, &pattern(1, SIZE)).unwrap());
    let (vault, file, (tally, fetches)) = (&scene.vault, scene.file, mpsc::channel());
    fuzzing::empty_caches(vault);
    PAUSE.set(Some(Box::new(move || tally.send(()).unwrap())));
    vault.allocate(file, 5, EXTENTS + SIZE as u64 - 8, true, false).unwrap();
    PAUSE.set(None);
    assert!(fetches.iter().count() < 10);
    let hole = vec![0; vault.read(file, 0, u32::MAX).unwrap().len() - 8];
    assert!(
        vault.read(file, 0, u32::MAX).unwrap()
            == [b"xxxxx", &hole[..], &pattern(1, SIZE)[SIZE - 3..]].concat()
    );
    assert_eq!(scene.stored(), 8);
    scene.assert_intact();
}
