//! Random operations, with remounts, compaction and snapshots among them, against a plain model.

use proptest::prelude::*;
use strongroom_engine::Access;

use crate::fixture::{Fixture, assert_intact};
use crate::model::Model;
use crate::operation::{Operation, operation};

#[derive(Clone, Debug)]
enum Step {
    File(Operation),
    Sync,
    Checkpoint,
    Compact,
    Rest,
    TakeSnapshot,
    DeleteSnapshot(usize),
    Remount,
    CrashAfterSync,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        30 => operation().prop_map(Step::File),
        3 => Just(Step::Sync),
        1 => Just(Step::Checkpoint),
        2 => Just(Step::Compact),
        1 => Just(Step::Rest),
        1 => Just(Step::TakeSnapshot),
        1 => (0..3_usize).prop_map(Step::DeleteSnapshot),
        1 => Just(Step::Remount),
        1 => Just(Step::CrashAfterSync),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 60,
        max_shrink_iters: 300,
        failure_persistence: None,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        ..Default::default()
    })]

    #[test]
    fn a_vault_behaves_as_the_model_does(steps in prop::collection::vec(step(), 1..150)) {
        let (mut fixture, mut model) = (Fixture::new(), Model::new());
        let (mut vault, mut snapshots) = (fixture.open(), Vec::new());
        for step in steps {
            match &step {
                Step::File(operation) => {
                    let (answer, expected) = operation.apply(&vault, &mut model);
                    prop_assert_eq!(answer, expected, "{:?}", operation);
                    continue;
                }
                Step::Sync | Step::CrashAfterSync => vault.sync().unwrap(),
                Step::Checkpoint => vault.checkpoint().unwrap(),
                Step::Compact => drop(vault.compact().unwrap()),
                Step::Rest => vault.rest(),
                Step::TakeSnapshot => snapshots.push((vault.take_snapshot(None).unwrap().name, model.clone())),
                &Step::DeleteSnapshot(index) if index < snapshots.len() => {
                    vault.delete_snapshot(&snapshots.remove(index).0).unwrap();
                }
                Step::DeleteSnapshot(_) => {}
                Step::Remount => vault.close().unwrap(),
            }
            if matches!(step, Step::Remount | Step::CrashAfterSync) {
                fixture.options.seen = [&fixture.options.seen[..], &[vault.head()]].concat();
                drop(vault);
                vault = fixture.open();
            }
            prop_assert!(Model::of(&vault) == model, "the vault differs after {:?}", step);
        }
        prop_assert!(Model::of(&vault) == model, "the vault differs at the end");
        vault.close().unwrap();
        assert_intact(&fixture.open_for(Access::Check));
        for (name, then) in snapshots {
            prop_assert!(Model::of(&fixture.open_for(Access::Snapshot(name))) == then, "a snapshot differs");
        }
    }
}
