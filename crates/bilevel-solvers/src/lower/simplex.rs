//! The simplex method, for a sweep over many x that differ in a few entries.
//!
//! The lower level must be a linear or quadratic programme at each x. Each solve starts from the
//! last basis, and pivots only where the change of x reaches.

use super::{Accuracy, Guess, Kind, LowerSolver, LowerStatus};
use crate::numerics::simplex::{self, Ending, Simplex};
use crate::numerics::{Columns, Outcome};
use crate::problem::{Context, Fit, Oracle, violation};
use bilevel_core::internal::{Entry, Evaluator, Level, Sparse, Wrt};

pub(super) const KIND: Kind = Kind {
    name: "simplex",
    fit: |Context { model, structure, .. }, guess| {
        let is_programme = structure.pattern.as_ref().is_some_and(|pattern| pattern.affine_in_w);
        (guess == Guess::Sweep && is_programme && model.y.groups().len() == 0)
            .then_some(Fit::Preferred)
    },
    build: |context, _| {
        let evaluator = Evaluator::new(context.model, Level::Lower);
        Box::new(Warm { context, evaluator, programme: None, residual: f64::INFINITY })
    },
};

/// The scaled weight of the leader's objective that breaks ties: far above the simplex method's
/// tolerance, and far below any real cost.
const TILT: f64 = 1e-6;
/// The residual that is accepted, as that tolerance is fixed.
const ACCEPTABLE: f64 = 1e-8;
/// The work of reading one entry of the derivatives, or of setting one variable's data.
const ENTRY_WORK: usize = 60;

struct Warm<'a> {
    context: Context<'a>,
    evaluator: Evaluator<'a>,
    /// With the Jacobian and the Hessian by y that it was last given.
    programme: Option<(Simplex, [Columns; 2])>,
    residual: f64,
}

/// The constraints' Jacobian by y, and the Hessian by y, which also covers the slacks.
fn matrices(Context { model, .. }: Context, sparse: &Sparse) -> [Columns; 2] {
    let (nx, ny, m) = (model.nx as u32, model.ny, model.lower.count());
    let by_y = |&(i, j, v): &Entry| Some((i, j.checked_sub(nx)?, v));
    let jacobian = Vec::from_iter(sparse.jacobian.iter().filter_map(by_y));
    let half = sparse
        .half
        .iter()
        .filter_map(by_y)
        .filter_map(|(i, j, v)| Some((i.checked_sub(nx)?, j, v)));
    let hessian = Vec::from_iter(half.flat_map(|(i, j, v)| [(i, j, v), (j, i, v)]));
    [Columns::new(m, ny, &jacobian), Columns::new(ny + m, ny + m, &hessian)]
}

impl Warm<'_> {
    /// Gives the programme its matrices and right-hand side at `x`, and returns its costs there.
    fn update(&mut self, oracle: &Oracle, x: &[f64]) -> Outcome<Option<Vec<f64>>> {
        let (context @ Context { model, structure, .. }, meter) = (self.context, oracle.meter);
        let x = Vec::from_iter(x.iter().zip(&oracle.scale.units).map(|(x, unit)| x * unit));
        meter.charge(|counts| &mut counts.lower)?;
        let values = self.evaluator.record(&x, &vec![0.0; model.ny], Wrt::Both)?;
        let right = Vec::from_iter(values[1..].iter().map(|value| -value));
        let costs = self.evaluator.gradient(&[1.0])[model.nx..].to_vec();
        meter.add_work(2 * self.evaluator.work() + ENTRY_WORK * (costs.len() + right.len()));
        if self.programme.is_none()
            || !structure.pattern.as_ref().is_some_and(|pattern| pattern.affine)
        {
            let Some(sparse) = self.evaluator.multiplied_out() else { return Ok(None) };
            meter.add_work(2 * ENTRY_WORK * (sparse.jacobian.len() + sparse.half.len()));
            let [jacobian, hessian] = matrices(context, &sparse);
            let (mut simplex, is_curved_anew) = match self.programme.take() {
                Some((mut simplex, [old, curved]))
                    if (&old.starts, &old.rows) == (&jacobian.starts, &jacobian.rows) =>
                {
                    jacobian
                        .entries()
                        .for_each(|(i, j, v)| simplex.set_entry(i as usize, j as usize, v));
                    (simplex, curved.values != hessian.values)
                }
                _ => {
                    let slack = |i: usize| {
                        (0.0, if i < model.lower.inequalities { f64::INFINITY } else { 0.0 })
                    };
                    let own = (0..model.ny).map(|j| model.bounds(model.nx + j));
                    let bounds = Vec::from_iter(own.chain((0..right.len()).map(slack)));
                    let units = simplex::units(&jacobian, &right, &bounds);
                    (Simplex::new(jacobian.clone(), &right, &bounds, &units), true)
                }
            };
            if is_curved_anew {
                simplex = simplex.with_hessian(hessian.clone());
                simplex.set_hessian_weight(1.0);
                simplex.forget_rounding();
            }
            self.programme = Some((simplex, [jacobian, hessian]));
        }
        if let Some((simplex, _)) = &mut self.programme {
            right.iter().enumerate().for_each(|(i, &value)| simplex.set_right(i, value));
        }
        Ok(Some(costs))
    }
}

impl LowerSolver for Warm<'_> {
    /// Among several solutions it takes the one that the leader's gradient at `w` prefers.
    fn solve(
        &mut self,
        oracle: &mut Oracle,
        x: &[f64],
        w: &mut [f64],
        accuracy: Accuracy,
    ) -> Outcome<LowerStatus> {
        let (model, scale) = (oracle.model, oracle.scale);
        self.residual = f64::INFINITY;
        let Some((costs, (simplex, _))) = self.update(oracle, x)?.zip(self.programme.as_mut())
        else {
            return Ok(LowerStatus::Stalled);
        };
        let units = &scale.units[model.nx..];
        if self.context.structure.flat {
            oracle.record_upper(x, w, Wrt::Both)?;
            let gradient = &oracle.upper.differentiate(1.0, &[])[model.nx..];
            for (j, (cost, unit)) in costs.iter().zip(units).enumerate() {
                let tilt = Some(TILT * gradient[j] / (unit * scale.lower[0]))
                    .filter(|tilt| tilt.is_finite());
                simplex.set_cost(j, [cost + tilt.unwrap_or(0.0); 2]);
            }
            simplex.minimise(oracle.meter)?;
        }
        costs.iter().enumerate().for_each(|(j, &cost)| simplex.set_cost(j, [cost; 2]));
        match simplex.minimise(oracle.meter)? {
            Ending::Optimal => {}
            Ending::Infeasible => return Ok(LowerStatus::Infeasible),
            Ending::Unbounded => return Ok(LowerStatus::Unbounded),
            Ending::Stuck => return Ok(LowerStatus::Stalled),
        }
        for (j, (w, unit)) in w.iter_mut().zip(scale.all_units().skip(model.nx)).enumerate() {
            let (low, high) = model.bounds(model.nx + j);
            let value = if j < model.ny { simplex.value(j) } else { simplex.multiplier(j) };
            *w = value.clamp(low, high) / unit;
        }
        let (y, multipliers) = w.split_at(model.ny);
        let violation = violation(model.lower, oracle.lower.record(x, y, Wrt::Y)?);
        let gradient = oracle.lower.differentiate(1.0, multipliers);
        self.residual = oracle.y.residual(y, gradient, &mut Vec::new()).max(violation);
        let is_solved = self.residual <= accuracy.residual.max(ACCEPTABLE);
        Ok(if is_solved { LowerStatus::Solved } else { LowerStatus::Stalled })
    }

    fn residual(&self) -> f64 {
        self.residual
    }
}
