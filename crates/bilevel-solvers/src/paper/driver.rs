//! The loop over stages that Algorithms 1 to 4 and section 4 share, and the report on its end.

use super::accelerated::lifted::{self, Lifted};
use super::accelerated::{self, Game as _};
use super::algorithm6::Algorithm6;
use super::minimax::status_of;
use super::penalty::{Penalty, PointObserver};
use super::saddle::STALLED;
use super::stage::Schedule;
use super::subproblem::{self, Custom};
use super::{Constants, KktPoint, Report, Stage, fast, initial, kkt};
use crate::numerics::{Halt, Meter, Outcome, settle};
use crate::problem::{Context, Monitor, Oracle, Scale, Structure, Survey, Tolerance};
use crate::report::progress::Watch;
use crate::verify::{self, Verdict};
use crate::{Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::Model;
use std::fmt;
use std::sync::Arc;

/// Which minimax problems are solved, and how.
#[derive(Clone)]
pub(super) struct Plan {
    pub schedule: Schedule,
    pub inner: Inner,
    pub constants: Option<Constants>,
    pub observer: Option<Arc<PointObserver>>,
}

/// What solves each minimax problem.
#[derive(Clone)]
pub(super) enum Inner {
    Algorithm6,
    /// With its budget of gradients for each stage.
    Accelerated(u64),
    Fast,
    Custom(Arc<Custom>),
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inner = match self.inner {
            Inner::Algorithm6 => "Algorithm6",
            Inner::Accelerated(_) => "Accelerated",
            Inner::Fast => "Fast",
            Inner::Custom(_) => "Custom",
        };
        f.debug_struct("Plan")
            .field("schedule", &self.schedule)
            .field("inner", &format_args!("{inner}"))
            .field("constants", &self.constants)
            .finish_non_exhaustive()
    }
}

struct Driver<'a> {
    plan: &'a Plan,
    penalty: Penalty<'a>,
    /// `D_x` and `D_y`.
    diameters: [f64; 2],
    constants: Option<Constants>,
    /// x, y and z.
    v: Vec<f64>,
    /// The same point with multipliers of its own, unless Algorithm 6 has moved it since the
    /// accelerated solver did. And the ρ and the solution of the stage before it.
    lifted: Option<Vec<f64>>,
    earlier: Option<(f64, Vec<f64>)>,
    finished_stages: usize,
    fallbacks: usize,
}

/// Runs `plan` from its `first` stage. The caller fills in the work and the time.
pub(super) fn run(
    plan: &Plan,
    first: Stage,
    model: &Model,
    diameters: [f64; 2],
    meter: &Meter,
    watch: &Watch,
) -> Result<Report, Error> {
    let identity = Scale::identity(model);
    let oracle = Oracle::new(model, &identity, meter);
    let mut penalty = Penalty::new(oracle, Monitor::new(watch, 0, Default::default()), first);
    penalty.observer = plan.observer.as_deref();
    let v = [&model.start, &model.start[model.nx..]].concat();
    let (constants, lifted, earlier, finished_stages, fallbacks) = Default::default();
    let mut driver = Driver {
        plan,
        penalty,
        diameters,
        constants,
        v,
        lifted,
        earlier,
        finished_stages,
        fallbacks,
    };

    // The certificate's scaling is found first, since the budget may not last until the end.
    let first_order = matches!(plan.inner, Inner::Accelerated(_));
    let scale =
        if first_order { identity.clone() } else { Scale::or_identity(model, None, meter)? };
    let status = status_of(driver.stages())?;
    let survey = Survey { scale, structure: Structure::default() };
    driver.report(status, survey.context(model, Tolerance::DEFAULT, watch))
}

impl Driver<'_> {
    /// Returns once the stopping test is met.
    fn stages(&mut self) -> Outcome<()> {
        if let Inner::Algorithm6 = self.plan.inner {
            self.find_constants()?;
        }
        let mut stationary = false;
        while let Some(stage) = self.plan.schedule.stage(self.finished_stages) {
            if !(stage.rho * stage.mu).is_finite() {
                return Err(STALLED);
            }
            stationary = match self.plan.inner {
                Inner::Accelerated(budget) => self.accelerate(stage, budget)?,
                _ => false,
            };
            if !stationary {
                self.penalty.stage = stage;
                self.initial_point()?;
                stationary = self.minimax()?;
            }
            self.finished_stages += 1;
            if let Schedule::Dynamic { tolerance } = self.plan.schedule
                && stage.epsilon <= tolerance
                && self.is_feasible(tolerance)?
            {
                break;
            }
        }
        if stationary { Ok(()) } else { Err(Halt::Status(Status::Stopped)) }
    }

    fn find_constants(&mut self) -> Outcome<()> {
        let estimate = || Constants::estimate(&mut self.penalty.oracle, self.diameters);
        self.constants = Some(self.constants.or(self.plan.constants).map_or_else(estimate, Ok)?);
        Ok(())
    }

    /// The last point, with its multipliers.
    fn point(&mut self) -> Outcome<KktPoint> {
        match &self.lifted {
            Some(v) => Ok(Lifted::new(&mut self.penalty, self.diameters, true).kkt_point(v)),
            None => self.penalty.kkt_point(&self.v),
        }
    }

    /// Says whether the accelerated solver has finished `stage`. If not, Algorithm 6 is to start
    /// from where the last stage ended.
    fn accelerate(&mut self, stage: Stage, budget: u64) -> Outcome<bool> {
        let (warm, rho) = (self.finished_stages > 0, self.penalty.stage.rho);
        let mut point = self.point()?;
        if !warm {
            [&mut point.lambda, &mut point.lambda_tilde].into_iter().for_each(|m| m.fill(0.0));
        }
        let mut v = lifted::join(&point);
        self.penalty.stage = stage;
        let mut game = Lifted::new(&mut self.penalty, self.diameters, warm);
        // Once the active set has settled, the solutions are nearly linear in 1 / ρ.
        if warm && let Some((before, earlier)) = self.earlier.replace((rho, v.clone())) {
            let ratio = (rho / stage.rho - 1.0) / (1.0 - rho / before);
            if (0.0..1.0).contains(&ratio) {
                v.iter_mut().zip(earlier).for_each(|(v, earlier)| *v += ratio * (*v - earlier));
            }
        }
        game.blocks()
            .iter()
            .for_each(|block| block.domain.prox(0.0, &mut v[block.entries.clone()]));
        let passed = accelerated::solve(&mut game, &mut v, budget);
        if let Ok(false) = passed {
            (self.lifted, self.fallbacks) = (None, self.fallbacks + 1);
            return self.find_constants().map(|()| false);
        }
        self.lifted = Some(v);
        let KktPoint { x, y, z, .. } = self.point()?;
        self.v = [x, y, z].concat();
        passed
    }

    /// The follower's gap at `point`, the last one. The accelerated solver takes no Hessian product
    /// for it, and gives an upper bound.
    fn gap(&mut self, point: &KktPoint, meter: &Meter) -> Outcome<f64> {
        let Oracle { model, scale, .. } = self.penalty.oracle;
        let Inner::Accelerated(_) = self.plan.inner else {
            return kkt::gap(&mut Oracle::new(model, scale, meter), &point.x, &point.y);
        };
        Lifted::new(&mut self.penalty, self.diameters, true).gap_bound(&lifted::join(point))
    }

    /// Keeps x, and moves y and z to a minimiser of the penalised lower-level objective.
    fn initial_point(&mut self) -> Outcome<()> {
        let (model, stage, diameter) =
            (self.penalty.oracle.model, self.penalty.stage, self.diameters[1]);
        let (x, rest) = self.v.split_at_mut(model.nx);
        let (y, z) = rest.split_at_mut(model.ny);
        z.copy_from_slice(y);
        // Section 4.1 asks for the exact minimiser.
        let exact =
            matches!(self.plan.schedule, Schedule::Dynamic { .. }) && model.lower.count() == 0;
        match self.constants.filter(|_| !exact) {
            Some(constants) => {
                let least = stage.epsilon / diameter / diameter;
                let smoothness = constants.follower_smoothness(stage.mu).max(least);
                initial::accelerated(&mut self.penalty, x, z, smoothness, diameter)?;
            }
            None => fast::initial(&mut self.penalty, x, z, diameter)?,
        }
        y.copy_from_slice(z);
        Ok(())
    }

    /// Solves the current stage, and says whether the result is ε-stationary.
    fn minimax(&mut self) -> Outcome<bool> {
        let (penalty, v, diameter) = (&mut self.penalty, &mut self.v, self.diameters[1]);
        let (stage @ Stage { epsilon, .. }, constrained) =
            (penalty.stage, penalty.oracle.model.lower.count() > 0);
        match (&self.plan.inner, self.constants) {
            (Inner::Custom(solver), _) => return subproblem::solve(&**solver, penalty, v),
            (_, None) => fast::solve(penalty, v, diameter)?,
            (_, Some(constants)) => {
                // Linear functions have `L_∇h = 0`, which Algorithm 6 divides by.
                let smoothness = constants.smoothness(stage).max(epsilon / (2.0 * diameter));
                let epsilon_0 = stage.epsilon_0(constrained);
                Algorithm6 { epsilon, epsilon_0, smoothness, diameter }.solve(penalty, v)?;
            }
        }
        Ok(true)
    }

    /// The stopping rule of section 4, apart from its condition on ε.
    fn is_feasible(&mut self, tolerance: f64) -> Outcome<bool> {
        let point = self.point()?;
        let gap = self.gap(&point, self.penalty.oracle.meter)?;
        Ok(gap <= tolerance
            && point.measure(&mut self.penalty.oracle, gap)?.y_violation <= tolerance)
    }

    /// Measures the last point. What needs a solve is left out if the budget does not cover it.
    fn report(mut self, status: Status, context: Context) -> Result<Report, Error> {
        let Penalty { stage, gradients, oracle: Oracle { meter, .. }, .. } = self.penalty;
        let left = meter.share(1);
        meter.lift();
        let point = self.point().map_err(Halt::into_error)?;
        let gap = settle(self.gap(&point, &left))?.unwrap_or(f64::NAN);
        let Self { plan, mut penalty, constants, finished_stages, fallbacks, .. } = self;
        let rounding = match &self.lifted {
            Some(v) => {
                let game = &mut Lifted::new(&mut penalty, self.diameters, true);
                accelerated::rounding(game, &game.blocks(), v)
            }
            None => penalty.stationarity(&self.v).map(|found| found.1),
        };
        let (rounding, iterate) =
            (rounding.map_err(Halt::into_error)?, point.iterate(context.model));
        let certify = || settle(verify::certify(context, &iterate, &left));
        let (certificate, objective) =
            match context.scale.is_measured().then(certify).transpose()? {
                Some(Ok(Verdict { certificate, objective, .. })) => (certificate, objective),
                _ => verify::partial(context, &iterate, meter)?,
            };
        meter.absorb(left.evaluations(), left.work());
        let residuals = point.measure(&mut penalty.oracle, gap).map_err(Halt::into_error)?;

        let mut solution = Solution::new(context.model, iterate, objective, status, certificate)?;
        solution.history = penalty.monitor.history;
        let estimated = constants.is_some() && plan.constants.is_none();
        Ok(Report {
            solution,
            point,
            residuals,
            rounding,
            stage,
            finished_stages,
            fallbacks,
            gradients,
            constants,
            estimated,
        })
    }
}
