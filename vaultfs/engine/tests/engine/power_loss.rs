//! The power is cut at every step that the real store takes, and the vault is opened from what is left.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use strongroom_engine::{Access, OpenOptions, Vault};

use crate::fixture::{Fixture, assert_intact, get, put};
use crate::fragile_disk::{Contents, Dice, FragileDisk};
use crate::model::Model;
use crate::operation::operation;

const POINTS: usize = 1500;
const CAPACITY: u64 = 1 << 40;

/// A moment at which the power could fail.
struct Point {
    disk: Contents,
    /// How many operations `sync` had acknowledged, and how many had begun.
    durable: usize,
    begun: usize,
}

#[derive(Default)]
struct Progress {
    durable: AtomicUsize,
    begun: AtomicUsize,
    points: Mutex<Vec<Point>>,
}

/// Works on a vault, and returns every point on the way with the state after each operation.
fn work(seed: u64) -> (Fixture, Vec<Point>, Vec<Model>) {
    let progress = Arc::new(Progress::default());
    let watched = progress.clone();
    let watcher = move |disk: &Contents| {
        let (durable, begun) = (watched.durable.load(Ordering::SeqCst), watched.begun.load(Ordering::SeqCst));
        watched.points.lock().unwrap().push(Point { disk: disk.clone(), durable, begun });
    };
    let fixture = Fixture::on(FragileDisk::new(Contents::default(), CAPACITY, Box::new(watcher)));
    progress.points.lock().unwrap().clear();

    let mut runner = TestRunner::new(Config { rng_seed: RngSeed::Fixed(seed), ..Config::default() });
    let (mut vault, mut dice, mut states) = (fixture.open(), Dice(seed), vec![Model::new()]);
    for done in 1..=70 {
        let mut model = states[done - 1].clone();
        progress.begun.store(done, Ordering::SeqCst);
        let (answer, expected) =
            operation().new_tree(&mut runner).unwrap().current().apply(&vault, &mut model);
        assert_eq!(answer, expected);
        states.push(model);
        match dice.below(40) {
            0..=13 => vault.sync().unwrap(),
            14 => vault.checkpoint().unwrap(),
            15 | 16 => drop(vault.compact().unwrap()),
            17 => vault.delete_snapshot(&vault.take_snapshot(None).unwrap().name).unwrap(),
            18 => {
                vault.close().unwrap();
                vault = fixture.open();
            }
            _ => continue,
        }
        progress.durable.store(done, Ordering::SeqCst);
    }
    vault.close().unwrap();
    let points = std::mem::take(&mut *progress.points.lock().unwrap());
    (fixture, points, states)
}

#[test]
fn after_a_power_cut_a_vault_opens_in_a_state_that_it_passed_through_with_all_that_was_synced() {
    let (mut tried, mut lost_unsynced) = (0, 0);
    for seed in 1.. {
        let (fixture, points, states) = work(seed);
        let mut dice = Dice(seed);
        for (index, Point { disk, durable, begun }) in points.into_iter().enumerate() {
            let store = fixture.store_on(FragileDisk::new(
                disk.after_power_cut(&mut dice),
                CAPACITY,
                Box::new(|_| ()),
            ));
            let open = |access| Vault::open(store.clone(), OpenOptions { access, ..fixture.options.clone() });
            let place = format!("seed {seed}, point {index}");

            let vault =
                open(fixture.options.access.clone()).unwrap_or_else(|failure| panic!("{place}: {failure}"));
            let found = Model::of(&vault);
            assert!(
                states[durable..=begun].contains(&found),
                "{place}: not a state from {durable} to {begun}"
            );
            lost_unsynced += usize::from(found != states[begun]);

            put(&vault, "afterwards", b"it goes on");
            vault.close().unwrap();
            let vault = open(Access::Check).unwrap();
            assert_eq!(get(&vault, "afterwards").unwrap(), b"it goes on", "{place}");
            assert_intact(&vault);
            tried += 1;
        }
        if tried >= POINTS {
            break;
        }
    }
    println!("{tried} power cuts, {lost_unsynced} of which lost changes that were not synced");
    assert!(lost_unsynced > 0, "the simulated cuts lose nothing, so they test nothing");
}
