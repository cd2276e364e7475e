//! What a run returns.

use crate::{Certificate, Evaluations, Progress, Status};
use std::time::Duration;
use std::{fmt, io};

/// Entries of a vector that `Display` shows.
const SHOWN: usize = 8;

/// The point that a run ended with, and the evidence for it. Check `status` before you use it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// The leader's choice.
    pub x: Vec<f64>,
    /// The follower's solution.
    pub y: Vec<f64>,
    /// The leader's objective at x and y, with its prox term. Unless the certificate
    /// [is feasible](Certificate::is_feasible), it may be lower than any that the leader can get.
    pub objective: f64,
    /// A proved lower bound on the leader's objective, or minus infinity.
    pub bound: f64,
    /// The follower's objective, with its prox term. It is infinity in a solution loaded from
    /// format 1, which does not hold it.
    pub lower_objective: f64,
    /// The leader's objective at another solution of the follower for this x, if one was found that
    /// is worse for the leader. It is infinite if that one violates the leader's constraints.
    /// `None` is no proof that there is none: [`Solver::worst_case`](crate::Solver::worst_case) decides.
    pub tie: Option<f64>,
    /// How the run ended.
    pub status: Status,
    /// The multipliers of the follower's inequalities, then of its equalities.
    pub lower_multipliers: Vec<f64>,
    /// The multipliers of the leader's inequalities, then of its equalities.
    pub upper_multipliers: Vec<f64>,
    /// How nearly the point solves the problem, measured independently of the method.
    pub certificate: Certificate,
    /// The work done, over all starts.
    pub evaluations: Evaluations,
    /// The time taken.
    pub time: Duration,
    /// How many starts were run.
    pub starts: usize,
    /// The distinct local minima that they reached, best first. If the status is `Converged`, the
    /// first is this solution; the others passed their method's own test, but have no certificate.
    pub minima: Vec<Minimum>,
    /// Every iteration, if that was asked for.
    pub history: Vec<Progress>,
    /// With the public multipliers, what lets a later run resume.
    pub(crate) adjoint: Vec<f64>,
    pub(crate) penalty: f64,
}

/// A local minimum that some starts reached.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Minimum {
    /// The leader's choice.
    pub x: Vec<f64>,
    /// The follower's solution.
    pub y: Vec<f64>,
    /// The leader's objective.
    pub objective: f64,
    /// How many starts ended at this value.
    pub starts: usize,
}

impl Solution {
    /// Writes [`Self::history`] as CSV, with a heading that names the fields of [`Progress`], up to `seconds`.
    ///
    /// # Errors
    /// Those of the writer.
    pub fn write_history_csv(&self, writer: impl io::Write) -> io::Result<()> {
        crate::report::progress::write_csv(&self.history, writer)
    }
}

/// A number to six significant digits, without trailing zeros.
struct Short(f64);

impl fmt::Display for Short {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded: f64 = format!("{:.5e}", self.0).parse().unwrap_or(self.0);
        if rounded == 0.0 || (1e-4..1e9).contains(&rounded.abs()) {
            write!(f, "{}", rounded + 0.0)
        } else {
            write!(f, "{rounded:e}")
        }
    }
}

pub(crate) fn list(values: &[f64]) -> String {
    let visible: Vec<String> = values.iter().take(SHOWN).map(|&v| Short(v).to_string()).collect();
    let mut text = visible.join(", ");
    if values.len() > SHOWN {
        text += &format!(", and {} more", values.len() - SHOWN);
    }
    format!("[{text}]")
}

impl fmt::Display for Solution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}: {}", self.status, self.status.advice())?;
        write!(f, "objective      {}", Short(self.objective))?;
        writeln!(f, "{}", self.certificate.caveat())?;
        if self.bound > f64::NEG_INFINITY {
            writeln!(f, "lower bound    {}", Short(self.bound))?;
        }
        writeln!(f, "x              {}", list(&self.x))?;
        writeln!(f, "y              {}", list(&self.y))?;
        writeln!(f, "{}", self.certificate)?;
        if let Some(value) = self.tie {
            write!(f, "ties           the follower has another solution at this x, which ")?;
            match value.is_finite() {
                true => writeln!(f, "gives the leader {};", Short(value))?,
                false => writeln!(f, "violates the leader's constraints;")?,
            }
            writeln!(f, "               see `worst_case`, or plan for that with `pessimistic`")?;
        }
        if let Some((best, others)) = self.minima.split_first() {
            write!(f, "starts         {} of {} reached this value", best.starts, self.starts)?;
            if !others.is_empty() {
                let values = Vec::from_iter(others.iter().map(|minimum| minimum.objective));
                write!(f, "; other minima: {}", list(&values))?;
            }
            writeln!(f)?;
        }
        write!(f, "work           {} evaluations in {:.2?}", self.evaluations.total(), self.time)
    }
}
