//! Fuzz targets. Where a signature would stop an input, it is signed with a real key, as an insider could.

#![cfg_attr(feature = "libfuzzer", no_main)]
#![expect(clippy::unwrap_used, reason = "a panic is a finding")]

mod attestation;
mod audit;
mod envelopes;
mod guest;
#[cfg(feature = "libfuzzer")]
mod libfuzzer;
mod rows;
mod sample;
mod stored;
mod ticket;
mod typed;

/// Some parsers, and the code that first uses what they return.
#[cfg_attr(not(any(test, feature = "libfuzzer")), expect(dead_code, reason = "they are only listed"))]
struct Target {
    /// What `tests/fuzz/run` calls it.
    name: &'static str,
    /// Sound inputs.
    seeds: fn() -> Vec<Vec<u8>>,
    /// Returns whether the input was taken as sound. It must not panic or hang.
    run: fn(&[u8]) -> bool,
}

const TARGETS: [Target; 11] = [
    stored::JOURNAL,
    stored::KEYRING,
    stored::OBJECTS,
    rows::ROWS,
    envelopes::ENVELOPES,
    attestation::ATTESTATION,
    ticket::TICKET,
    guest::GUEST,
    audit::AUDIT,
    typed::ROSTER,
    typed::TEXT,
];

#[cfg(not(feature = "libfuzzer"))]
fn main() {
    println!("`tests/fuzz/run` fuzzes: {}", TARGETS.map(|target| target.name).join(", "));
}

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
