//! The record of one run: its best point so far, and its reports to the user.

use crate::numerics::{Halt, Outcome};
use crate::problem::{Iterate, NEARLY_FEASIBLE, Oracle, Scaled};
use crate::report::progress::Watch;
use crate::{Evaluations, Progress, Status};

/// A point in the user's units, with what ranks it.
#[derive(Clone, Debug)]
pub(crate) struct Candidate {
    pub iterate: Iterate,
    pub objective: f64,
    pub infeasibility: f64,
}

impl Candidate {
    /// A point at which nothing has been evaluated.
    pub fn unranked(iterate: Iterate) -> Self {
        Self { iterate, objective: f64::NAN, infeasibility: f64::NAN }
    }
}

/// Lower is better: feasibility first, then the objective.
pub(crate) fn rank(objective: f64, infeasibility: f64) -> (f64, f64) {
    let or_worst = |v: f64| if v.is_nan() { f64::INFINITY } else { v };
    (or_worst(infeasibility).max(NEARLY_FEASIBLE), or_worst(objective))
}

/// How one run ended. Its status is only a claim, for the verifier to check.
pub(crate) struct Run {
    pub end: Candidate,
    pub status: Status,
    /// The number of its start.
    pub start: usize,
    pub history: Vec<Progress>,
    pub evaluations: Evaluations,
    pub work: u64,
    /// The best point on its way, which may not be its end.
    pub best: Option<Candidate>,
    /// The objective at its first usable point.
    pub first: Option<f64>,
}

pub(crate) struct Monitor<'w> {
    /// A point in the user's units, and a scaled distance from it at which the run ends as stalled.
    pub known: Option<(Vec<f64>, f64)>,
    /// The infeasibility up to which the present method's points compete by their objective alone.
    pub usable: f64,
    /// The method and the lower-level solver, for the progress table.
    pub names: [&'static str; 2],
    watch: &'w Watch,
    start: usize,
    iterations: usize,
    /// What earlier starts have spent.
    spent: Evaluations,
    pub best: Option<Candidate>,
    first: Option<f64>,
    /// The objective and infeasibility of the last step.
    pub last: (f64, f64),
    pub history: Vec<Progress>,
}

impl<'w> Monitor<'w> {
    pub fn new(watch: &'w Watch, start: usize, spent: Evaluations) -> Self {
        let (known, names, iterations, best, first, history) = Default::default();
        let (usable, last) = (NEARLY_FEASIBLE, (f64::NAN, f64::NAN));
        Self { known, usable, names, watch, start, iterations, spent, best, first, last, history }
    }

    pub fn is_watched(&self) -> bool {
        self.watch.is_on()
    }

    /// Notes one iteration. The observer may halt the run here.
    pub fn step(
        &mut self,
        oracle: &Oracle,
        iterate: &Scaled,
        objective: f64,
        infeasibility: f64,
        stationarity: f64,
    ) -> Outcome<()> {
        let (model, scale) = (oracle.model, oracle.scale);
        let rank =
            |objective, error| rank(objective, if error <= self.usable { 0.0 } else { error });
        let beaten = |best: &Candidate| {
            rank(objective, infeasibility) < rank(best.objective, best.infeasibility)
        };
        if self.best.as_ref().is_none_or(beaten) {
            self.best = Some(Candidate {
                iterate: scale.unscaled(iterate.clone()),
                objective,
                infeasibility,
            });
        }
        self.last = (objective, infeasibility);
        self.first = self.first.or((infeasibility <= self.usable).then_some(objective));
        if let Some((known, radius)) = &self.known {
            let ways = iterate.v.iter().zip(known).zip(&scale.units);
            if ways.map(|((v, known), unit)| (v - known / unit).powi(2)).sum::<f64>()
                < radius * radius
            {
                return Err(Halt::Status(Status::Stalled));
            }
        }
        self.iterations += 1;
        if !self.watch.is_on() {
            return Ok(());
        }
        let progress = Progress {
            start: self.start,
            iteration: self.iterations,
            objective,
            infeasibility,
            stationarity,
            penalty: iterate.duals.penalty * scale.lower[0] / scale.upper[0],
            evaluations: self.spent.total() + oracle.meter.evaluations().total(),
            seconds: self.watch.seconds(),
            bound: f64::NEG_INFINITY,
            open_nodes: 0,
        };
        let point = Vec::from_iter(iterate.v.iter().zip(&scale.units).map(|(v, unit)| v * unit));
        let (x, y) = point.split_at(model.nx);
        let point = (x, model.visible(y));
        self.watch.report(progress, self.names, point, &mut self.history).map_err(Halt::Status)
    }

    /// `iterate` with the objective and infeasibility of the last step.
    pub fn candidate(&self, iterate: Iterate) -> Candidate {
        Candidate { iterate, objective: self.last.0, infeasibility: self.last.1 }
    }

    /// The finished run, with nothing spent on it yet.
    pub fn finish(self, end: Candidate, status: Status) -> Run {
        let (Self { start, history, best, first, .. }, (evaluations, work)) =
            (self, Default::default());
        Run { end, status, start, history, evaluations, work, best, first }
    }
}
