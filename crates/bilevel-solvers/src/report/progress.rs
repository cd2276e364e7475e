//! Watching a run: a table, an observer and a history, all off unless asked for.

use crate::Status;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

/// The state of a run after one iteration.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// Which start this is, from 0.
    pub start: usize,
    /// The iteration within that start, from 1. In a tree, the nodes that have been examined.
    pub iteration: usize,
    /// The leader's objective. It flatters the leader while `infeasibility` is large. In a tree,
    /// this and the measures are those of the best point so far, or infinite if there is none.
    pub objective: f64,
    /// How far the point is from meeting the constraints, and y from the follower's answer, in units
    /// where a typical row and slope are 1. Up to 1e-4, y is good enough to use as a fitted model.
    pub infeasibility: f64,
    /// The method's own measure of the leader's remaining slope.
    pub stationarity: f64,
    /// The weight ρ on the follower's gap.
    pub penalty: f64,
    /// Evaluations so far, over all starts.
    pub evaluations: u64,
    /// The time since the run began.
    pub seconds: f64,
    /// A proved lower bound on the leader's objective, or minus infinity.
    pub bound: f64,
    /// The parts of a search tree that are still to be examined. A local search has none.
    pub open_nodes: usize,
}

pub(crate) type Observer = dyn FnMut(&Progress, &[f64], &[f64]) -> ControlFlow<()> + Send;

/// Who listens to one run.
#[derive(Clone, Default)]
pub(crate) struct Watch {
    pub table: Option<Arc<Mutex<dyn Write + Send>>>,
    pub observer: Option<Arc<Mutex<Observer>>>,
    pub history: bool,
    /// Whether the table shows the bound and the open nodes of a tree.
    pub tree: bool,
    /// The lengths of the user's x and y, if the problem that is solved has more entries.
    pub lengths: Option<(usize, usize)>,
    began: Option<Instant>,
}

pub(crate) static UNWATCHED: Watch =
    Watch { table: None, observer: None, history: false, tree: false, lengths: None, began: None };

impl Watch {
    /// A copy whose clock starts now. It prints the table's heading.
    pub fn begin(&self) -> Self {
        let tree =
            if self.tree { format!(" {:>15} {:>8}", "bound", "open") } else { String::new() };
        self.print(format_args!(
            "{:>5} {:>6} {:>15} {:>10} {:>10} {:>9} {:>11} {:>8}{tree}",
            "start",
            "iter",
            "objective",
            "infeasible",
            "slope",
            "penalty",
            "evaluations",
            "seconds"
        ));
        Self { began: Some(Instant::now()), ..self.clone() }
    }

    pub fn is_on(&self) -> bool {
        self.table.is_some() || self.observer.is_some() || self.history
    }

    pub fn seconds(&self) -> f64 {
        self.began.map_or(0.0, |began| began.elapsed().as_secs_f64())
    }

    /// Writes one line of the table. A writer that fails must not cost the user their solution.
    pub fn print(&self, line: impl std::fmt::Display) {
        if let Some(table) = &self.table {
            let mut table = table.lock().unwrap_or_else(PoisonError::into_inner);
            _ = writeln!(table, "{line}").and_then(|()| table.flush());
        }
    }

    /// Tells every listener. Fails with [`Status::Stopped`] if the observer asks for that.
    pub fn report(
        &self,
        p: Progress,
        x: &[f64],
        y: &[f64],
        history: &mut Vec<Progress>,
    ) -> Result<(), Status> {
        let (x, y) = self.lengths.map_or((x, y), |(nx, ny)| (&x[..nx], &y[..ny]));
        let tree = self.tree.then(|| format!(" {:>15.7e} {:>8}", p.bound, p.open_nodes));
        self.print(format_args!(
            "{:>5} {:>6} {:>15.7e} {:>10.2e} {:>10.2e} {:>9.1e} {:>11} {:>8.3}{}",
            p.start,
            p.iteration,
            p.objective,
            p.infeasibility,
            p.stationarity,
            p.penalty,
            p.evaluations,
            p.seconds,
            tree.unwrap_or_default()
        ));
        history.extend(self.history.then_some(p));
        match &self.observer {
            Some(observer)
                if observer.lock().unwrap_or_else(PoisonError::into_inner)(&p, x, y).is_break() =>
            {
                Err(Status::Stopped)
            }
            _ => Ok(()),
        }
    }
}

pub(crate) fn write_csv(history: &[Progress], mut out: impl Write) -> io::Result<()> {
    writeln!(
        out,
        "start,iteration,objective,infeasibility,stationarity,penalty,evaluations,seconds"
    )?;
    for Progress {
        start,
        iteration,
        objective,
        infeasibility,
        stationarity,
        penalty,
        evaluations,
        seconds,
        ..
    } in history
    {
        writeln!(
            out,
            "{start},{iteration},{objective:?},{infeasibility:?},{stationarity:?},{penalty:?},{evaluations},{seconds:?}"
        )?;
    }
    out.flush()
}
