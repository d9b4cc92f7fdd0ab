//! Random operations, with commits, checkpoints and remounts among them, against a plain model.

use proptest::prelude::*;

use crate::fixture::Fixture;
use crate::model::Model;
use crate::operation::{Operation, operation};

#[derive(Clone, Debug)]
enum Step {
    File(Operation),
    Sync,
    Checkpoint,
    Remount,
    CrashAfterSync,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        30 => operation().prop_map(Step::File),
        3 => Just(Step::Sync),
        1 => Just(Step::Checkpoint),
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
        let mut vault = fixture.open();
        for step in steps {
            match &step {
                Step::File(operation) => {
                    let (answer, expected) = operation.apply(&vault, &mut model);
                    prop_assert_eq!(answer, expected, "{:?}", operation);
                    continue;
                }
                Step::Sync | Step::CrashAfterSync => vault.sync().unwrap(),
                Step::Checkpoint => vault.checkpoint().unwrap(),
                Step::Remount => vault.close().unwrap(),
            }
            if matches!(step, Step::Remount | Step::CrashAfterSync) {
                fixture.options.seen = vec![vault.head()];
                drop(vault);
                vault = fixture.open();
            }
            prop_assert!(Model::of(&vault) == model, "the vault differs after {:?}", step);
        }
        prop_assert!(Model::of(&vault) == model, "the vault differs at the end");
    }
}
