//! Other multipliers that prove the same answer.
//!
//! Where more rows and bounds are tight than y needs, the multipliers fill a polyhedron. A row can
//! only go slack from the corners at which its own is zero, however far away those are.

use crate::numerics::budget::Outcome;
use crate::numerics::columns::Columns;
use crate::numerics::simplex::{Ending, Simplex};
use crate::numerics::vector::dot;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use bilevel_core::internal::{Entry, Wrt};

/// A scaled slack, multiplier or slope below this is zero.
const ZERO: f64 = 1e-7;
/// The most entries of the rows' gradients, which are dense here, and the most sets of multipliers.
const MAX_ENTRIES: usize = 1 << 15;
const MAX_FOUND: usize = 6;

/// For each row or bound that the leader would like to leave at the scaled `iterate`, multipliers
/// that let go of it, if there are any and the problem is small enough.
pub(crate) fn releasing(oracle: &mut Oracle, iterate: &Iterate) -> Outcome<Vec<Vec<f64>>> {
    let (model, duals) = (oracle.model, &iterate.duals);
    let (nx, ny, m) = (model.nx, model.ny, model.lower.count());
    if m == 0 || m * (nx + ny) > MAX_ENTRIES || !oracle.y.is_box() {
        return Ok(Vec::new());
    }
    let (x, w) = iterate.v.split_at(nx);
    let (mut field, mut wishes) = (Vec::new(), vec![0.0; iterate.v.len()]);
    oracle.field(x, w, &mut field)?;
    oracle.record_upper(x, w, Wrt::Both)?;
    oracle.lagrangian_gradient(&duals.constraints, &duals.adjoint, &mut wishes)?;
    let gradient = |i: usize| {
        let weights = Vec::from_iter((0..m).map(|k| f64::from(k == i)));
        oracle.lower.differentiate(0.0, &weights).to_vec()
    };
    let rows: Vec<Vec<f64>> = (0..m).map(gradient).collect();

    // The follower's stationarity, in which the slacks are minus the multipliers of its bounds.
    let open = |is: bool| if is { f64::INFINITY } else { 0.0 };
    let row = |i: usize| (-open(i >= model.lower.inequalities), open(field[ny + i] < ZERO));
    let slack =
        |j: usize| (-open(w[j] - oracle.y.low[j] < ZERO), open(oracle.y.high[j] - w[j] < ZERO));
    let bounds: Vec<_> = (0..m).map(row).chain((0..ny).map(slack)).collect();
    if bounds[..m].iter().all(|(low, high)| low == high) {
        return Ok(Vec::new());
    }
    let slacks = (0..ny).map(|j| (-field[j]).clamp(bounds[m + j].0, bounds[m + j].1));
    let present: Vec<f64> = w[ny..].iter().copied().chain(slacks).collect();
    let pull = |j: usize| (0..m).map(|i| rows[i][nx + j] * present[i]).sum::<f64>();
    let right: Vec<f64> = (0..ny).map(|j| pull(j) + present[m + j]).collect();
    let entry =
        |k: usize| -> Entry { ((k % ny) as u32, (k / ny) as u32, rows[k / ny][nx + k % ny]) };
    let entries: Vec<Entry> = (0..m * ny).map(entry).filter(|entry| entry.2 != 0.0).collect();
    let mut simplex = Simplex::new(Columns::new(ny, m, &entries), &right, &bounds);

    let gain = |k: usize| match k.checked_sub(m) {
        Some(j) => wishes[nx + j] * present[k].signum(),
        None => -duals.adjoint[ny + k],
    };
    let one_sided = |k: usize| bounds[k].0 == 0.0 || bounds[k].1 == 0.0;
    let mut found: Vec<Vec<f64>> = Vec::new();
    for k in (0..m + ny).filter(|&k| one_sided(k) && present[k].abs() > ZERO && gain(k) > ZERO) {
        // A repeated row must go slack with its twin.
        let twin = |i: usize| {
            i.max(k) < m
                && dot(&rows[i], &rows[k])
                    > (1.0 - ZERO) * (dot(&rows[i], &rows[i]) * dot(&rows[k], &rows[k])).sqrt()
        };
        let cost = |i: usize| f64::from(i == k || twin(i)) * present[k].signum();
        let ending = simplex.minimise(&Vec::from_iter((0..m + ny).map(cost)), oracle.meter)?;
        let multipliers: Vec<f64> = (0..m).map(|i| simplex.value(i)).collect();
        let released = (0..m + ny).all(|i| cost(i) == 0.0 || simplex.is_at(i, 0.0));
        if ending == Ending::Optimal && released && !found.contains(&multipliers) {
            found.push(multipliers);
        }
        if found.len() == MAX_FOUND {
            break;
        }
    }
    Ok(found)
}
