//! What becomes of a run that claims to have converged, or to be unbounded.

use super::{Certified, Search};
use crate::numerics::{CHEAP_WORK, Outcome, settle};
use crate::problem::{Monitor, Run, Start};
use crate::report::recovery::Recovery;
use crate::verify::descent::{Centre, DescentSearch, Found};
use crate::verify::{self, Verdict, witness};
use crate::{Descent, Status};
use bilevel_core::Error;

/// The most times that one run is taken further down.
const MAX_DESCENTS: usize = 16;
/// How often a point that fails its certificate is solved for again, in the certificate's own scaling.
const REFINEMENTS: usize = 3;
/// The least factor on the tolerance for that, which leaves a little room above rounding.
const TIGHTEST: f64 = 1e-4;

impl Search<'_> {
    /// Examines the claims of the runs from `first` on: those that would be the best, and any new
    /// value that is cheap to examine.
    pub(super) fn examine_claims(&mut self, first: usize) -> Result<(), Error> {
        let mut claims = Vec::from_iter(
            (first..self.runs.len()).filter(|&i| self.runs[i].status == Status::Converged),
        );
        claims.sort_by(|&a, &b| self.runs[a].end.objective.total_cmp(&self.runs[b].end.objective));
        for index in claims {
            let arrival = self.runs[index].end.objective;
            let cheap = self.runs[index].work <= CHEAP_WORK && self.context.structure.tiny;
            let same =
                |(value, _): &&(f64, usize)| (value - arrival).abs() <= self.resolution(arrival);
            if let Some(&(_, earlier)) = self.examined.iter().find(same) {
                self.runs[index].end = self.runs[earlier].end.clone();
            } else if (cheap || self.beats_certified(arrival))
                && self.examine(index, None, cheap)?
            {
                self.examined.push((arrival, index));
            }
        }
        Ok(())
    }

    /// Searches around the best run, if that was put off in case a later one would be better.
    pub(super) fn examine_best(&mut self) -> Result<(), Error> {
        match self.certified.take_if(|best| best.verdict.certificate.descent == Descent::NotSought)
        {
            Some(Certified { run, verdict }) => self.examine(run, Some(verdict), true).map(drop),
            None => Ok(()),
        }
    }

    /// Ends the search if run `index` claims `Unbounded`, and is right. If not, it loses that claim.
    pub(super) fn confirm_unbounded(&mut self, index: usize) -> Result<(), Error> {
        let run = &mut self.runs[index];
        if run.status == Status::Unbounded {
            run.status = witness::unbounded(self.context, &run.end.iterate, self.meter)?;
            self.halted =
                self.halted.or(Some(run.status).filter(|&status| status != Status::Stalled));
        }
        Ok(())
    }

    /// Objectives closer than this count as one value.
    pub(super) fn resolution(&self, objective: f64) -> f64 {
        let scale = self.certified.as_ref().map_or(self.context.scale, |best| &best.verdict.scale);
        self.context.resolution(scale, objective)
    }

    fn beats_certified(&self, objective: f64) -> bool {
        self.certified
            .as_ref()
            .is_none_or(|best| objective < best.verdict.objective - self.resolution(objective))
    }

    /// Certifies run `index`, unless that is `known`. If it may `search`, it takes the run down while
    /// a way is found. Says whether the claim stands.
    pub(super) fn examine(
        &mut self,
        index: usize,
        mut known: Option<Verdict>,
        search: bool,
    ) -> Result<bool, Error> {
        // What the next certified objective must be below to get a search of its own.
        let mut bar = f64::INFINITY;
        for _ in 0..MAX_DESCENTS {
            let verdict = match known.take() {
                None if self.halted == Some(Status::Stopped) => return Ok(false),
                None => settle(self.certify(index, &mut bar))?,
                known => Ok(known),
            };
            let mut verdict = match verdict {
                Ok(Some(verdict)) => verdict,
                Ok(None) => return Ok(false),
                Err(status) => {
                    (self.runs[index].status, self.halted) = (status, self.halted.or(Some(status)));
                    return Ok(false);
                }
            };
            // A feasible point that is not stationary has no claim, but may have a descent direction.
            let (holds, best) =
                (verdict.certificate.holds(), self.beats_certified(verdict.objective));
            if holds && verdict.objective >= bar - self.resolution(verdict.objective) {
                // The gain was slight and costly, or else only the error of a lower-level solve.
                verdict.certificate.descent = Descent::OutOfWork;
            } else if (holds && search) || (!holds && best) {
                bar = if holds { verdict.objective } else { f64::INFINITY };
                verdict.certificate.descent = self.search_descent(index, &verdict, &mut bar)?;
            }
            if verdict.certificate.descent != Descent::Found {
                if holds && best {
                    self.certified = Some(Certified { run: index, verdict });
                }
                return Ok(holds);
            } else if self.runs[index].status == Status::Unbounded {
                return self.confirm_unbounded(index).map(|()| false);
            }
            self.context.watch.note(Recovery::Descent, "a lower point lies beside the last claim");
        }
        self.runs[index].status = Status::Stalled;
        Ok(false)
    }

    /// Searches around the end of run `i`, and moves that to any lower point. It may lower the `bar`.
    fn search_descent(&mut self, i: usize, at: &Verdict, bar: &mut f64) -> Result<Descent, Error> {
        if self.halted == Some(Status::Stopped) {
            return Ok(Descent::OutOfWork);
        }
        let (end, run) = (self.runs[i].end.clone(), &mut self.runs[i]);
        let cost = (run.evaluations.total(), run.work);
        let centre = Centre { point: &end, scale: &at.scale, start: run.start, cost };
        let mut search = DescentSearch::new(self.context, &self.runner, centre, self.meter);
        let found = settle(search.search())?;
        self.history.append(&mut search.history);
        let found = found.unwrap_or_else(|halt| {
            self.halted = Some(halt);
            let lower = search.best_at_halt.take();
            lower.map_or(Found::OutOfWork, |lower| Found::Improved(lower, halt))
        });
        let descent = found.descent();
        if let Found::Improved(lower, status) = found {
            if at.certificate.holds() && search.is_spent() && search.is_slight(&lower) {
                *bar = f64::NEG_INFINITY;
            }
            (run.end, run.status) = (lower, status);
        }
        Ok(descent)
    }

    /// The certificate of run `index` if it is feasible, perhaps after refinement. Unless that
    /// holds, the run loses its claim. A feasible point that needs refinement resets `bar`.
    fn certify(&mut self, index: usize, bar: &mut f64) -> Outcome<Option<Verdict>> {
        let (context, mut factor, mut feasible) = (self.context, 1.0_f64, None);
        // A problem in x alone mostly needs a few more warm solves, which cost far less.
        let refiners_turn =
            if context.structure.reducible || context.structure.decomposition.is_some() {
                REFINEMENTS - 1
            } else {
                0
            };
        // A run that has not converged needs more steps, and no smaller tolerance.
        let has_converged = self.runs[index].status == Status::Converged;
        for refinement in 0.. {
            let Run { end, status, start, .. } = &mut self.runs[index];
            let (verdict, number) = (verify::certify(context, &end.iterate, self.meter)?, *start);
            let Verdict { certificate, scale, .. } = &verdict;
            end.objective = verdict.objective;
            *status = match certificate.negative_curvature {
                _ if certificate.holds() => Status::Converged,
                true => Status::FollowerNotConvex,
                false => Status::Stalled,
            };
            if certificate.negative_curvature || certificate.wrong_slope.is_some() {
                return Ok(None);
            } else if certificate.holds() {
                return Ok(Some(verdict));
            } else if certificate.is_feasible() {
                (feasible, *bar) = (Some((end.clone(), verdict.clone())), f64::INFINITY);
            }
            if refinement == REFINEMENTS {
                break;
            } else if refinement == refiners_turn && context.structure.piecewise {
                context.watch.note(Recovery::Refinement, "the certificate does not hold");
                let mut monitor = Monitor::new(context.watch, number, Default::default());
                let refined = self.runner.refine(&end.iterate, scale, &mut monitor, self.meter);
                self.history.append(&mut monitor.history);
                if let Some((refined, true)) = refined? {
                    *end = refined;
                    continue;
                }
            }
            if refinement > 0 || (has_converged && scale.units == context.scale.units) {
                // A method has one scale for all entries, and the certificate has one for each.
                factor = (0.3 * factor / certificate.excess().max(1.0)).max(TIGHTEST);
            }
            context.watch.note(Recovery::Tightening, "the certificate does not hold");
            let start = Start { iterate: end.iterate.clone(), penalty: None };
            self.runner.context.tolerance *= factor;
            let run = self.run(start, number, scale);
            self.runner.context = context;
            let Run { end, status, .. } = run?;
            if !matches!(status, Status::Converged | Status::Stalled)
                || end.infeasibility > context.tolerance.sqrt()
            {
                break;
            }
            self.runs[index].end = end;
        }
        Ok(feasible.map(|(end, verdict)| {
            self.runs[index].end = end;
            verdict
        }))
    }
}
