//! A problem that has been checked, with its sizes known and a first point.

use crate::evaluator::Evaluator;
use crate::player::{Function, Mapped, Player, Side};
use crate::problem::Problem;
use crate::ranks::{Ranks, Same, fingerprint};
use crate::{Error, Part, ad::Wrt, matvec, term::Term};
use bilevel_prox::Prox;

/// The most variables on one level. It leaves room for their results among 2³² tape slots.
const MAX_VARIABLES: usize = 1 << 28;
/// What a solve holds at its peak, for each variable.
const BYTES_PER_VARIABLE: usize = 600;
/// How far a start that is undefined on its bounds moves inside, as a share of their width.
const INSET: f64 = 0.01;

/// A group of closures that are evaluated together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Level {
    /// The leader's objective, inequalities and equalities.
    Upper,
    /// The follower's objective, inequalities and equalities.
    Lower,
    /// The weights of the follower's prox term, if it has any.
    Weights,
}

/// How many constraints a level has. Its outputs are the objective, then these in order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rows {
    /// Entries that must be at most zero.
    pub inequalities: usize,
    /// Entries that must be zero.
    pub equalities: usize,
}

impl Rows {
    /// The number of constraints of both kinds.
    pub fn count(self) -> usize {
        self.inequalities + self.equalities
    }

    /// By how much constraint `row` fails at this `value`.
    pub fn violation(self, row: usize, value: f64) -> f64 {
        if row < self.inequalities && value < 0.0 { 0.0 } else { value.abs() }
    }
}

/// A valid problem. Points are x followed by y.
///
/// For each term of a linear map, y goes on with the entries of that image, and the follower's
/// equalities with rows that tie them to it. Users see neither.
pub struct Model<'p> {
    pub(crate) problem: &'p Problem<'p>,
    /// The number of the leader's variables.
    pub nx: usize,
    /// The number of the follower's variables.
    pub ny: usize,
    /// How many of those, and of its equalities, belong to images.
    pub images: usize,
    /// The leader's bounds and prox term.
    pub x: Term<'p>,
    /// The follower's bounds and prox term.
    pub y: Term<'p>,
    /// The entries of x that must be whole, in order. Their bounds are whole too.
    pub whole: Vec<usize>,
    /// The leader's constraints.
    pub upper: Rows,
    /// The follower's constraints.
    pub lower: Rows,
    /// A point inside both terms' domains, where all functions and gradients are finite.
    pub start: Vec<f64>,
}

impl<'p> Model<'p> {
    /// Checks `problem`, and evaluates it at the projection of `start`, or else of the origin.
    pub fn new(problem: &'p Problem<'p>, start: Option<(&[f64], &[f64])>) -> Result<Self, Error> {
        let (leader, follower) = (&problem.leader, &problem.follower);
        let (nx, ny) = (leader.len, follower.len);
        problem.ranks.check()?;
        Self::check_sizes(problem)?;
        for (player, part) in [(leader, Part::Upper), (follower, Part::Lower)] {
            player.functions[0].as_ref().ok_or(Error::Missing { part })?;
        }
        if let Some(value) = problem.slack.filter(|slack| !(0.0..f64::INFINITY).contains(slack)) {
            let expected = "a finite slack that is not negative";
            return Err(Error::Setting { name: "pessimistic", value, expected });
        }
        if problem.slack.is_some() && problem.ranks.is_shared() {
            let (method, feature) = ("`summed_over`", "a pessimistic leader".to_owned());
            return Err(Error::Unsupported { method, feature, advice: "solve it in one process" });
        }
        let x = Term::new(leader, [Part::XBounds, Part::XProx])?;
        let y = Term::new(follower, [Part::YBounds, Part::YProx])?;
        let (whole, upper, lower, point) = Default::default();
        let (images, ny) = (y.low.len() - ny, y.low.len());
        let mut model = Self { problem, nx, ny, images, x, y, whole, upper, lower, start: point };
        model.take_whole_numbers()?;

        let mut point = start.map_or(Ok(vec![0.0; nx + ny]), |(x, y)| model.join(x, y))?;
        model.project(&mut point);
        let count = |model: &Model, level| Evaluator::new(model, level).count(&point);
        // The leader's closures may index the follower's multipliers, so those are counted first.
        model.lower = count(&model, Level::Lower)?;
        model.lower.equalities += images;
        model.upper = count(&model, Level::Upper)?;
        if let Err(error) = model.check_finite(&point) {
            model.inset(&mut point);
            let rescued =
                matches!(error, Error::NotFinite { .. }) && model.check_finite(&point).is_ok();
            if !rescued {
                return Err(error);
            }
        }
        model.start = point;
        Ok(model)
    }

    fn take_whole_numbers(&mut self) -> Result<(), Error> {
        self.whole.clone_from(&self.problem.whole);
        self.whole.sort_unstable();
        self.whole.dedup();
        let rounded = |&index: &usize| {
            let (low, high) = (index < self.nx)
                .then(|| self.bounds(index))
                .ok_or(Error::WholeIndex { index, nx: self.nx })?;
            let inside = (low.ceil(), high.floor());
            (inside.0 <= inside.1).then_some(inside).ok_or(Error::WholeBounds { index, low, high })
        };
        let bounds = self.whole.iter().map(rounded).collect::<Result<Vec<_>, _>>()?;
        if bounds.is_empty() { Ok(()) } else { self.confine(&bounds) }
    }

    /// Replaces the bounds of the whole entries, and moves the start inside them. It fails if they
    /// leave the leader's prox term no point.
    pub fn confine(&mut self, bounds: &[(f64, f64)]) -> Result<(), Error> {
        let mut sides = (self.x.low.clone(), self.x.high.clone());
        for (&i, &bounds) in self.whole.iter().zip(bounds) {
            (sides.0[i], sides.1[i]) = bounds;
        }
        self.x = Term::within(&self.problem.leader, sides, Part::XProx)?;
        self.start.get_mut(..self.nx).into_iter().for_each(|x| self.x.prox(0.0, x));
        Ok(())
    }

    /// How far from its optimum the follower may go to harm the leader, if that is pessimistic.
    pub fn slack(&self) -> Option<f64> {
        self.problem.slack
    }

    /// The ranks that share this problem.
    pub fn ranks(&self) -> &Ranks {
        &self.problem.ranks
    }

    /// Runs `work` on all the ranks of `problem`, once they agree on its form and on their `settings`.
    pub fn together<R>(
        problem: &Problem,
        settings: impl FnOnce() -> Vec<Same>,
        work: impl FnOnce(&Ranks) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let bounds = |player: &Player| {
            fingerprint(
                player
                    .bounds
                    .iter()
                    .flat_map(|bound| match &bound.0 {
                        Side::All(limit) => std::slice::from_ref(limit),
                        Side::Each(limits) => limits,
                    })
                    .map(|limit| limit.to_bits()),
            )
        };
        let terms = |player: &Player| {
            let groups = player
                .groups
                .iter()
                .flatten()
                .flat_map(|group| group.iter().copied().chain([usize::MAX]));
            let images = player.mapped.iter().map(|mapped| mapped.matrix.rows());
            let kinds = [player.prox.is_some(), player.weights.is_some()].map(usize::from);
            fingerprint(kinds.into_iter().chain(groups).chain(images).map(|word| word as u64))
        };
        let (leader, follower) = (&problem.leader, &problem.follower);
        let form = || {
            vec![
                ("the size of x", leader.len as u64),
                ("the size of y", follower.len as u64),
                ("`x_bounds`", bounds(leader)),
                ("`y_bounds`", bounds(follower)),
                ("`x_prox`", terms(leader)),
                ("`y_prox`", terms(follower)),
                ("`x_integer`", fingerprint(problem.whole.iter().map(|&i| i as u64))),
            ]
        };
        problem.ranks.together(|| [form(), settings()].concat(), || work(&problem.ranks))
    }

    /// Refuses sizes that must not or cannot be allocated.
    pub fn check_sizes(problem: &Problem) -> Result<(), Error> {
        let (nx, ny) = (problem.nx(), problem.ny());
        if ny == 0 {
            return Err(Error::Setting { name: "ny", value: 0.0, expected: "at least 1" });
        }
        let images = problem.follower.mapped.iter().map(|mapped| mapped.matrix.rows());
        let ny = images.fold(ny, usize::saturating_add);
        if nx.max(ny) > MAX_VARIABLES {
            return Err(Error::TooLarge {
                what: "a level",
                size: nx.max(ny),
                limit: MAX_VARIABLES,
            });
        }
        // A failed allocation aborts the process, so ask once, in a way that can fail, for all of it.
        let (variables, mut room) = (nx + ny, Vec::<[u8; BYTES_PER_VARIABLE]>::new());
        let reserved = room.try_reserve_exact(variables);
        // The optimiser would remove an unused allocation, and assume that it succeeded.
        std::hint::black_box(&mut room);
        let bytes = variables as u64 * BYTES_PER_VARIABLE as u64;
        reserved.map_err(|_| Error::OutOfMemory { variables, bytes })
    }

    /// Makes sure that a vector from the user is finite, and has the `expected` length.
    pub fn check_vector(what: &'static str, given: &[f64], expected: usize) -> Result<(), Error> {
        if given.len() != expected {
            return Err(Error::Length { what, expected, found: given.len() });
        }
        let index = given.iter().position(|v| !v.is_finite());
        index.map_or(Ok(()), |index| Err(Error::Point { what, index, value: given[index] }))
    }

    /// Checks a point from the user, and returns it as one vector.
    pub fn join(&self, x: &[f64], y: &[f64]) -> Result<Vec<f64>, Error> {
        Self::check_vector("the given x", x, self.nx)?;
        Self::check_vector("the given y", y, self.problem.ny())?;
        let mut point = [x, y].concat();
        for mapped in self.mapped() {
            point.extend(matvec(&mapped.matrix, y).iter().map(|entry| entry.value()));
        }
        Ok(point)
    }

    /// What users see of y, or of the follower's multipliers.
    pub fn shown<'v>(&self, entries: &'v [f64]) -> &'v [f64] {
        &entries[..entries.len() - self.images]
    }

    pub(crate) fn mapped(&self) -> &[Mapped<'p>] {
        &self.problem.follower.mapped
    }

    /// Moves `point` to the nearest one in the domains of both terms.
    pub fn project(&self, point: &mut [f64]) {
        let (x, y) = point.split_at_mut(self.nx);
        self.x.prox(0.0, x);
        self.y.prox(0.0, y);
    }

    /// The bounds of entry `i` of a point, which the follower's multipliers may follow.
    #[inline]
    pub fn bounds(&self, i: usize) -> (f64, f64) {
        if let Some(row) = i.checked_sub(self.nx + self.ny) {
            let low = if row < self.lower.inequalities { 0.0 } else { f64::NEG_INFINITY };
            return (low, f64::INFINITY);
        }
        let (term, i) = if i < self.nx { (&self.x, i) } else { (&self.y, i - self.nx) };
        (term.low[i], term.high[i])
    }

    /// Whether the leader weighs the follower's prox term.
    pub fn is_weighted(&self) -> bool {
        self.problem.follower.weights.is_some() || !self.mapped().is_empty()
    }

    /// Whether some closure of the leader takes the follower's multipliers.
    pub fn is_priced(&self) -> bool {
        self.problem.leader.priced.contains(&true)
    }

    /// How many of the follower's multipliers the closures of `level` take, after x and y.
    pub fn prices(&self, level: Level) -> usize {
        if level == Level::Upper && self.is_priced() { self.lower.count() } else { 0 }
    }

    /// The closures of `level`, each with the number of entries that it must return.
    pub(crate) fn closures(&self, level: Level) -> [(Part, Option<&Function<'p>>, usize); 3] {
        let (leader, follower) = (&self.problem.leader, &self.problem.follower);
        let (parts, player, rows) = match level {
            Level::Upper => {
                ([Part::Upper, Part::UpperConstraints, Part::UpperEqualities], leader, self.upper)
            }
            Level::Lower => {
                let rows = Rows {
                    equalities: self.lower.equalities.saturating_sub(self.images),
                    ..self.lower
                };
                ([Part::Lower, Part::LowerConstraints, Part::LowerEqualities], follower, rows)
            }
            Level::Weights => {
                let own = self.y.groups().len() - self.mapped().len();
                let count = if follower.weights.is_some() { own } else { 0 };
                let none = (Part::YProx, None, 0);
                return [(Part::YProx, follower.weights.as_ref(), count), none, none];
            }
        };
        let counts = [1, rows.inequalities, rows.equalities];
        [0, 1, 2].map(|k| (parts[k], player.functions[k].as_ref(), counts[k]))
    }

    /// The closure behind an output of `level`, and the output's index among that closure's.
    pub fn locate(&self, level: Level, mut output: usize) -> (Part, usize) {
        for (part, _, count) in self.closures(level) {
            if output < count {
                return (part, output);
            }
            output -= count;
        }
        (Part::YProx, output)
    }

    /// Makes sure that every value and gradient is finite at `point`.
    pub fn check_finite(&self, point: &[f64]) -> Result<(), Error> {
        let (x, y) = point.split_at(self.nx);
        for level in [Level::Upper, Level::Lower, Level::Weights] {
            let mut evaluator = Evaluator::new(self, level);
            evaluator.record(x, y, Wrt::Both)?;
            if let Some((output, value)) = evaluator.first_not_finite() {
                let (part, index) = self.locate(level, output);
                return Err(Error::NotFinite { part, index, value });
            }
        }
        Ok(())
    }

    fn inset(&self, point: &mut [f64]) {
        for (i, v) in point.iter_mut().enumerate() {
            let (low, high) = self.bounds(i);
            let margin = INSET * (high - low).min(v.abs().max(1.0));
            *v = v.max(low + margin).min(high - margin);
        }
        self.project(point);
    }
}
