//! The work that further starts earn by the evidence of a better minimum.

use super::{ALLOWANCE, Search};
use crate::numerics::settle;
use crate::verify::plateau;
use bilevel_core::Error;

/// The most that the evidence earns, about a second, and the share of the objective that must be at
/// stake for that. A tenth of this stake earns a hundredth, which is less than any problem gets.
const PATIENT: u64 = 64 * ALLOWANCE;
const STAKE: f64 = 0.1;
/// What a descent is expected to leave, as a share of what it has gained. That is much beside the
/// misfit of a model, and little beside a revenue.
const LEFT_OUT: f64 = 0.01;
/// Values agree if they differ by this share of the decrease from the start.
const AGREEMENT: f64 = 1e-6;
/// The starts that must agree on a value, against the evidence of another minimum, and against that
/// of the descent itself. Half of the latter are taken around the best point, and may just return.
const WITNESSES: [usize; 2] = [2, 6];

/// What is known beside the runs' values.
#[derive(Default)]
pub(super) struct Evidence {
    /// The objective at the first x, if the lower level has been solved there.
    pub first: Option<f64>,
    /// The best run, and the entries of its x that move nothing.
    pub plateau: Option<(usize, Vec<usize>)>,
}

impl Search<'_> {
    /// Finds out whether the best run has ended on a plateau.
    pub(super) fn look_for_plateau(&mut self) -> Result<(), Error> {
        let is_known =
            |run: usize| self.evidence.plateau.as_ref().is_some_and(|known| known.0 == run);
        if let Some(best) =
            self.certified.as_ref().filter(|best| self.is_final && !is_known(best.run))
        {
            let oracle = &mut self.context.oracle(&best.verdict.scale, self.meter);
            let flat = settle(plateau::flat_entries(oracle, &self.runs[best.run].end.iterate))?;
            self.evidence.plateau = flat.ok().map(|[inert, _]| (best.run, inert));
        }
        Ok(())
    }

    /// A best value that few starts have reached is likely to be beaten: by about as much as it beats
    /// the next one, or by what its descent has left.
    pub(super) fn earned(&self) -> u64 {
        let Some(best) = self.certified.as_ref().filter(|_| self.is_final) else { return 0 };
        let (minima, lowest) = (self.minima(best.run), best.verdict.objective);
        let decrease = self
            .evidence
            .first
            .or(self.runs[0].first)
            .map_or(0.0, |first| (first - lowest).max(0.0));
        if lowest.abs() < AGREEMENT * decrease {
            // A fit is exact.
            return 0;
        }
        let agreeing = minima
            .partition_point(|minimum| minimum.objective - lowest <= AGREEMENT * decrease)
            .max(1);
        let witnesses: usize = minima[..agreeing].iter().map(|minimum| minimum.starts).sum();
        let inert = self.evidence.plateau.as_ref().map_or(0.0, |plateau| plateau.1.len() as f64);
        let inert = inert / self.context.model.nx.max(1) as f64;
        // If most of x moves nothing and nothing has been gained, there is no measure of the stake.
        let is_idle = inert > 0.5 && decrease <= self.resolution(lowest);
        let gains = [
            minima.get(agreeing).map_or(0.0, |next| next.objective - lowest),
            if is_idle { f64::MAX } else { LEFT_OUT * decrease },
        ];
        let open = gains.into_iter().zip(WITNESSES).filter(|entry| witnesses < entry.1);
        let gain = open.fold(0.0, |most, (gain, _)| gain.max(most));
        let share = if gain > 0.0 { (gain / (STAKE * lowest.abs())).min(1.0) } else { 0.0 };
        (PATIENT as f64 * share * share) as u64
    }
}
