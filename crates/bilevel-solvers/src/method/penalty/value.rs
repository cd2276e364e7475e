//! The value penalty and its derivatives, from two warm solves over the follower's feasible set.

use crate::lower::reduced::{Programme, Upper};
use crate::numerics::minimise::Objective;
use crate::numerics::reduced::{Ending, Reduced};
use crate::numerics::{Domain, Outcome, add_scaled, dense, max_abs};
use crate::problem::{Context, MAX_BETA, Monitor, Oracle, Penalty, Scaled, Tolerance, violation};
use crate::verify::certificate::{self, Residuals};
use bilevel_core::internal::{Wrt, threads};
use faer::Mat;

/// The residual of each solve times ρ, as a share of the gradient that is asked for.
const SHARE: f64 = 3e-3;
/// Off the bounds, a distance between y and z only causes an error of about this share of it, as
/// scaled curvatures are small. The certificate shows when they are not.
const SMOOTH: f64 = 0.05;
/// The first limit on the curvature of a rounded jump. Its inverse times the adjoint is the error that
/// this leaves in the certificate, and a solve can still resolve the jump.
const STIFFEST: f64 = 1e5;
/// A y that is this many length scales from z says nothing of the leader's true objective.
const FARTHEST: f64 = 300.0;
/// The work between two reports, for each variable and multiplier. A report takes a tenth of that.
const BETWEEN_REPORTS: u64 = 50_000;
/// A Hessian may cost this many evaluations, which is about what it saves on a stiff problem, or else
/// this much work.
const AFFORDABLE: (usize, usize) = (50, 1_000_000_000);

pub(super) struct Value<'m, 'a, 't> {
    pub oracle: Oracle<'a>,
    monitor: &'m mut Monitor<'t>,
    /// The follower's own problem, whose solution is z, and the one with `F / ρ` added, for y.
    pub follower: Programme<'a>,
    ally: Programme<'a>,
    /// The last point that was reported, and the meter's work then.
    pub iterate: Scaled,
    reported: u64,
    tolerance: Tolerance,
    pub rho: f64,
    /// The most that the follower's value may curve in x through one aggregate.
    pub stiffest: f64,
    /// The gradient that is asked for.
    pub level: f64,
    /// The last x, with P and its projected gradient there, and the work of its solves.
    x: Vec<f64>,
    pub value: f64,
    gradient: Vec<f64>,
    pub residual: f64,
    pub work: usize,
    pub calls: usize,
    /// Whether the last evaluation failed because ρ is too small.
    is_loose: bool,
}

impl<'m, 'a, 't> Value<'m, 'a, 't> {
    /// At the lower level's solution for the x of `from`, if it has one.
    pub fn new(
        context: Context<'a>,
        oracle: Oracle<'a>,
        monitor: &'m mut Monitor<'t>,
        from: &Scaled,
        tolerance: Tolerance,
    ) -> Outcome<Option<Self>> {
        let Oracle { model, scale, .. } = oracle;
        let Some(decomposition) = context.structure.decomposition.as_deref() else {
            return Ok(None);
        };
        let Some(view) = &decomposition.upper else { return Ok(None) };
        let [follower, mut ally] = [(); 2].map(|()| Programme::new(model, decomposition, scale));
        ally.objective.upper = Some(Upper::new(model, view, &scale.upper, &from.duals.constraints));
        let (iterate, rho, x) = (from.clone(), from.duals.penalty, from.v[..model.nx].to_vec());
        let (value, residual) = (f64::NAN, f64::INFINITY);
        let mut this = Self {
            oracle,
            monitor,
            follower,
            ally,
            iterate,
            reported: 0,
            tolerance,
            rho,
            stiffest: STIFFEST,
            level: 1.0,
            x,
            value,
            gradient: Vec::new(),
            residual,
            work: 0,
            calls: 0,
            is_loose: false,
        };
        if !this.solve(1, this.exact())?[0] {
            return Ok(None);
        }
        this.restart_ally();
        this.report(false)?;
        Ok(Some(this))
    }

    /// The residual of a z that is reported.
    fn exact(&self) -> f64 {
        0.01 * self.tolerance.feasibility
    }

    fn needed(&self) -> f64 {
        let needed = SHARE * self.level / (1.0 + self.rho);
        if self.level <= self.tolerance.stationarity {
            needed.min(10.0 * self.exact())
        } else {
            needed
        }
    }

    /// Puts y at z.
    fn restart_ally(&mut self) {
        self.ally.point.clone_from(&self.follower.point);
    }

    /// Solves for z at the last x, and for y if the `count` is 2. Says for each whether that worked.
    fn solve(&mut self, count: usize, residual: f64) -> Outcome<[bool; 2]> {
        let Oracle { model, scale, meter, .. } = self.oracle;
        let start = (&self.x[..], &self.iterate.point(model)[model.nx..]);
        self.ally.objective.upper.iter_mut().for_each(|upper| upper.share = self.rho.recip());
        let sides = [&mut self.follower, &mut self.ally].into_iter().take(count);
        let mut jobs = Vec::from_iter(sides.map(|side| (side, Ok(Ending::Stuck))));
        jobs.iter_mut().for_each(|(side, _)| side.objective.meter = meter.share(2));
        threads::for_each(self.work / 8, jobs.iter_mut(), |(side, ending)| {
            *ending = side.minimise(start, scale, Some(residual));
        });
        let before = meter.work();
        jobs.iter_mut().for_each(|(side, _)| side.settle(meter));
        self.work = (meter.work() - before) as usize;
        let mut endings =
            jobs.into_iter().map(|(_, ending)| ending.map(|ending| ending == Ending::Solved));
        Ok([endings.next().unwrap_or(Ok(false))?, endings.next().unwrap_or(Ok(false))?])
    }

    /// Finds z anew from y at the last x, and reports it. Where the follower has many solutions, that
    /// is the one which the leader prefers. Returns the violation of the leader's constraints.
    pub fn reunite(&mut self) -> Outcome<Option<f64>> {
        // Both then have the same rounding, which cancels in the adjoint.
        self.ally.point.iter_mut().for_each(Reduced::refine);
        self.follower.point.clone_from(&self.ally.point);
        self.solve(1, self.needed())?[0].then(|| self.report(false)).transpose()
    }

    /// Reports the follower's exact solution at the last x, if it finds one, and then goes back to z.
    fn report_exactly(&mut self) -> Outcome<()> {
        let kept =
            (self.follower.point.clone(), std::mem::take(&mut self.follower.objective.anchors));
        if self.solve(1, self.exact())?[0] {
            self.report(false)?;
        }
        (self.follower.point, self.follower.objective.anchors) = kept;
        self.reported = self.oracle.meter.work();
        Ok(())
    }

    /// Adds the same proximal terms around z to both problems, where z would otherwise jump with x.
    pub fn regularise(&mut self) {
        let (work, Domain { low, high, .. }) = (self.affordable(), &self.oracle.x);
        // The adjoint is small where an entry is free, as the gradient by it vanishes.
        let is_inside = |i: usize| low[i] < self.x[i] && self.x[i] < high[i];
        let units = Vec::from_iter(
            (0..self.x.len()).map(|i| f64::from(is_inside(i)) * self.oracle.scale.units[i]),
        );
        self.follower.objective.anchors = self.follower.anchors(&units, self.stiffest, work);
        self.ally.objective.anchors.clone_from(&self.follower.objective.anchors);
    }

    /// How far the aggregates of y are from those of z, scaled.
    fn distance(&self) -> f64 {
        let (Some(z), Some(y)) = (&self.follower.point, &self.ally.point) else { return f64::NAN };
        let pairs = z.aggregates().iter().zip(y.aggregates()).zip(&self.follower.lengths);
        max_abs(pairs.filter(|entry| *entry.1 > 0.0).map(|((z, y), length)| (z - y) / length))
    }

    /// How far y is from z, scaled. Entries that are off their bounds in both count less.
    pub fn spread(&self) -> f64 {
        let (Some(z), Some(y)) = (&self.follower.point, &self.ally.point) else { return f64::NAN };
        let Oracle { model, scale, .. } = self.oracle;
        let entry = |(j, (&z, &y)): (usize, (&f64, &f64))| {
            let on_bound = [z, y].iter().any(|v| *v == model.y.low[j] || *v == model.y.high[j]);
            (z - y) / scale.units[model.nx + j] * if on_bound { 1.0 } else { SMOOTH }
        };
        max_abs(z.y().iter().zip(y.y()).enumerate().filter(|(_, (z, y))| z != y).map(entry))
    }

    /// Tells the monitor of the last x and z, and returns the violation of the leader's constraints
    /// there. The `adjoint` is renewed only on request.
    fn report(&mut self, adjoint: bool) -> Outcome<f64> {
        let (Oracle { model, scale, meter, .. }, Scaled { v, duals }) =
            (&self.oracle, &mut self.iterate);
        let (model, scale, meter, (x, w)) = (*model, *scale, *meter, v.split_at_mut(self.x.len()));
        x.copy_from_slice(&self.x);
        self.follower.write(scale, w);
        duals.penalty = self.rho;
        if adjoint {
            // The KKT map holds the constraints with a minus sign.
            self.ally.write(scale, &mut duals.adjoint);
            add_scaled(&mut duals.adjoint, -1.0, w);
            let (along_y, along_multipliers) = duals.adjoint.split_at_mut(model.ny);
            along_y.iter_mut().for_each(|u| *u *= -self.rho);
            along_multipliers.iter_mut().for_each(|u| *u *= self.rho);
        }
        self.ally
            .objective
            .upper
            .iter()
            .for_each(|upper| duals.constraints.clone_from(&upper.constraints.updated));
        let violation = violation(model.upper, self.oracle.record_upper(x, w, Wrt::Neither)?);
        let (objective, infeasibility) =
            (self.oracle.objective(x), violation.max(self.follower.residual()));
        self.monitor.step(&self.oracle, &self.iterate, objective, infeasibility, self.residual)?;
        if self.follower.residual() <= self.tolerance.feasibility {
            self.reported = meter.work();
        }
        Ok(violation)
    }

    /// One step of the method of multipliers, after a report. The constraints are shifted so that
    /// they hold at z, though y meets them. Says whether any is active.
    pub fn update_multipliers(&mut self) -> bool {
        let Some(Upper { constraints, beta, outputs, shifts, .. }) = &mut self.ally.objective.upper
        else {
            return false;
        };
        for (shift, (at_z, at_y)) in
            shifts.iter_mut().zip(self.oracle.upper.values.iter().zip(&*outputs)).skip(1)
        {
            *shift += at_z - at_y;
        }
        constraints.update(beta, 0.5 * self.tolerance.feasibility);
        // Newton's method does not mind a large weight, and each stage needs it to grow with ρ.
        *beta = beta.max(self.rho).min(MAX_BETA);
        max_abs(&constraints.multipliers) > 0.0
    }

    /// The entries of the last x that the gradient does not hold on a bound.
    pub fn free(&self) -> Vec<usize> {
        let Domain { low, high, .. } = &self.oracle.x;
        let limit = |i: usize| if self.gradient[i] > 0.0 { low[i] } else { high[i] };
        (0..self.x.len()).filter(|&i| self.x[i] != limit(i)).collect()
    }

    /// The Hessian by the `free` entries of the last x, unless it takes more than this `most` work.
    pub fn hessian(&mut self, free: &[usize], most: usize) -> Option<Mat<f64>> {
        let (n, mut hessian) = (free.len(), Mat::zeros(free.len(), free.len()));
        for (side, factor) in [(&mut self.follower, -self.rho), (&mut self.ally, self.rho)] {
            let direct = |a: usize, b: usize, entry: f64| hessian[(a, b)] += factor * entry;
            let sensitivity = side.sensitivity((free, self.oracle.scale), direct, most)?;
            sensitivity.add_curvature(-factor, hessian.as_mut());
            self.oracle.meter.add_work(sensitivity.work);
        }
        Some(Mat::from_fn(n, n, |i, j| hessian[(i.max(j), i.min(j))]))
    }

    /// Reports the last x and z with their adjoint, and returns the certificate's residuals there.
    pub fn residuals(&mut self) -> Outcome<Residuals> {
        self.report(true)?;
        self.correct_adjoint();
        certificate::residuals(&mut self.oracle, &self.iterate, self.tolerance.feasibility)
    }

    /// Corrects the reported adjoint for the rounding of the two solves, which ρ has multiplied.
    ///
    /// Along an edge with little curvature, a residual too small to remove changes the gradient much.
    /// In turn, a change of the adjoint that cancels the gradient causes hardly any residual. This is
    /// the least-squares compromise.
    fn correct_adjoint(&mut self) {
        let (free, Oracle { scale, meter, .. }) = (self.free(), &self.oracle);
        let most = self.affordable();
        let sides = [&mut self.follower, &mut self.ally].into_iter();
        let sides = Vec::from_iter(
            sides.filter_map(|side| side.sensitivity((&free, scale), |_, _, _| {}, most)),
        );
        if sides.is_empty() || free.len().saturating_pow(3) / 6 > most {
            return;
        }
        let (mut matrix, mut p) = (
            Mat::identity(free.len(), free.len()),
            Vec::from_iter(free.iter().map(|&i| self.gradient[i])),
        );
        sides.iter().for_each(|side| side.add_curvature(1.0, matrix.as_mut()));
        meter.add_work(sides.iter().map(|side| side.work).sum::<usize>() + free.len().pow(3) / 6);
        if dense::cholesky(matrix.as_mut()) {
            dense::solve(matrix.as_ref(), &mut p);
            let (u, units) = (&mut self.iterate.duals.adjoint, &scale.units[self.x.len()..]);
            sides.iter().for_each(|side| side.motion(&p, |j, change| u[j] -= change / units[j]));
        }
    }

    /// The work that a Hessian may take.
    pub fn affordable(&self) -> usize {
        AFFORDABLE.1.max(AFFORDABLE.0 * self.work)
    }
}

impl Objective for Value<'_, '_, '_> {
    fn evaluate(&mut self, x: &[f64], gradient: &mut [f64]) -> Outcome<f64> {
        (self.value, self.calls) = (f64::NAN, self.calls + 1);
        x.clone_into(&mut self.x);
        let [z, y] = self.solve(2, self.needed())?;
        self.is_loose =
            z && !(y && (self.rho >= Penalty::LARGE.rho || self.distance() <= FARTHEST));
        if !z || self.is_loose {
            // A solve that has failed may have gone far astray.
            self.follower.point.take_if(|_| !z);
            self.restart_ally();
            return Ok(f64::NAN);
        }
        gradient.fill(0.0);
        for (side, sign) in [(&mut self.follower, -1.0), (&mut self.ally, 1.0)] {
            if !side.objective.differentiate([true, false]) {
                return Ok(f64::NAN);
            }
            let add = |k: usize, entry: f64| {
                gradient.get_mut(k).into_iter().for_each(|g| *g += sign * entry)
            };
            side.objective.visit(add, |_, _, _| {});
        }
        gradient
            .iter_mut()
            .zip(&self.oracle.scale.units)
            .for_each(|(g, unit)| *g *= self.rho * unit);
        self.residual = self.oracle.x.residual(x, gradient, &mut Vec::new());
        gradient.clone_into(&mut self.gradient);
        let upper = self.ally.objective.upper.as_ref().map_or(f64::NAN, |upper| upper.value);
        self.value = upper + self.rho * (self.ally.objective.value - self.follower.objective.value);
        if self.oracle.meter.work() - self.reported > BETWEEN_REPORTS * self.iterate.v.len() as u64
        {
            self.report_exactly()?;
            // The closures must be recorded at z again.
            self.solve(1, self.needed())?;
        }
        Ok(if max_abs(&*gradient).is_finite() { self.value } else { f64::NAN })
    }

    fn has_jumped(&self) -> bool {
        self.is_loose
    }

    fn noise(&self) -> f64 {
        16.0 * f64::EPSILON * self.rho * self.follower.objective.value.abs()
    }
}
