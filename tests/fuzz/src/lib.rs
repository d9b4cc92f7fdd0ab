//! Fuzz targets. Where a signature would stop an input, it is signed with a real key, as an insider could.

#![expect(clippy::unwrap_used, reason = "a panic is a finding")]

mod audit;
mod envelopes;
mod rows;
mod sample;
mod stored;
mod typed;

/// Some parsers, and the code that first uses what they return.
pub struct Target {
    /// What `tests/fuzz/run` calls it.
    pub name: &'static str,
    /// Sound inputs.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Returns whether the input was taken as sound. It must not panic or hang.
    pub run: fn(&[u8]) -> bool,
}

/// All of them.
pub const TARGETS: [Target; 8] = [
    stored::JOURNAL,
    stored::KEYRING,
    stored::OBJECTS,
    rows::ROWS,
    envelopes::ENVELOPES,
    audit::AUDIT,
    typed::ROSTER,
    typed::TEXT,
];

#[test]
fn every_seed_is_sound_and_changing_its_bytes_brings_refusals_and_no_panic() {
    for Target { name, seeds, run } in TARGETS {
        let (seeds, mut refused) = (seeds(), 0);
        seeds.iter().for_each(|seed| assert!(run(seed), "{name}: {}", String::from_utf8_lossy(seed)));
        for (round, seed) in (0_u32..100).zip(seeds.iter().cycle()) {
            let (mut input, dice) = (seed.clone(), strongroom_common::Hash::of(&round.to_be_bytes()));
            for &[high, low, byte] in dice.as_bytes().as_chunks().0.iter().take(1 + round as usize % 4) {
                input[usize::from(u16::from_be_bytes([high, low])) % seed.len()] = byte;
            }
            refused += usize::from(!run(&input));
        }
        assert!(refused > 0, "{name}");
    }
}
