//! Runs the target `$FUZZ_TARGET` under libFuzzer, after writing its seeds to `$FUZZ_CORPUS`. With no target, it lists them.

use std::sync::LazyLock;
use std::{env, fs};

use crate::{TARGETS, Target};

static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
    let Some(target) =
        TARGETS.iter().find(|target| env::var("FUZZ_TARGET").is_ok_and(|name| name == target.name))
    else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(0);
    };
    if let Ok(corpus) = env::var("FUZZ_CORPUS") {
        for (number, seed) in (target.seeds)().iter().enumerate() {
            fs::write(format!("{corpus}/seed-{number}"), seed).expect("the corpus is writable");
        }
    }
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&CHOSEN), |input: &[u8]| {
    (CHOSEN.run)(input);
});
