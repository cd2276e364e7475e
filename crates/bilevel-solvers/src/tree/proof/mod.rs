//! Branch and bound on complementarity and on integers.
//!
//! The follower is optimal where one side of every complementarity pair is active. A node makes
//! some sides active, and its programme bounds all of its subtree. No big-M bounds the multipliers.

mod class;
mod engine;
mod highs;
mod linear;
mod program;
mod ray;
mod refine;
mod squares;

use super::frontier::{Branch, Frontier};
use super::{Log, Strategy, fraction};
use crate::driver::job::Job;
use crate::numerics::{Halt, Outcome, settle};
use crate::problem::{Duals, Iterate, Penalty, Start, Survey};
use crate::{Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::{Evaluator, Level, Model, Wrt};
pub(super) use class::check;
use engine::{Engine, NodeResult};
use linear::{Bounds, ROUNDING};
use program::{Program, upper_squares};
use ray::Ray;

/// The relative gap at which a node is closed: half of what `Converged` promises.
const GAP: f64 = 5e-5;
/// A scaled objective counts as at least this large, since near zero no relative gap can close.
const LEAST: f64 = 1e-3;
/// A scaled side within this of its bound is active.
const TIGHT: f64 = 1e-7;
/// One node in this many is a start for the local solver, which costs as much as some tens of nodes.
const DESCENTS: usize = 200;

/// The gap that is allowed below a scaled `value`.
fn gap(value: f64) -> f64 {
    GAP * value.abs().max(LEAST)
}

/// How near to a node's optimum, at this scaled `value`, its bound must come: well within the gap.
fn accuracy(value: f64) -> f64 {
    0.2 * gap(value)
}

struct Node {
    branch: Branch,
    /// Scaled, as are all values in the tree.
    bound: f64,
}

struct Tree<'a> {
    job: Job<'a>,
    model: &'a Model<'a>,
    survey: &'a Survey,
    program: &'a Program,
    /// The bounds of x, y and the multipliers, in the user's units.
    limits: Vec<Bounds>,
    engine: Engine<'a>,
    /// What the leader's objective is multiplied by.
    factor: f64,
    /// The best feasible solution, or else the local search's.
    best: Solution,
    frontier: Frontier<Node>,
    /// The lowest bound among the closed nodes, and that of the current node.
    closed: f64,
    current: f64,
    log: Log<'a>,
}

/// For a model that has passed [`check`].
pub(super) fn solve(job: Job, model: &Model, first: Start) -> Result<Solution, Error> {
    // What is not convex is refused before any time is spent on it.
    let survey = Survey::of(model, job.meter)?;
    let squares = settle(upper_squares(model, &survey.scale, &job.meter.most()))?;
    let mut best = job.on(job.meter.most(), |job| Strategy::Local.solve(job, model, first))?;
    let squares = match squares {
        _ if best.status == Status::Stopped => return Ok(best),
        Err(status) => return Ok(Solution { status, bound: f64::NEG_INFINITY, ..best }),
        Ok(squares) => squares,
    };

    let centre = if best.status == Status::Converged {
        model.join(&best.x, &best.y)?
    } else {
        model.start.clone()
    };
    let program = Program::of(model, &survey.scale, &centre, squares)?;
    let limit = |(k, &(low, high)): (usize, &Bounds)| {
        let stated = model.bounds(k);
        let low = if low.is_finite() { stated.0 } else { low };
        (low, if high.is_finite() { stated.1 } else { high })
    };
    let limits = program.columns[..program.units.len()].iter().enumerate().map(limit).collect();
    let (log, local) =
        (Log::new(job, std::mem::take(&mut best.history)), (best.status, best.starts));
    let mut tree = Tree {
        job,
        model,
        survey: &survey,
        program: &program,
        limits,
        engine: Engine::new(&program, job.meter)?,
        factor: survey.scale.upper[0],
        best,
        frontier: Frontier::new(),
        closed: f64::INFINITY,
        current: f64::NEG_INFINITY,
        log,
    };
    let status = match settle(tree.grow())? {
        Err(status) => status,
        Ok(()) if tree.bound() == f64::INFINITY && local.0 == Status::FollowerUnbounded => local.0,
        Ok(()) if tree.bound() == f64::INFINITY => Status::Infeasible,
        Ok(()) if tree.is_proved()? => Status::Converged,
        Ok(()) => Status::Stalled,
    };
    let bound = if status == Status::Unbounded { f64::NEG_INFINITY } else { tree.bound() };
    Ok(Solution { status, bound, starts: local.1, history: tree.log.history, ..tree.best })
}

/// The objective of a solution, if it is feasible. For these followers the derivatives prove that.
fn upper_bound(solution: &Solution) -> f64 {
    let certificate = &solution.certificate;
    let tolerance = certificate.tolerance;
    let feasible =
        certificate.infeasibility() <= tolerance && certificate.complementarity <= tolerance;
    if feasible { solution.objective } else { f64::INFINITY }
}

impl<'a> Tree<'a> {
    /// Best-first search with diving: takes the lowest node, and follows one child after another.
    fn grow(&mut self) -> Outcome<()> {
        if self.best.status == Status::Unbounded {
            self.follow(&self.model.join(&self.best.x, &self.best.y)?)?;
        }
        let mut next = Some(Node { branch: Branch::default(), bound: f64::NEG_INFINITY });
        while let Some(node) = next.take().or_else(|| self.frontier.pop()) {
            self.current = node.bound;
            if self.log.is_due(upper_bound(&self.best)) {
                self.tell()?;
            }
            if let Some([first, second]) = self.examine(&node.branch)? {
                next = Some(Node { branch: first, bound: self.current });
                self.frontier.push(self.current, Node { branch: second, bound: self.current });
            } else {
                self.closed = self.closed.min(self.current);
            }
        }
        self.current = f64::INFINITY;
        // The search is over, whatever the observer says.
        _ = self.tell();
        Ok(())
    }

    /// The proved lower bound, in the user's units.
    fn bound(&self) -> f64 {
        (self.closed.min(self.current).min(self.frontier.lowest()) / self.factor)
            .min(upper_bound(&self.best))
    }

    /// The bound from which a node is pruned.
    fn cutoff(&self) -> f64 {
        let value = self.factor * upper_bound(&self.best);
        if value.is_finite() { value - gap(value) } else { value }
    }

    /// Whether the bound meets a certified point. Its objective must not be so small a difference of
    /// large terms that their rounding could hide the gap.
    fn is_proved(&self) -> Result<bool, Error> {
        if self.closed < self.cutoff() || self.best.status != Status::Converged {
            return Ok(false);
        }
        let point = Iterate::of(self.model, &self.best)?.v;
        let mut upper = Evaluator::new(self.model, Level::Upper);
        let (nx, ny) = (self.model.nx, self.model.ny + self.model.multiplier_count(Level::Upper));
        upper.record(&point[..nx], &point[nx..][..ny], Wrt::Both)?;
        let terms: f64 =
            upper.gradient(&[1.0]).iter().zip(&point).map(|(g, v)| (g * v).abs()).sum();
        Ok(ROUNDING * self.factor * terms <= gap(self.factor * self.best.objective))
    }

    fn tell(&mut self) -> Outcome<()> {
        let Solution { x, y, certificate, .. } = &self.best;
        let (objective, infeasibility) = (upper_bound(&self.best), certificate.infeasibility());
        self.log.tell([x, y], [objective, infeasibility, self.bound()], self.frontier.len())
    }

    /// Raises the bound of the current node, and returns its children unless it can be closed.
    fn examine(&mut self, branch: &Branch) -> Outcome<Option<[Branch; 2]>> {
        if self.current >= self.cutoff() {
            return Ok(None);
        }
        self.log.nodes += 1;
        let (Some(bounds), enough) = (branch.bounds(&self.program.columns), self.cutoff()) else {
            self.current = f64::INFINITY;
            return Ok(None);
        };
        let result = self.engine.minimise(&bounds, accuracy, enough)?;
        let NodeResult { bound, point, is_optimal, ray } = &result;
        self.current = self.current.max(*bound);
        let solution = point.as_ref().filter(|point| self.is_solution(point));
        let start = solution.or(point.as_ref().filter(|_| self.log.nodes.is_multiple_of(DESCENTS)));
        if let Some(start) = start.filter(|_| ray.is_none() && self.current < enough) {
            self.offer(start)?;
        }
        if self.current >= self.cutoff() {
            return Ok(None);
        }
        // Without an optimum to guide it, branching on any undecided pair still narrows the node.
        let centre = Vec::from_iter(bounds.iter().map(|&(low, high)| 0.0_f64.clamp(low, high)));
        let children = self.split(branch, &bounds, point.as_ref().unwrap_or(&centre), !is_optimal);
        if children.is_none() {
            self.check_ray(&result)?;
        }
        Ok(children)
    }

    /// Ends the search as `Unbounded` if the user's functions confirm the ray of `result`.
    fn check_ray(&mut self, result: &NodeResult) -> Outcome<()> {
        let (Some(point), Some(ray)) = (&result.point, &result.ray) else { return Ok(()) };
        let (model, iterate) = self.rounded(point)?;
        let direction = ray.iter().zip(&self.program.units).map(|(r, unit)| r * unit).collect();
        let ray = Ray { start: iterate.v.clone(), direction };
        if ray.is_witness(self.model, &self.survey.scale, &self.limits)? {
            self.best = self.job.report((self.survey, &model), iterate, Status::Unbounded)?;
            return Err(Halt::Status(Status::Unbounded));
        }
        Ok(())
    }

    /// Seeks a ray on the active set at `far`, where the local solver takes the problem for unbounded.
    fn follow(&mut self, far: &[f64]) -> Outcome<()> {
        let piece = self.program.piece_at(self.model, far, TIGHT);
        let result = self.engine.minimise(&piece, accuracy, f64::NEG_INFINITY)?;
        self.check_ray(&result)
    }

    fn is_solution(&self, point: &[f64]) -> bool {
        let tight = |&(k, limit): &(usize, f64)| (point[k] - limit).abs() <= TIGHT;
        self.model.integers.iter().all(|&i| fraction(point[i]).is_none())
            && self.program.pairs.iter().all(|pair| pair.iter().any(tight))
    }

    /// The model with its integer entries fixed near `point`, and that point in the user's units.
    fn rounded(&self, point: &[f64]) -> Outcome<(Model<'a>, Iterate)> {
        let mut iterate =
            Iterate { v: self.program.to_user(point), duals: Duals::zero(self.model) };
        let model = self.model.restricted(&self.model.rounded(&iterate.v))?;
        model.project(&mut iterate.v[..model.start.len()]);
        Ok((model.starting_at(iterate.point(self.model)), iterate))
    }

    /// Runs the local solver from `point`, and keeps a certified result that is the best so far.
    fn offer(&mut self, point: &[f64]) -> Outcome<()> {
        let (model, iterate) = self.rounded(point)?;
        let job = Job { is_final: self.job.is_final, ..self.job.single_start() };
        let found = job.search(&model, Start::with(iterate, Penalty::LARGE))?;
        if found.status == Status::Unbounded {
            self.follow(&self.model.join(&found.x, &found.y)?)?;
        }
        if upper_bound(&found) < upper_bound(&self.best) {
            self.best = found;
        }
        Ok(())
    }

    /// Branches on the most fractional integer entry, or else on the pair with the largest product.
    /// The child that is nearer to `point` comes first. A `blind` split need not cut it off.
    fn split(
        &self,
        branch: &Branch,
        bounds: &[(f64, f64)],
        point: &[f64],
        blind: bool,
    ) -> Option<[Branch; 2]> {
        let free = |k: usize| bounds[k].0 < bounds[k].1;
        let rounding = |&i: &usize| (point[i] - point[i].round()).abs();
        let integers = self.model.integers.iter().copied().filter(|&i| free(i));
        let entry = integers.max_by(|a, b| rounding(a).total_cmp(&rounding(b)));

        let distance = |(k, limit): (usize, f64)| (point[k] - limit).abs();
        let product = |pair: &[(usize, f64); 2]| distance(pair[0]) * distance(pair[1]);
        let is_open = |&(k, limit): &(usize, f64)| bounds[k] != (limit, limit);
        let open = self.program.pairs.iter().filter(|pair| pair.iter().all(is_open));
        let largest = open.max_by(|a, b| product(a).total_cmp(&product(b)));
        let pair = largest.filter(|pair| blind || product(pair) > 0.0);

        let (mut children, second_is_nearer) = match (entry, pair) {
            (Some(i), _)
                if fraction(point[i]).is_some() || (pair.is_none() && rounding(&i) > 0.0) =>
            {
                let last = point[i].floor().min(bounds[i].1 - 1.0).max(bounds[i].0);
                (branch.split(i, last), point[i] - last > 0.5)
            }
            (_, pair) => {
                let pair = pair?;
                let children = pair.map(|(k, limit)| branch.with(k, (limit, limit)));
                (children, distance(pair[1]) < distance(pair[0]))
            }
        };
        children.rotate_left(usize::from(second_is_nearer));
        Some(children)
    }
}
