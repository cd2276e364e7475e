//! The follower's problem by the reduced-space active-set method, with a basis for each block.
//!
//! Its constraints are read once. Each solve goes on from the bases of the last, and evaluates only
//! the part of the objective that follows the aggregates.

mod objective;

use super::{Accuracy, Kind, LowerSolver, LowerStatus};
use crate::numerics::reduced::{Ending, Reduced, Sensitivity};
use crate::numerics::{Columns, Meter, Outcome, add_scaled, max_abs};
use crate::problem::{Decomposition, Fit, Oracle, Scale};
use bilevel_core::internal::Model;
pub(crate) use objective::{Combined, Upper};

pub(super) const KIND: Kind = Kind {
    name: "reduced",
    fit: |context, _| context.structure.decomposition.is_some().then_some(Fit::Preferred),
    build: |context, oracle| {
        let decomposition = context.structure.decomposition.as_deref();
        Box::new(Warm(
            decomposition.map(|found| Programme::new(context.model, found, oracle.scale)),
        ))
    },
};

/// An objective over the follower's feasible set, with the last point and its bases.
pub(crate) struct Programme<'a> {
    decomposition: &'a Decomposition,
    pub objective: Combined<'a>,
    pub point: Option<Reduced<'a>>,
    /// The largest factor from the method's reduced costs to scaled ones.
    factor: f64,
    /// The length scale of each aggregate.
    pub lengths: Vec<f64>,
}

impl<'a> Programme<'a> {
    /// With the scaled lower objective.
    pub fn new(model: &'a Model<'a>, decomposition: &'a Decomposition, scale: &Scale) -> Self {
        let (factor, lengths) = decomposition.polyhedron.measure(&scale.units[model.nx..]);
        let objective = Combined::new(model, decomposition, scale.lower[0]);
        Self { decomposition, objective, point: None, factor, lengths }
    }

    /// Minimises at the scaled `x`, to this scaled `residual` or else roughly. Without a point, it starts from the
    /// scaled `guess` at y. Its own meter counts the work.
    pub fn minimise(
        &mut self,
        (x, guess): (&[f64], &[f64]),
        scale: &Scale,
        residual: Option<f64>,
    ) -> Outcome<Ending> {
        let Self { decomposition, objective, point, factor, .. } = self;
        let unscaled = |v: &[f64], first: usize| {
            Vec::from_iter(v.iter().zip(&scale.units[first..]).map(|(v, unit)| v * unit))
        };
        objective.x = unscaled(x, 0);
        if decomposition.fixed.as_ref().is_some_and(|fixed| *fixed != objective.x) {
            return Ok(Ending::Stuck);
        } else if point.is_none() {
            *point = Reduced::new(&decomposition.polyhedron, &unscaled(guess, x.len()), objective)?;
        }
        point.as_mut().map_or(Ok(Ending::Undefined), |point| {
            point.minimise(objective, residual.map(|residual| residual / *factor))
        })
    }

    /// Passes what its own meter has counted to the solve's `meter`.
    pub fn settle(&mut self, meter: &Meter) {
        let own = std::mem::replace(&mut self.objective.meter, meter.share(1));
        meter.absorb(own.evaluations(), own.work());
    }

    /// How the last solution follows these `free` entries of the scaled x, unless that takes more
    /// than this `most` work. The lower triangle of the objective's Hessian by them goes to `direct`.
    pub fn sensitivity(
        &mut self,
        (free, scale): (&[usize], &Scale),
        mut direct: impl FnMut(usize, usize, f64),
        most: usize,
    ) -> Option<Sensitivity<'_>> {
        let (objective, point, mut mixed) = (&mut self.objective, self.point.as_ref()?, Vec::new());
        let mut places = vec![None; objective.x.len()];
        free.iter().enumerate().for_each(|(k, &i)| places[i] = Some(k));
        (objective.mixed_work() <= most && objective.differentiate([true; 2])).then_some(())?;
        let second = |i: usize, j: usize, half: f64| {
            let (i, j) = (i.min(j), i.max(j));
            let Some(&Some(a)) = places.get(i) else { return };
            let half = if half.is_finite() { half * scale.units[i] } else { 0.0 };
            match places.get(j) {
                None => mixed.push((a as u32, (j - places.len()) as u32, half)),
                Some(&Some(b)) => {
                    direct(b, a, half * scale.units[j] * if a == b { 2.0 } else { 1.0 })
                }
                Some(None) => {}
            }
        };
        objective.visit(|_, _| {}, second);
        point.sensitivity(&Columns::new(free.len(), point.aggregates().len(), &mixed), most)
    }

    /// Proximal terms around the last point, with which no aggregate's response to x in these `units` adds
    /// more than this `most` curvature to the least value. `work` limits the derivatives.
    pub fn anchors(&mut self, units: &[f64], most: f64, work: usize) -> Vec<(usize, f64, f64)> {
        let (objective, Some(point)) = (&mut self.objective, &self.point) else {
            return Vec::new();
        };
        let (nx, mut lacks) = (objective.x.len(), vec![0.0_f64; self.lengths.len()]);
        if objective.mixed_work() <= work && objective.differentiate([true; 2]) {
            let mut own = lacks.clone();
            objective.visit(
                |_, _| {},
                |i, j, half| match (i.min(j), i.max(j).checked_sub(nx)) {
                    (i, Some(k)) if i < nx => {
                        lacks[k] = lacks[k].max((half * units[i]).powi(2) / most)
                    }
                    (_, Some(k)) if i == j => own[k] += 2.0 * half,
                    _ => {}
                },
            );
            add_scaled(&mut lacks, -1.0, &own);
        }
        let anchors =
            lacks.into_iter().enumerate().filter(|&(_, lack)| lack > 0.0 && lack.is_finite());
        anchors.map(|(k, lack)| (k, point.aggregates()[k], lack)).collect()
    }

    /// The scaled residual of the last solve, for the objective without its anchors.
    pub fn residual(&self) -> f64 {
        let Some(point) = &self.point else { return f64::INFINITY };
        let pull = |&(k, centre, curvature): &(usize, f64, f64)| {
            curvature * (point.aggregates()[k] - centre) * self.lengths[k]
        };
        point.error * self.factor + max_abs(self.objective.anchors.iter().map(pull))
    }

    /// Writes the scaled y and multipliers.
    pub fn write(&self, scale: &Scale, w: &mut [f64]) {
        let Some(point) = &self.point else { return };
        let (y, multipliers) = w.split_at_mut(point.y().len());
        let units = &scale.units[self.objective.x.len()..];
        y.iter_mut().zip(point.y().iter().zip(units)).for_each(|(y, (own, unit))| *y = own / unit);
        point.multipliers(multipliers);
        multipliers.iter_mut().zip(&scale.lower[1..]).for_each(|(m, factor)| *m /= factor);
    }
}

struct Warm<'a>(Option<Programme<'a>>);

impl LowerSolver for Warm<'_> {
    fn solve(
        &mut self,
        oracle: &mut Oracle,
        x: &[f64],
        w: &mut [f64],
        accuracy: Accuracy,
    ) -> Outcome<LowerStatus> {
        let (Some(programme), Oracle { model, scale, meter, .. }) = (&mut self.0, oracle) else {
            return Ok(LowerStatus::Stalled);
        };
        let residual = if accuracy.rough { None } else { Some(0.1 * accuracy.residual) };
        programme.objective.meter = meter.share(1);
        let ending = programme.minimise((x, &w[..model.ny]), scale, residual);
        programme.settle(meter);
        programme.point.iter_mut().filter(|_| ending.is_ok()).for_each(Reduced::refine);
        programme.write(scale, w);
        let concave = programme.point.as_ref().is_some_and(Reduced::is_concave);
        Ok(match ending? {
            Ending::Solved if !concave => LowerStatus::Solved,
            Ending::Infeasible => LowerStatus::Infeasible,
            Ending::Unbounded => LowerStatus::Unbounded,
            _ => LowerStatus::Stalled,
        })
    }

    fn residual(&self) -> f64 {
        self.0.as_ref().map_or(f64::INFINITY, Programme::residual)
    }

    fn met_negative_curvature(&self) -> bool {
        self.0.iter().flat_map(|programme| &programme.point).any(Reduced::is_concave)
    }
}
