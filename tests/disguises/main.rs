//! Problems with exact answers, in disguises that must change neither an answer nor a claim.
//!
//! `DISGUISES=20000 cargo test --release --test disguises -- --nocapture` runs more of them.

mod classics;
mod disguise;
mod enumeration;

use bilevel::prelude::*;
use disguise::{Disguise, Verdict};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

#[test]
fn no_claim_is_false_and_nearly_all_converge() {
    let (first, count) = (setting("FIRST_SEED", 0), setting("DISGUISES", 300));
    let (mut right, mut silent, mut wrong) = (0, 0, 0);
    for seed in first..first + count {
        let plain = if seed % 3 == 0 { enumeration::draw(seed / 3) } else { classics::draw(seed) };
        let disguise = Disguise::new(&plain, seed);
        let solution = disguise.solver().threads(1).solve(&disguise.problem()).unwrap();
        match disguise.judge(&solution) {
            Verdict::Right => right += 1,
            Verdict::Silent => {
                silent += 1;
                println!("seed {seed}, {disguise}: {:?}", solution.status);
            }
            Verdict::Wrong => {
                wrong += 1;
                println!("seed {seed}, {disguise}: FALSELY {:?}", solution.status);
            }
        }
    }
    println!("{right} right, {silent} without a claim, {wrong} false");
    assert!(wrong == 0 && 100 * right >= 99 * count);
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
