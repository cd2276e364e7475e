//! Where the search of a pessimistic leader begins.
//!
//! From the given start it often ends where nothing is at stake, such as tolls that nobody pays. The
//! optimist's solution lies on a tie, whose bad side the follower would take. A little short of that
//! tie, most of its gain is safe.

use super::{Checked, Pessimist, Settings, Worst};
use crate::driver::job::Job;
use crate::driver::{ALLOWANCE, WITHOUT_SUCCESS};
use crate::problem::{Penalty, Start};
use crate::tree::Strategy;
use crate::{Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::Model;
use bilevel_prox::Prox;

/// The shares of the way from the optimist's x back to the start that are tried. The best one is
/// about the root of the slack's share of the follower's objective.
const RETREATS: [f64; 7] = [0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32];
/// The optimist's minima that are tried. One that relies less on ties may be the safer.
const MINIMA: usize = 8;

impl Pessimist<'_> {
    /// The solution for a follower who cooperates.
    pub(super) fn optimist(&self, job: Job, first: Start) -> Result<Solution, Error> {
        let problem = self.model.optimistic();
        let model = &Model::new(&problem, Some(self.model.start.split_at(self.model.nx)))?;
        job.on(job.meter.most(), |job| Strategy::Local.solve(job, model, first))
    }

    /// A minimum of the true worst case, `from` a start.
    pub(super) fn descend(
        &self,
        settings: Settings,
        slack: f64,
        from: &Worst,
    ) -> Result<Checked, Error> {
        self.descend_by_values(slack, self.search(settings, slack, from)?)
    }

    /// Descends from near the optimist's solution, and also from the start if that was cheap or has
    /// failed. No result is worse than either of those points.
    pub(super) fn with_slack(
        &self,
        slack: f64,
        first: Start,
        penalty: Option<Penalty>,
    ) -> Result<Checked, Error> {
        let (job, given) = (self.job, self.worst(slack, self.model.start.split_at(self.model.nx))?);
        let near =
            if job.starts == Some(1) { None } else { self.near_optimist(slack, first, &given)? };
        let from_given = || self.descend((job, Strategy::Local, penalty), slack, &given);
        let mut best = match &near {
            None => from_given()?,
            Some(near) => {
                let once = (Job { starts: Some(1), ..job }, Strategy::Local, Some(Penalty::MEDIUM));
                let found = self.descend(once, slack, near)?;
                let is_costly =
                    job.meter.work() > WITHOUT_SUCCESS * ALLOWANCE && job.starts.is_none();
                let is_enough =
                    found.solution.status.is_cut_short() || (is_costly && self.is_verified(&found));
                if is_enough { found } else { self.better(found, from_given()?) }
            }
        };
        if best.solution.status == Status::Unbounded {
            return Ok(best);
        }
        for point in [Some(given), near].into_iter().flatten() {
            let is_lower = !self.is_small(0, best.worst.values[0] - point.values[0]);
            if (is_lower || !self.is_admissible(&best.worst)?) && self.is_admissible(&point)? {
                best.worst = point;
                if !best.solution.status.is_cut_short() {
                    best.solution.status = Status::Stalled;
                }
            }
        }
        Ok(best)
    }

    /// The better of two descents, with the starts and the history of both. A stop holds for either.
    fn better(&self, first: Checked, mut second: Checked) -> Checked {
        let Solution { starts, history, status, .. } = &mut second.solution;
        *starts = self.job.starts.unwrap_or(*starts + first.solution.starts);
        history.splice(..0, first.solution.history.iter().copied());
        let status = *status;
        let holds = self.is_verified(&first) && !self.beats(&second, &first);
        if status == Status::Unbounded || !(holds || self.beats(&first, &second)) {
            return second;
        }
        let mut best = first.after(second);
        if status == Status::Stopped {
            best.solution.status = status;
        }
        best
    }

    /// Whether the worst case is known, and all of the leader's constraints hold.
    fn is_admissible(&self, worst: &Worst) -> Result<bool, Error> {
        Ok(self.is_feasible(worst) && self.allows(&worst.x, &worst.optimal)?)
    }

    /// The best worst case on the way from the optimist's minima to the `given` start.
    fn near_optimist(
        &self,
        slack: f64,
        first: Start,
        given: &Worst,
    ) -> Result<Option<Worst>, Error> {
        let (model, hope) = (self.model, self.optimist(self.job.unobserved(), first)?);
        let mut best = None::<Worst>;
        let minima = hope.minima.iter().take(MINIMA);
        for (minimum, share) in minima.flat_map(|minimum| RETREATS.map(|share| (minimum, share))) {
            // No x does better against the worst solution than against the best.
            let is_beaten = best.as_ref().is_some_and(|best| best.values[0] <= minimum.objective);
            if is_beaten || self.job.meter.check().is_err() {
                break;
            }
            let mut x = Vec::from_iter(
                minimum.x.iter().zip(&given.x).map(|(x, given)| x + share * (given - x)),
            );
            model.integers.iter().for_each(|&i| x[i] = minimum.x[i]);
            model.x.prox(0.0, &mut x);
            if self.allows(&x, &minimum.y)? {
                let there = self.worst(slack, (&x, &minimum.y))?;
                let is_lower = best.as_ref().is_none_or(|best| there.values[0] < best.values[0]);
                if is_lower && self.is_feasible(&there) {
                    best = Some(there);
                }
            }
        }
        Ok(best)
    }
}
