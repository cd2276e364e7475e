//! Sizes that do not fit in memory.

use crate::*;
use bilevel::paper::{KktPoint, Minimax, MinimaxMethod, PenaltyMethod, hypergradient};
use std::process::Command;

/// Set in the child process that runs under the cap.
const CAPPED: &str = "BILEVEL_TEST_CAPPED";

#[test]
fn a_size_that_cannot_be_allocated_is_an_error() {
    if std::env::var_os(CAPPED).is_some() {
        return every_entry_point_refuses();
    }
    let child = Command::new("sh")
        .args(["-c", r#"ulimit -v 4000000 && exec "$0" --exact "$1""#])
        .arg(std::env::current_exe().unwrap())
        .arg("memory::a_size_that_cannot_be_allocated_is_an_error")
        .env(CAPPED, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&child.stdout);
    assert!(child.status.success() && report.contains("1 passed"), "{child:?}");
}

fn every_entry_point_refuses() {
    let solver = Solver::new().threads(1);
    let mut solution = converged(solver.clone(), &market(12.0));
    // Most machines could hold the first size, but for the cap. The last has no room for a copy of y.
    for ny in [1 << 23, 1 << 26, 1 << 28] {
        let problem = Problem::new(1, ny).upper(|_, y| y[0]).lower(|_, y| dot(y, y));
        let l1 = || L1Norm::new(1.0).unwrap();
        let game = Minimax::new(1, ny, |x, y| x[0] * y[0], l1(), l1());
        solution.y = vec![0.0; ny];
        let (x, y) = (&solution.x, &solution.y);
        for error in [
            solver.solve(&problem).err(),
            solver.check(&problem).err(),
            solver.best_response(&problem, x).err(),
            solver.certify(&problem, x, y).err(),
            solver.worst_case(&problem, &solution).err(),
            PenaltyMethod::dynamic(1e-4).solve(&problem).err(),
            MinimaxMethod::nonconvex_concave(1.0, 0.1, 0.01).solve(&game).err(),
            KktPoint::new([0.0], [0.0], [0.0], 1.0).residuals(&problem).err(),
            hypergradient(&problem, x, y).err(),
        ] {
            let error = error.unwrap();
            assert!(matches!(error, Error::OutOfMemory { variables, .. } if variables == ny + 1));
            assert!(error.to_string().contains("memory"), "{error}");
        }
    }
}
