//! The neighbourhood search on the true objective: one [`Walk`] for each part, in step with the others.

use super::parts::Parts;
use super::walk::{Depth, Walk};
use super::{PATIENCE, Tree};
use crate::driver::ALLOWANCE;
use crate::numerics::Outcome;
use crate::problem::Candidate;

/// A search may go without a gain for this many solves for each integer of its largest part, but
/// for no more than this multiple of the least patience: about ten seconds.
const SWEEPS: u64 = 4;
const LONGEST: u64 = 32;

pub(super) struct Neighbours<'a> {
    parts: Parts<'a>,
    walks: Vec<Walk>,
    /// The best entries of every part together, and each part's share of the objective there.
    merged: Candidate,
    shares: Vec<f64>,
}

impl Neighbours<'_> {
    /// Whether every choice of the integers has been evaluated.
    pub fn is_exhausted(&self) -> bool {
        self.walks.iter().all(Walk::is_exhausted)
    }

    pub fn has_parts(&self) -> bool {
        self.walks.len() > 1
    }
}

impl<'a> Tree<'a> {
    /// Searches around the incumbent to this `depth`, and says whether that has finished within its
    /// patience. A search that `screens` takes any solution of the follower for the leader's choice.
    pub(super) fn search_neighbours(&mut self, depth: Depth, screens: bool) -> Outcome<bool> {
        let Some(best) = self.best.clone() else { return Ok(true) };
        let mut around = self.neighbours.take().map_or_else(|| self.new_neighbours(&best), Ok)?;
        let all = Vec::from_iter(0..around.walks.len());
        self.merge(&mut around, &best, &all)?;
        let Neighbours { parts, walks, merged, shares } = &mut around;
        let entries = self.entries(merged);
        for ((walk, part), &share) in walks.iter_mut().zip(&parts.list).zip(&*shares) {
            if !screens {
                walk.forget_values();
            }
            walk.begin((part.integers.iter().map(|&k| entries[k]).collect(), share), depth);
        }
        let largest = parts.list.iter().map(|part| part.integers.len() as u64).max().unwrap_or(0);
        let (began, least) = (self.job.meter.work(), PATIENCE * ALLOWANCE);
        (self.gained, self.relaxation.screens) = (began, screens);
        let (mut active, mut solves) = (all, 0);
        let finished = loop {
            active.retain(|&k| around.walks[k].propose());
            let work = active.iter().map(|&k| std::mem::take(&mut around.walks[k].work)).sum();
            self.job.meter.add_work(work);
            let sweep = (self.job.meter.work() - began) / solves.max(1) * largest;
            if active.is_empty() || self.idle() > (SWEEPS * sweep).clamp(least, LONGEST * least) {
                break active.is_empty();
            }
            self.evaluate(&mut around, &active)?;
            solves += 1;
        };
        (self.neighbours, self.relaxation.screens) = (Some(around), false);
        Ok(finished)
    }

    fn new_neighbours(&self, first: &Candidate) -> Outcome<Neighbours<'a>> {
        let (context, entries) = (self.relaxation.context, self.entries(first));
        let parts = Parts::new(context, first.clone(), self.job.meter)?;
        let resolution = context.resolution(context.scale, first.objective);
        let walks =
            Vec::from_iter(parts.list.iter().zip(self.job.seed as u64..).map(|(part, seed)| {
                let (point, bounds) =
                    part.integers.iter().map(|&k| (entries[k], self.root[k])).unzip();
                Walk::new(point, (bounds, part.rows.clone()), resolution, seed)
            }));
        Ok(Neighbours { parts, shares: vec![0.0; walks.len()], walks, merged: first.clone() })
    }

    /// Tells the walks of these `parts` the values of their points. If those are infeasible together,
    /// each half gets a solve of its own.
    fn evaluate(&mut self, around: &mut Neighbours, parts: &[usize]) -> Outcome<()> {
        let mut bounds = self.relaxation.context.model.rounded(&around.merged.iterate.v);
        for &k in parts {
            let places = around.parts.list[k].integers.iter();
            places.zip(around.walks[k].point()).for_each(|(&k, value)| bounds[k] = (value, value));
        }
        let shares = match self.relax(&bounds, &around.merged)? {
            Some((end, _)) if end.objective.is_finite() => self.merge(around, &end, parts)?,
            _ if parts.len() == 1 => vec![f64::INFINITY],
            _ => {
                return parts
                    .chunks(parts.len().div_ceil(2))
                    .try_for_each(|half| self.evaluate(around, half));
            }
        };
        parts.iter().zip(shares).for_each(|(&k, share)| around.walks[k].tell(share));
        Ok(())
    }

    /// Takes over those of these `parts` that are better at `point`, and returns their shares there.
    fn merge(
        &mut self,
        around: &mut Neighbours,
        point: &Candidate,
        parts: &[usize],
    ) -> Outcome<Vec<f64>> {
        let shares = around.parts.shares(point, parts, self.job.meter)?;
        let merged = &mut around.merged;
        for (&k, &share) in parts.iter().zip(&shares) {
            if share < around.shares[k] {
                around.parts.list[k]
                    .entries
                    .iter()
                    .for_each(|&i| merged.iterate.v[i] = point.iterate.v[i]);
                merged.objective += share - std::mem::replace(&mut around.shares[k], share);
                merged.infeasibility = merged.infeasibility.max(point.infeasibility);
            }
        }
        if self.is_promising(merged.objective) {
            (self.best, self.gained) = (Some(merged.clone()), self.job.meter.work());
            self.tell(merged)?;
        }
        Ok(shares)
    }
}
