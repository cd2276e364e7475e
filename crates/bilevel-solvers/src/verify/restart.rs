//! Perturbed restarts from a stationary point.
//!
//! The method restarts from a small perturbation of every variable, and then from the opposite
//! one. Its steps amplify any descent direction, whatever the size of the problem, and otherwise
//! they return to the point.

use super::descent::{Centre, DescentSearch, Found, WORK};
use crate::Status;
use crate::numerics::{CHEAP_WORK, Halt, Outcome, PERTURBATION, STEEP, inwards, max_abs};
use crate::problem::{Candidate, Iterate, Monitor, NEARLY_FEASIBLE, Oracle, Penalty, Run, Start};
use crate::verify::certificate;
use bilevel_core::internal::Wrt;

/// A restart may take these evaluations, and then as many as [`WORK`] pays for: at least a quarter
/// of those that led to the point, and at most five times as many.
const EVALUATIONS: u64 = 400;
/// A restart that comes this near to the point, in scaled variables, has returned to it.
const RETURNED: f64 = 0.25 * PERTURBATION;
/// The step lengths along a flat direction, tried while the objective does not rise. A quadratic
/// term shows at the first, a quartic one at the second, and the others reveal what a large
/// constant or a poor scaling hides.
const STEP_LENGTHS: [f64; 8] = [0.1, 0.5, 3.0, 20.0, 150.0, 1e3, 2e4, 4e5];
/// The penalties that are tried in turn from a point that seems lower.
const LARGER_PENALTIES: [f64; 2] = [1e3, 1e6];

impl DescentSearch<'_> {
    pub(super) fn restart_nearby(&mut self) -> Outcome<Found> {
        let (model, Centre { point: centre, scale, cost, .. }) = (self.context.model, self.centre);
        let (point, structure) = (centre.iterate.point(model), self.context.structure);
        let affordable = cost.1 <= WORK;
        let cheap = affordable && structure.tiny;
        // The constraints of a sparse lower level form narrow cones, which one pair may miss.
        let thorough = (cheap || structure.pattern.is_some()) && cost.1 <= CHEAP_WORK;
        // Convex pieces have no saddle point, and the subproblems on the pieces escape those of a
        // bilinear objective. Restarts could then only find another minimum nearby.
        let settled = match structure.bilinear {
            Some(_) => !structure.tiny,
            None => structure.convex && model.x.groups().len() == 0 && !affordable,
        };
        let (oracle, allowance) = (&mut self.context.oracle(scale, self.meter), self.allowance());
        let (scaled, tolerance) = (scale.scaled(&centre.iterate), self.context.tolerance);
        let sparse = !settled
            && !affordable
            && structure.piecewise
            && structure.pattern.is_some()
            && structure.is_sparse();
        if !settled && self.is_spent() {
            return Ok(Found::OutOfWork);
        } else if sparse && super::curvature::is_strict(oracle, &scaled, (tolerance, allowance))? {
            return Ok(Found::Nothing);
        }
        let pairs = if settled { 0 } else { 1 + u64::from(thorough) };
        // Strongly active bounds are ignored on a small problem, to search more widely, and on one
        // that is not quadratic, where a lower level without curvature allows any multiplier.
        let strongly_active = if structure.quadratic && !cheap && pairs > 0 {
            certificate::residuals(oracle, &scaled, tolerance)?.strongly_active
        } else {
            vec![false; point.len()]
        };
        // A large lower level that is solved at each x would only have to undo a dense y.
        let sparse = structure.reducible && !structure.tiny;
        let perturb = |seed: u64, side: f64| {
            // No descent direction leaves a strongly active bound. The second pair stays on all
            // active bounds, as a descent direction may run along them.
            let on_bound = |i: usize| <[f64; 2]>::from(model.bounds(i)).contains(&point[i]);
            let zero = |i: usize| sparse && i >= model.nx && (point[i] == 0.0 || !affordable);
            let follows = |i: usize| i >= model.nx && structure.decomposition.is_some();
            let stays =
                |i: usize| strongly_active[i] || zero(i) || follows(i) || (seed > 0 && on_bound(i));
            let radius = |i: usize| if stays(i) { 0.0 } else { side * scale.units[i] };
            (inwards(point, seed, |i| model.bounds(i), radius), affordable)
        };
        let sides = [PERTURBATION, -PERTURBATION];
        let perturbed =
            (0..pairs).flat_map(|seed| sides.into_iter().map(move |side| perturb(seed, side)));
        let bilinear = settled && structure.bilinear.is_some();
        let edge = if bilinear { None } else { super::plateau::edge(oracle, &scaled)? };
        let starts = edge.map(|point| (point, true)).into_iter().chain(perturbed);
        let mut found = Found::Nothing;
        for (k, (point, careful)) in starts.enumerate() {
            if k >= 2 && self.work_left() == 0 {
                return found.or_else(|| Ok(Found::OutOfWork));
            }
            // Without lower-level curvature the adjoint can be any size, and pull a restart back.
            let mut iterate = centre.iterate.clone();
            iterate.v[..point.len()].copy_from_slice(&point);
            if k % 2 == 1 && !structure.quadratic && careful {
                iterate.duals.adjoint.fill(0.0);
            }
            found = found.or_else(|| self.restart(iterate, careful))?;
        }
        found.or_else(|| self.leave_bounds(oracle))
    }

    /// Compares values away from the weakly active bounds of x. A restart can fall back onto
    /// those bounds if the descent direction is flat at first.
    fn leave_bounds(&mut self, oracle: &mut Oracle) -> Outcome<Found> {
        let (model, Centre { point: centre, scale, .. }) = (self.context.model, self.centre);
        let side = |(i, &v): (usize, &f64)| {
            let (low, high) = model.bounds(i);
            let radius = RETURNED * scale.units[i];
            let near = |bound: f64| f64::from(i < model.nx && (v - bound).abs() < radius);
            near(low) - near(high)
        };
        let mut moves = Vec::from_iter(centre.iterate.point(model).iter().enumerate().map(side));
        // A quadratic has no such direction.
        if self.context.structure.quadratic || max_abs(&moves) == 0.0 {
            return Ok(Found::Nothing);
        }
        let scaled = scale.scaled(&centre.iterate);
        let found = certificate::residuals(oracle, &scaled, self.context.tolerance)?;
        // Without lower-level curvature an adjoint can make any bound look strongly active, so one
        // that the upper objective itself would leave does not count.
        let (x, w) = scaled.v.split_at(model.nx);
        oracle.record_upper(x, w, Wrt::Both)?;
        oracle.upper.differentiate(1.0, &scaled.duals.constraints);
        for (i, entry) in moves.iter_mut().enumerate() {
            let leaves = *entry * oracle.upper.gradient[i] < 0.0;
            *entry = if found.strongly_active[i] && !leaves { 0.0 } else { *entry };
        }
        if max_abs(&moves) == 0.0 {
            return Ok(Found::Nothing);
        }
        let trial = self.extrapolate(&moves, 20 * EVALUATIONS)?;
        if self.is_lower(&trial) { self.restart(trial.iterate, true) } else { self.rescale(&trial) }
    }

    /// Restarts in its own scaling from a `point` that is lower, but by too little to count. A flat
    /// maximum has no natural length, so the centre's scaling may hide the whole decrease.
    fn rescale(&mut self, point: &Candidate) -> Outcome<Found> {
        let (context, centre) = (self.context, self.centre);
        let slightly_lower = point.objective < centre.point.objective && !self.is_lower(point);
        if !context.structure.quadratic && slightly_lower {
            let at = point.iterate.point(context.model);
            let scale = context.scale.for_certificate(context.model, at, self.meter)?;
            let decrease = centre.point.objective - point.objective;
            let is_finer = scale.upper[0] > STEEP * centre.scale.upper[0];
            if is_finer && decrease > context.resolution(&scale, point.objective) {
                let centre = Centre { scale: &scale, ..centre };
                let mut finer = DescentSearch::new(context, self.methods, centre, self.meter);
                let found = finer.restart(point.iterate.clone(), true);
                self.history.append(&mut finer.history);
                return found;
            }
        }
        Ok(Found::Nothing)
    }

    /// The evaluations for one restart.
    pub(super) fn evaluations(&self) -> u64 {
        let (evaluations, work) = self.centre.cost;
        let affordable = WORK.saturating_mul(evaluations) / work.max(1);
        EVALUATIONS + affordable.clamp(evaluations / 4, 5 * evaluations)
    }

    pub(super) fn has_settled_lower(&self, run: &Run) -> bool {
        matches!(run.status, Status::Converged | Status::Unbounded)
            && run.end.objective < self.goal()
    }

    fn classify(&self, run: Run) -> Found {
        match run.status {
            _ if self.has_settled_lower(&run) => Found::Improved(run.end, run.status),
            _ if self.is_lower(&run.end) => Found::Improved(run.end, Status::Stalled),
            Status::EvaluationLimit => Found::OutOfWork,
            _ => Found::Nothing,
        }
    }

    /// Descends from `iterate`. A `careful` restart uses a large penalty, and first evaluates the
    /// point itself, which has to suffice if runs are costly. Otherwise the penalty may be as small
    /// as the centre's, which takes fewer steps.
    pub(super) fn restart(&mut self, mut iterate: Iterate, careful: bool) -> Outcome<Found> {
        let (model, Centre { point: centre, scale, cost, .. }) = (self.context.model, self.centre);
        let evaluations = self.evaluations();
        let least = if careful { Penalty::MEDIUM } else { Penalty::SMALL };
        let rho = scale.scaled(&centre.iterate).duals.penalty.clamp(least.rho, 1e3);
        let penalty = Penalty { rho, solve_lower: true };

        model.project(&mut iterate.v[..model.start.len()]);
        let mut trial =
            Candidate { iterate, objective: f64::NAN, infeasibility: centre.infeasibility };
        // With a single x, a higher value on each side leaves no descent direction.
        let line = model.nx == 1 && cost.1 > WORK && model.upper.count() == 0;
        if careful || line {
            self.solve_lower(&mut trial, if line { 20 * evaluations } else { evaluations })?;
        }
        let enough = if careful { self.goal() } else { self.ceiling() };
        if cost.1 > WORK && trial.objective >= enough {
            return Ok(Found::Nothing);
        }
        // Blocks that are coupled through their aggregates have many solutions at the same x.
        let compared =
            model.nx + if self.context.structure.decomposition.is_some() { 0 } else { model.ny };
        let known = (centre.iterate.v[..compared].to_vec(), RETURNED);
        let mut run = self.run(&trial.iterate, penalty, Some(known), evaluations)?;
        let moves = run.end.iterate.v[..compared].iter().zip(&centre.iterate.v).zip(&scale.units);
        let moves: Vec<f64> = moves.map(|((end, centre), unit)| (end - centre) / unit).collect();
        if max_abs(&moves) > RETURNED && !self.is_lower(&trial) && !self.has_settled_lower(&run) {
            trial = self.extrapolate(&moves, evaluations)?;
            if let found @ Found::Improved(..) = self.rescale(&trial)? {
                return Ok(found);
            }
        }
        if !(trial.objective < self.goal() && trial.infeasibility <= NEARLY_FEASIBLE) {
            return Ok(self.classify(run));
        }
        for rho in LARGER_PENALTIES {
            if !self.has_settled_lower(&run) {
                let penalty = Penalty { rho, ..penalty };
                let next = self.run(&trial.iterate, penalty, None, 20 * evaluations)?;
                if !self.is_lower(&run.end) || self.has_settled_lower(&next) {
                    run = next;
                }
            }
        }
        Ok(match self.classify(run) {
            Found::Nothing | Found::OutOfWork if self.is_lower(&trial) => {
                Found::Improved(trial, Status::Stalled)
            }
            found => found,
        })
    }

    /// Takes longer and longer steps along `moves` until the objective changes. A direction from
    /// which a restart has not returned is flat or has negative curvature.
    fn extrapolate(&mut self, moves: &[f64], evaluations: u64) -> Outcome<Candidate> {
        let Centre { point: centre, scale, .. } = self.centre;
        // The step is measured in x, which y follows, unless x has returned.
        let (nx, mut point) = (self.context.model.nx, centre.clone());
        let along_x = max_abs(&moves[..nx]);
        let norm = if along_x > RETURNED { along_x } else { max_abs(moves) };
        let mut last = Vec::new();
        for length in STEP_LENGTHS {
            let mut next = Candidate { objective: f64::NAN, ..centre.clone() };
            for ((v, moved), unit) in next.iterate.v.iter_mut().zip(moves).zip(&scale.units) {
                *v += if moved.abs() > 0.1 * norm { length * moved / norm * unit } else { 0.0 };
            }
            self.context.model.project(&mut next.iterate.v[..scale.units.len()]);
            // Bounds may block any longer step.
            if std::mem::replace(&mut last, next.iterate.v.clone()) == last {
                break;
            }
            self.solve_lower(&mut next, evaluations)?;
            let (lower, level) = (self.is_lower(&next), next.objective < self.ceiling());
            // One step may cross a whole valley, so a previous point below the goal is kept.
            if lower || level || point.objective >= self.goal() {
                point = next;
            }
            if lower || !level {
                break;
            }
        }
        Ok(point)
    }

    /// One run, which ends if it comes near a `known` point.
    pub(super) fn run(
        &mut self,
        from: &Iterate,
        penalty: Penalty,
        known: Option<(Vec<f64>, f64)>,
        evaluations: u64,
    ) -> Outcome<Run> {
        let Centre { start, scale, .. } = self.centre;
        let mut monitor = Monitor::new(self.context.watch, start, self.meter.evaluations());
        monitor.known = known;
        let mut run = self.meter.spend(self.meter.share(1).capped(evaluations), |meter| {
            self.methods.run(Start::with(from.clone(), penalty), scale, monitor, meter)
        })?;
        self.history.append(&mut run.history);
        let heeded = self.check_limits(run.status);
        let stopped_lower = run.status == Status::Stopped
            && self.context.is_usable(&run.end)
            && run.end.objective < self.goal();
        if heeded.is_err() && (stopped_lower || self.is_lower(&run.end)) {
            self.best_at_halt = Some(run.end.clone());
        }
        heeded.map(|()| run)
    }

    /// Halts if the user's own limits or observer ask for that.
    pub(super) fn check_limits(&self, status: Status) -> Outcome<()> {
        match status {
            Status::Stopped => Err(Halt::Status(status)),
            _ => self.meter.check(),
        }
    }
}
