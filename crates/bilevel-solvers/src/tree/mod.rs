//! Branch and bound: on integers as a heuristic, and also on complementarity for a global optimum.

mod frontier;
mod integer;
#[cfg(feature = "global")]
mod proof;

use crate::driver::job::Job;
use crate::numerics::{Halt, Outcome};
use crate::problem::Start;
use crate::{Progress, Solution};
use bilevel_core::Error;
use bilevel_core::internal::Model;

/// A value counts as an integer if it is this near to one, relative to its size if that is large.
const INTEGRALITY: f64 = 1e-6;
/// Progress is reported for each new incumbent, and otherwise once in this many nodes.
const INTERVAL: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Strategy {
    /// A good local minimum.
    #[default]
    Local,
    /// The global minimum, with a bound.
    #[cfg(feature = "global")]
    Proof,
}

impl Strategy {
    /// Refuses a model that the strategy does not cover.
    pub fn check(self, model: &Model) -> Result<(), Error> {
        match (self, model) {
            (Self::Local, _) => Ok(()),
            #[cfg(feature = "global")]
            (Self::Proof, model) => proof::check(model),
        }
    }

    pub fn solve(self, job: Job, model: &Model, first: Start) -> Result<Solution, Error> {
        match self {
            Self::Local if model.integers.is_empty() => job.search(model, first),
            Self::Local => integer::solve(job, model, first),
            #[cfg(feature = "global")]
            Self::Proof => proof::solve(job, model, first),
        }
    }
}

/// How far `v` is from an integer, if it does not count as one.
fn fraction(v: f64) -> Option<f64> {
    Some((v - v.round()).abs()).filter(|&distance| distance > INTEGRALITY * v.abs().max(1.0))
}

/// Reports a tree's progress to the observers.
struct Log<'a> {
    job: Job<'a>,
    /// The evaluations that its meter has not seen.
    earlier: u64,
    nodes: usize,
    /// The nodes and the objective at the last report.
    last: (usize, f64),
    history: Vec<Progress>,
}

impl<'a> Log<'a> {
    fn new(job: Job<'a>, history: Vec<Progress>) -> Self {
        Self { job, earlier: 0, nodes: 0, last: (0, f64::NAN), history }
    }

    fn is_due(&self, objective: f64) -> bool {
        self.job.watch.is_on() && (objective != self.last.1 || self.nodes >= self.last.0 + INTERVAL)
    }

    /// Reports the incumbent's x and y with its objective and infeasibility, and the tree's bound.
    fn tell(&mut self, point: [&[f64]; 2], values: [f64; 3], open_nodes: usize) -> Outcome<()> {
        let ([x, y], [objective, infeasibility, bound]) = (point, values);
        self.last = (self.nodes, objective);
        let progress = Progress {
            start: 0,
            iteration: self.nodes,
            objective,
            infeasibility,
            stationarity: if objective.is_finite() { 0.0 } else { f64::INFINITY },
            penalty: 0.0,
            evaluations: self.earlier + self.job.meter.evaluations().total(),
            seconds: self.job.watch.seconds(),
            bound,
            open_nodes,
        };
        let watch = self.job.watch;
        watch.report(progress, ["tree", ""], (x, y), &mut self.history).map_err(Halt::Status)
    }
}
