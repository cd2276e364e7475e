//! Problems with exact answers, in disguises that must change neither an answer nor a claim.
//!
//! `DISGUISES=20000 cargo test --release --test disguises -- --nocapture` runs more of them.

mod classics;
mod decisions;
mod disguise;
mod enumeration;

use bilevel::prelude::*;
use disguise::{Disguise, Plain, Verdict};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

fn plain(seed: u64) -> Plain {
    if seed.is_multiple_of(3) { enumeration::draw(seed / 3) } else { classics::draw(seed) }
}

fn verdict(seed: u64) -> Verdict {
    judge(&Disguise::new(&plain(seed), seed), seed)
}

/// Solves a disguise, and prints it unless it ends right.
fn judge(disguise: &Disguise, seed: u64) -> Verdict {
    let solution = disguise.solver().threads(1).solve(&disguise.problem()).unwrap();
    let verdict = disguise.judge(&solution);
    if verdict != Verdict::Right {
        println!("seed {seed}, {disguise}: {verdict:?}, {:?}", solution.status);
    }
    verdict
}

/// The seeds of one test.
fn seeds(count: u64) -> std::ops::Range<u64> {
    setting("FIRST_SEED", 0)..setting("FIRST_SEED", 0) + setting("DISGUISES", count)
}

#[test]
fn no_claim_is_false_and_nearly_all_converge() {
    assert_nearly_all_right(seeds(180).map(verdict).collect());
}

#[test]
fn loose_bounds_may_be_rows() {
    let verdict = |seed| Some(judge(&Disguise::new(&plain(seed), seed).fenced()?, seed));
    assert_nearly_all_right(seeds(180).filter_map(verdict).collect());
    // Rows that outvote a slope, that alone give a length, and that hide a disc; a hill whose
    // valleys lie between two of the values that are compared; and one that the units dwarf.
    assert_eq!(
        [466, 217, 18631, 106535, 804061].map(verdict),
        [(); 5].map(|()| Some(Verdict::Right))
    );
}

fn assert_nearly_all_right(verdicts: Vec<Verdict>) {
    let [right, silent, wrong] = [Verdict::Right, Verdict::Silent, Verdict::Wrong]
        .map(|kind| verdicts.iter().filter(|&verdict| *verdict == kind).count());
    println!("{right} right, {silent} without a claim, {wrong} false");
    assert!(wrong == 0 && 100 * right >= 99 * verdicts.len());
}

#[test]
fn rare_ways_down_are_found() {
    // A hill under a large constant, wells in a loose box and in unequal units, a follower without curvature, a toll
    // among thousands of variables, a wedge that needs other multipliers, a hill with a short unit, and a wedge
    // and a flat hill among forty other variables.
    for seed in [350, 899, 2222, 2990, 6299, 10011, 107617, 304233, 313795] {
        assert_eq!(verdict(seed), Verdict::Right);
    }
    // Among forty other variables: wedges on the edge of what the follower can answer, and a kink
    // whose multiplier is shared by repeated rows.
    for seed in [314856, 409872, 413661, 418437, 408294] {
        assert_eq!(verdict(seed), Verdict::Right);
    }
    // A wedge along a row that is nearly parallel to a bound.
    assert_eq!(verdict(3012210), Verdict::Right);
    // A flat hill beside a steep cost.
    assert_ne!(verdict(109229), Verdict::Wrong);
}

#[test]
fn most_minima_are_global() {
    let (mut solvable, mut global) = (0, 0);
    for seed in 0..400 {
        let plain = enumeration::draw(seed);
        let disguise = Disguise::none(&plain);
        let solution = Solver::new().threads(1).solve(&disguise.problem()).unwrap();
        assert_eq!(disguise.judge(&solution), Verdict::Right, "seed {seed}: {solution}");
        if let Some(optimum) = enumeration::optimum(seed) {
            assert!(solution.objective >= optimum - 1e-5, "seed {seed}: {optimum}\n{solution}");
            solvable += 1;
            global += usize::from(solution.objective <= optimum + 1e-5);
        }
    }
    println!("{global} of {solvable} solvable problems ended at their global minimum");
    assert!(global * 100 >= solvable * 97, "{global} of {solvable}");
}
