//! Saving and loading solutions.

use crate::*;

#[test]
fn a_solution_loads_bit_for_bit() {
    let mut solution = converged(Solver::new().record_history(), &two_vertices());
    solution.x = vec![INF, -INF, f64::NAN, -f64::NAN, -0.0, 5e-324, 0.1 + 0.2, f64::MAX];
    let mut loaded: Solution =
        serde_json::from_str(&serde_json::to_string(&solution).unwrap()).unwrap();
    let bits = |x: Vec<f64>| x.into_iter().map(f64::to_bits).collect::<Vec<_>>();
    assert_eq!(bits(std::mem::take(&mut loaded.x)), bits(std::mem::take(&mut solution.x)));
    assert_eq!(loaded, solution);
}

#[test]
fn format_1_opens_whole_and_resumes() {
    let text = include_str!("solution-format-1.json");
    let saved: Solution = serde_json::from_str(text).unwrap();
    assert_eq!(
        serde_json::to_value(&saved).unwrap(),
        serde_json::from_str::<serde_json::Value>(text).unwrap()
    );
    let resumed = converged(Solver::new().resume(&saved).record_history(), &two_vertices());
    assert_near(&[resumed.x[0], resumed.y[0]], &[4.0, 4.0], 1e-8);
    assert!(resumed.history.len() <= 2, "{:?}", resumed.history);

    let newer = serde_json::from_str::<Solution>(&text.replace("\"format\": 1", "\"format\": 2"));
    assert!(newer.unwrap_err().to_string().contains("format 1, not 2"));
}
