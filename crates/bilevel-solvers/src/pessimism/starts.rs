//! Where the search of a pessimistic leader begins.
//!
//! From the given start it often ends where nothing is at stake, such as tolls that nobody pays. The
//! optimist's solution lies on a tie, whose bad side the follower would take. A little short of that
//! tie, most of its gain is safe.

use super::{Checked, Pessimist, Settings, Worst};
use crate::Solution;
use crate::driver::ALLOWANCE;
use crate::driver::WITHOUT_SUCCESS;
use crate::driver::job::Job;
use crate::problem::{Penalty, Start};
use crate::tree::Strategy;
use bilevel_core::Error;
use bilevel_core::internal::Model;
use bilevel_prox::Prox;

/// The shares of the way from the optimist's x back to the start that are tried. The best one is
/// about the root of the slack's share of the follower's objective.
const RETREATS: [f64; 7] = [0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32];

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
                let once = Job { starts: Some(1), ..job };
                let found =
                    self.descend((once, Strategy::Local, Some(Penalty::MEDIUM)), slack, near)?;
                let is_costly =
                    job.meter.work() > WITHOUT_SUCCESS * ALLOWANCE && job.starts.is_none();
                if found.solution.status.is_cut_short() || (is_costly && self.is_verified(&found)) {
                    found
                } else {
                    let mut other = from_given()?;
                    let starts = other.solution.starts + found.solution.starts;
                    other.solution.history.splice(..0, found.solution.history.iter().copied());
                    let is_equal = self.is_verified(&found) && !self.beats(&other, &found);
                    let mut best = if self.beats(&found, &other) || is_equal {
                        found.after(other)
                    } else {
                        other
                    };
                    best.solution.starts = job.starts.unwrap_or(starts);
                    best
                }
            }
        };
        for point in [Some(given), near].into_iter().flatten() {
            let is_lower = !self.is_small(0, best.worst.values[0] - point.values[0]);
            if (is_lower || !self.is_admissible(&best.worst)?) && self.is_admissible(&point)? {
                best.worst = point;
            }
        }
        Ok(best)
    }

    /// Whether the worst case is known, and all of the leader's constraints hold.
    fn is_admissible(&self, worst: &Worst) -> Result<bool, Error> {
        Ok(self.is_feasible(worst) && self.allows(&worst.x, &worst.optimal)?)
    }

    /// The best worst case on the way from the optimist's solution to the `given` start.
    fn near_optimist(
        &self,
        slack: f64,
        first: Start,
        given: &Worst,
    ) -> Result<Option<Worst>, Error> {
        let (model, hope) = (self.model, self.optimist(self.job.unobserved(), first)?);
        let mut best = None::<Worst>;
        let goes_on = |_: &f64| hope.certificate.is_feasible() && self.job.meter.check().is_ok();
        for share in RETREATS.into_iter().take_while(goes_on) {
            let mut x = Vec::from_iter(
                hope.x.iter().zip(&given.x).map(|(x, given)| x + share * (given - x)),
            );
            model.integers.iter().for_each(|&i| x[i] = hope.x[i]);
            model.x.prox(0.0, &mut x);
            if self.allows(&x, &hope.y)? {
                let there = self.worst(slack, (&x, &hope.y))?;
                let is_lower = best.as_ref().is_none_or(|best| there.values[0] < best.values[0]);
                if is_lower && self.is_feasible(&there) {
                    best = Some(there);
                }
            }
        }
        Ok(best)
    }
}
