//! Runs the check of a fuzz target on its seeds, and on the same damaged copies of them each time.

use std::error::Error;
use std::fs;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};

const CASES: u32 = 3000;
const LONGEST_STRETCH: usize = 24;
const PUNCTUATION: &[u8] = b"\r\n\0 \"'<>&;:,=/\\-%09\xc3\xff";

#[derive(Clone, Debug)]
enum Damage {
    Replace(u8),
    Insert(u8),
    Remove(usize),
    Repeat(usize, usize),
    Cut,
}

/// Makes a property test try the same cases each time.
pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(7970),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Gives `check`, which panics on a fault, each file in `fuzz/seeds/TARGET` and then its mutations.
pub fn run(target: &str, check: fn(&[u8])) -> Result<(), Box<dyn Error>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fuzz/seeds");
    let mut seeds = fs::read_dir(folder.join(target))?
        .map(|entry| fs::read(entry?.path()))
        .collect::<Result<Vec<_>, _>>()?;
    seeds.sort();
    seeds.iter().for_each(|seed| check(seed));

    let inputs = (select(seeds), vec((any::<Index>(), damage()), 1..6)).prop_map(damaged);
    let mut runner = TestRunner::new(ProptestConfig {
        cases: CASES,
        ..seeded()
    });
    let outcome = runner.run(&inputs, |input| {
        check(&input);
        Ok(())
    });
    Ok(outcome?)
}

fn damage() -> impl Strategy<Value = Damage> {
    let byte = || prop_oneof![select(PUNCTUATION), any::<u8>()];
    prop_oneof![
        4 => byte().prop_map(Damage::Replace),
        4 => byte().prop_map(Damage::Insert),
        2 => (1..LONGEST_STRETCH).prop_map(Damage::Remove),
        2 => (1..LONGEST_STRETCH, 1..40_usize).prop_map(|(length, times)| Damage::Repeat(length, times)),
        1 => Just(Damage::Cut),
    ]
}

fn damaged((mut bytes, damages): (Vec<u8>, Vec<(Index, Damage)>)) -> Vec<u8> {
    for (place, damage) in damages {
        let at = place.index(bytes.len() + 1);
        let stretch = |length: usize| at..bytes.len().min(at + length);
        let (range, replacement) = match damage {
            Damage::Replace(byte) => (stretch(1), vec![byte]),
            Damage::Insert(byte) => (stretch(0), vec![byte]),
            Damage::Remove(length) => (stretch(length), Vec::new()),
            Damage::Repeat(length, times) => (stretch(0), bytes[stretch(length)].repeat(times)),
            Damage::Cut => (at..bytes.len(), Vec::new()),
        };
        bytes.splice(range, replacement);
    }
    bytes
}
