//! Rounding, diving and branching on relaxations, and large neighbourhoods as trees of their own.

use super::leverage::Leverage;
use super::{Node, Tree};
use crate::Status;
use crate::driver::{ALLOWANCE, WITHOUT_SUCCESS};
use crate::numerics::{Halt, Outcome};
use crate::problem::{Candidate, Context, sample_around};
use crate::tree::fraction;
use crate::tree::frontier::Branch;

/// Swaps begin after the patience divided by this, and get as much again.
const SWAPS: u64 = 4;
/// The consecutive restarts without a lower minimum after which a higher one becomes their centre,
/// and after which they end. They also end once this many in a row have returned to the centre.
const RESTARTS: [usize; 2] = [20, 1000];
const AGREEMENT: usize = 16;

/// Seeded point number `index` around `centre`. The entries that it changes become integers, which
/// lead to far more minima than fractions do.
fn around(Context { model, scale, .. }: Context, index: usize, centre: &[f64]) -> Vec<f64> {
    let mut point = sample_around(model, scale, index, centre);
    for &i in &model.integers {
        point[i] = if point[i] == centre[i] { centre[i] } else { point[i].round() };
    }
    point
}

impl Tree<'_> {
    pub(super) fn grow(&mut self, root: Candidate) -> Outcome<()> {
        self.round(&root)?;
        self.dive(Node { branch: Branch::default(), end: root.clone() })?;
        self.frontier.push(root.objective, Node { branch: Branch::default(), end: root });
        let mut swapped = None;
        loop {
            let patience = match self.best {
                None => WITHOUT_SUCCESS * self.patience,
                Some(_) if self.is_promising(self.frontier.lowest()) => self.patience,
                Some(_) => ALLOWANCE,
            };
            if self.idle() > patience {
                return Ok(());
            } else if self.idle() > self.patience / SWAPS && swapped != Some(self.gained) {
                swapped = Some(self.gained);
                self.swap()?;
            }
            let Some(mut node) = self.frontier.pop() else { return Ok(()) };
            while let Some(child) = self.split(&node)? {
                node = child;
            }
        }
    }

    /// An iterated local search over the minima of the relaxation, from its `root`. It dives from each
    /// promising one, and then grows a tree from the lowest.
    pub(super) fn restart(&mut self, root: Candidate) -> Outcome<()> {
        let (context, leverage) = (self.relaxation.context, Leverage::of(self.relaxation.context)?);
        let resolution = context.resolution(context.scale, root.objective);
        let (mut centre, mut lowest) = (root.clone(), root.clone());
        // The restarts since each of those has fallen, and those in a row that have returned.
        let (mut since, mut agreeing) = ([0; 2], 0);
        self.gained = self.job.meter.work();
        for index in self.job.seed + 1.. {
            if since[1] == RESTARTS[1] || agreeing == AGREEMENT || self.idle() > self.patience {
                break;
            }
            let point = match &leverage {
                Some(leverage) if index % 2 == 0 => leverage.point(context, index),
                _ => around(context, index, centre.iterate.point(context.model)),
            };
            let from = Candidate::unranked(self.relaxation.jump(&point)?);
            since = since.map(|count| count + 1);
            let Some(node) = self.visit(Branch::default(), &from)? else { continue };
            let gain = centre.objective - node.end.objective;
            agreeing = if gain.abs() <= resolution { agreeing + 1 } else { 0 };
            if node.end.objective < lowest.objective - resolution {
                (lowest, since[1], self.gained) = (node.end.clone(), 0, self.job.meter.work());
            }
            if gain > resolution || (since[0] > RESTARTS[0] && gain.is_finite() && agreeing == 0) {
                (centre, since[0]) = (node.end.clone(), 0);
            }
            if agreeing == 0 {
                self.dive(node)?;
            }
        }
        self.gained = self.job.meter.work();
        let is_new = lowest.objective < root.objective && self.is_promising(lowest.objective);
        if is_new { self.grow(lowest) } else { Ok(()) }
    }

    /// The node on `branch`, unless it is infeasible. An integer point may become the incumbent.
    fn visit(&mut self, branch: Branch, from: &Candidate) -> Outcome<Option<Node>> {
        let Some(bounds) = branch.bounds(&self.root) else { return Ok(None) };
        let Some((end, unbounded)) = self.relax(&bounds, from)? else { return Ok(None) };
        let integral = self.entries(&end).into_iter().all(|v| fraction(v).is_none());
        let worth_fixing = integral && !bounds.iter().all(|(low, high)| low == high);
        if worth_fixing && self.is_promising(end.objective) && self.round(&end)? && unbounded {
            return Err(Halt::Status(Status::Unbounded));
        }
        Ok(Some(Node { branch, end }))
    }

    /// Tries the nearest integers, and returns whether they improve the incumbent.
    fn round(&mut self, end: &Candidate) -> Outcome<bool> {
        let before = self.gained;
        self.relax(&self.relaxation.context.model.rounded(&end.iterate.v), end)?;
        Ok(self.gained != before)
    }

    /// Rounds the largest fractional parts up, or else down, while the point is fractional and
    /// promising. Their sum estimates how many can go up, and each step takes half of those.
    fn dive(&mut self, mut node: Node) -> Outcome<()> {
        // Under a budget, rounding all down is feasible, and keeps the entries that are integer already.
        let entries = self.entries(&node.end);
        if self.is_promising(node.end.objective) && entries.iter().any(|&v| fraction(v).is_some()) {
            let down = |&v: &f64| if fraction(v).is_some() { v.floor() } else { v.round() };
            self.relax(&Vec::from_iter(entries.iter().map(down).map(|v| (v, v))), &node.end)?;
        }
        let until = self.job.meter.work() + self.patience;
        while self.is_promising(node.end.objective) && self.job.meter.work() < until {
            let entries = self.entries(&node.end);
            let part = |k: usize| entries[k] - entries[k].floor();
            let mut open =
                Vec::from_iter((0..entries.len()).filter(|&k| fraction(entries[k]).is_some()));
            open.sort_by(|&a, &b| part(b).total_cmp(&part(a)));
            let half = (0.5 * open.iter().map(|&k| part(k)).sum::<f64>()) as usize;
            let attempts = [(half, 1), (1, 1), (1, 0)];
            let mut next = None;
            for &(count, side) in &attempts[usize::from(half < 2)..] {
                if next.is_none() && !open.is_empty() {
                    let narrow =
                        |b: Branch, &k: &usize| b.split(k, entries[k].floor())[side].clone();
                    let branch = open[..count].iter().fold(node.branch.clone(), narrow);
                    next = self.visit(branch, &node.end)?.filter(|n| n.end.objective.is_finite());
                }
            }
            let Some(next) = next else { break };
            node = next;
        }
        Ok(())
    }

    /// Moves one integer of the incumbent by 1, lets any others move by 1 the other way, and dives.
    fn swap(&mut self) -> Outcome<()> {
        let Some(best) = self.best.clone() else { return Ok(()) };
        let (entries, gained) = (self.entries(&best), self.gained);
        for step in [-1.0, 1.0] {
            for (k, v) in entries.iter().enumerate() {
                if self.gained != gained || self.idle() > 2 * self.patience / SWAPS {
                    return Ok(());
                } else if !(self.root[k].0..=self.root[k].1).contains(&(v + step)) {
                    continue;
                }
                let narrow = |branch: Branch, (j, &v): (usize, &f64)| {
                    let (a, b) = if j == k { (v + step, v + step) } else { (v, v - step) };
                    branch.with(j, (a.min(b), a.max(b)))
                };
                let branch = entries.iter().enumerate().fold(Branch::default(), narrow);
                self.visit(branch, &best)?.map_or(Ok(()), |node| self.dive(node))?;
            }
        }
        Ok(())
    }

    /// Branches on the most fractional variable of `node`. Returns the better child if that is
    /// promising, and puts the rest on the frontier.
    fn split(&mut self, node: &Node) -> Outcome<Option<Node>> {
        let entries = self.entries(&node.end);
        let bounds = node.branch.bounds(&self.root).unwrap_or_default();
        let distance = |k: usize| (entries[k] - entries[k].round()).abs();
        let free = (0..bounds.len()).rev().filter(|&k| bounds[k].0 < bounds[k].1);
        let Some(k) = free.max_by(|&a, &b| distance(a).total_cmp(&distance(b))) else {
            return Ok(None);
        };
        let last = entries[k].floor().min(bounds[k].1 - 1.0).max(bounds[k].0);
        let mut children = Vec::new();
        for branch in node.branch.split(k, last) {
            children.extend(self.visit(branch, &node.end)?);
        }
        children.sort_by(|a, b| b.end.objective.total_cmp(&a.end.objective));
        let next = children
            .pop_if(|child| self.is_promising(child.end.objective) && self.idle() < self.patience);
        children.into_iter().for_each(|child| self.frontier.push(child.end.objective, child));
        Ok(next)
    }
}
