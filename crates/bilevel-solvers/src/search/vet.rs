//! What becomes of a run that claims to have converged.

use super::{CHEAP_WORK, Search};
use crate::Status;
use crate::numerics::budget::{Outcome, settle};
use crate::search::start::Start;
use bilevel_core::Error;

/// The most restarts of one run from beside its end.
const MAX_NUDGES: usize = 16;
/// A point that fails its certificate is refined in the certificate's own scale, with these
/// factors on the tolerance in turn.
const REFINEMENTS: [f64; 2] = [1.0, 0.1];

impl Search<'_> {
    /// Certifies the best claim that holds up among the runs from `first` on.
    pub(super) fn vet(&mut self, first: usize) -> Result<(), Error> {
        let mut claims: Vec<usize> = (first..self.runs.len())
            .filter(|&i| self.runs[i].status == Status::Converged)
            .collect();
        claims.iter().try_for_each(|&index| self.descend_further(index))?;
        claims.sort_by(|&a, &b| self.runs[a].end.objective.total_cmp(&self.runs[b].end.objective));
        for index in claims {
            if self.halted != Some(Status::Stopped)
                && self.beats_certified(self.runs[index].end.objective)
                && let Err(status) = settle(self.certify(index))?
            {
                self.runs[index].status = status;
                self.halted.get_or_insert(status);
            }
        }
        Ok(())
    }

    /// Objectives closer than this count as one value.
    pub(super) fn resolution(&self, objective: f64) -> f64 {
        let unit = self.scale.upper[0].recip();
        let size = objective.abs().clamp(1e-3 * unit, unit);
        1e3 * self.context.tolerance.min(1e-6) * size + 4.0 * f64::EPSILON * objective.abs()
    }

    fn beats_certified(&self, objective: f64) -> bool {
        self.certified.as_ref().is_none_or(|(best, _)| {
            objective < self.runs[*best].end.objective - self.resolution(objective)
        })
    }

    /// Restarts a run from either side of its end, while that is cheap and leads lower.
    ///
    /// First-order conditions also hold at maxima and saddles, and where the follower has many
    /// multipliers they hold for some of them even if the leader could gain by leaving.
    fn descend_further(&mut self, index: usize) -> Result<(), Error> {
        let (arrival, resolution) =
            (self.runs[index].end.objective, self.resolution(self.runs[index].end.objective));
        if self.runs[index].work > CHEAP_WORK || self.runs[index].work == 0 || (self.resumed && index == 0) {
            return Ok(());
        }
        if let Some(&(_, earlier)) =
            self.explored.iter().find(|(value, _)| (value - arrival).abs() <= resolution)
        {
            if self.runs[earlier].end.objective < arrival - resolution {
                self.runs[index].end = self.runs[earlier].end.clone();
            }
            return Ok(());
        }
        self.explored.push((arrival, index));
        let (mut nudge, mut misses) = (0, 0);
        while misses < 2 && nudge < MAX_NUDGES && self.halted.is_none() {
            let start =
                Start::beside(self.context.model, self.scale, &self.runs[index].end.iterate, nudge);
            let meter = self.meter.share(2).capped(500 + 5 * self.runs[index].evaluations.total());
            let run = self.run(start, self.runs[index].start, self.scale, meter)?;
            // What is left of the evaluations is better spent on the certificate.
            self.halted.take_if(|status| *status == Status::EvaluationLimit);
            if run.status == Status::Converged
                && run.end.objective < self.runs[index].end.objective - resolution
            {
                (self.runs[index].end, nudge, misses) = (run.end, nudge / 2 * 2 + 2, 0);
            } else {
                (nudge, misses) = (nudge + 1, misses + 1);
            }
        }
        Ok(())
    }

    /// Makes run `index` the certified one, or takes its claim away.
    fn certify(&mut self, index: usize) -> Outcome<()> {
        let mut refinements = REFINEMENTS.into_iter();
        loop {
            let (certificate, objective, scale) =
                self.context.certify(&self.runs[index].end.iterate, self.meter)?;
            self.runs[index].end.objective = objective;
            if certificate.holds() {
                if self.beats_certified(objective) {
                    self.certified = Some((index, certificate));
                }
                return Ok(());
            }
            let convex = !certificate.negative_curvature;
            self.runs[index].status =
                if convex { Status::Stalled } else { Status::FollowerNotConvex };
            let Some(factor) = refinements.next().filter(|_| convex) else { return Ok(()) };

            let (start, tolerance) = (
                Start { iterate: self.runs[index].end.iterate.clone(), path: None },
                self.context.tolerance,
            );
            self.context.tolerance *= factor;
            let run = self.run(
                start,
                self.runs[index].start,
                &scale,
                self.meter.share(1).capped(self.patience()),
            );
            self.context.tolerance = tolerance;
            let run = run?;
            if run.status != Status::Converged {
                return Ok(());
            }
            (self.runs[index].end, self.runs[index].status) = (run.end, run.status);
        }
    }
}
