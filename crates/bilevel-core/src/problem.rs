//! A bilevel problem as the user writes it.

use crate::player::{Bound, Function, Mapped, Multipliers, Player};
use crate::ranks::Ranks;
use crate::{Matrix, Var};
use bilevel_prox::Prox;
use std::fmt;
use std::sync::Arc;

/// A leader picks `x`, knowing that a follower responds with a `y` that solves its own problem:
///
/// ```text
/// minimise    upper(x, y) + x_prox(x)
/// subject to  upper_constraints(x, y) <= 0,  upper_equalities(x, y) = 0,  x_bounds,
///             y minimises  lower(x, y) + y_prox(y)
///               subject to lower_constraints(x, y) <= 0,  lower_equalities(x, y) = 0,  y_bounds.
/// ```
///
/// The follower's problem must be convex in `y`. If it has many solutions, the one best for the
/// leader counts, unless it is [pessimistic](Self::pessimistic). Closures should be smooth, and may
/// borrow. Only the two objectives are required. Setting a part again replaces it, and the `add_`
/// methods append. Mistakes are reported by the solver.
///
/// ```
/// # use bilevel_core::Problem;
/// let problem = Problem::new(1, 1)
///     .upper(|x, y| x[0] - 4.0 * y[0])
///     .lower(|_, y| y[0])
///     .lower_constraints(|x, y| [3.0 - x[0] - y[0], 3.0 * x[0] - 2.0 * y[0] - 4.0])
///     .x_bounds(0.0, 4.0);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Problem<'a> {
    pub(crate) leader: Player<'a>,
    pub(crate) follower: Player<'a>,
    pub(crate) integers: Vec<usize>,
    pub(crate) slack: Option<f64>,
    pub(crate) ranks: Ranks,
}

impl<'a> Problem<'a> {
    /// A problem with `nx` variables for the leader and `ny` for the follower.
    ///
    /// With `nx = 0` the leader only chooses among the follower's solutions. `ny` must be at least
    /// 1, and each at most 2²⁸.
    pub fn new(nx: usize, ny: usize) -> Self {
        let (integers, slack, ranks) = Default::default();
        Self { leader: Player::new(nx), follower: Player::new(ny), integers, slack, ranks }
    }

    /// The number of the leader's variables.
    pub fn nx(&self) -> usize {
        self.leader.len
    }

    /// The number of the follower's variables.
    pub fn ny(&self) -> usize {
        self.follower.len
    }

    /// The objective that the leader minimises.
    pub fn upper(mut self, objective: impl Fn(&[Var], &[Var]) -> Var + Send + Sync + 'a) -> Self {
        self.leader.set(0, Function::plain(move |x, y| [objective(x, y)]), false);
        self
    }

    /// The objective that the follower minimises, convex in `y`.
    pub fn lower(mut self, objective: impl Fn(&[Var], &[Var]) -> Var + Send + Sync + 'a) -> Self {
        self.follower.set(0, Function::plain(move |x, y| [objective(x, y)]), false);
        self
    }

    /// The leader's inequality constraints, each `<= 0`. The follower ignores them.
    pub fn upper_constraints<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.set(1, Function::plain(constraints), false);
        self
    }

    /// The leader's equality constraints, each `= 0`. The follower ignores them.
    pub fn upper_equalities<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.set(2, Function::plain(constraints), false);
        self
    }

    /// As [`Self::upper`], which it replaces, for an objective that uses the follower's multipliers.
    ///
    /// If the multipliers are not unique, the ones best for the leader count.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// // A firm with a cost of 20 bids x. The multiplier of `demand - supply` is the price.
    /// let problem = Problem::new(1, 2)
    ///     .upper_with_multipliers(|_, y, m| (20.0 - m.equalities[0]) * y[0])
    ///     .lower(|x, y| x[0] * y[0] + 45.0 * y[1])
    ///     .lower_equalities(|_, y| [100.0 - y[0] - y[1]])
    ///     .y_bounds(0.0, [70.0, 200.0]);
    /// ```
    pub fn upper_with_multipliers(
        mut self,
        objective: impl Fn(&[Var], &[Var], Multipliers<'_>) -> Var + Send + Sync + 'a,
    ) -> Self {
        self.leader.set(0, Function::new(move |x, y, m| [objective(x, y, m)]), true);
        self
    }

    /// As [`Self::upper_constraints`], which it replaces, with the follower's multipliers.
    pub fn upper_constraints_with_multipliers<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var], Multipliers<'_>) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.set(1, Function::new(constraints), true);
        self
    }

    /// As [`Self::upper_equalities`], which it replaces, with the follower's multipliers.
    pub fn upper_equalities_with_multipliers<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var], Multipliers<'_>) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.set(2, Function::new(constraints), true);
        self
    }

    /// The follower's inequality constraints, each `<= 0` and convex in `y`.
    pub fn lower_constraints<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.follower.set(1, Function::plain(constraints), false);
        self
    }

    /// The follower's equality constraints, each `= 0` and affine in `y`.
    pub fn lower_equalities<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.follower.set(2, Function::plain(constraints), false);
        self
    }

    /// Adds a term to [`Self::upper`].
    pub fn add_upper(mut self, term: impl Fn(&[Var], &[Var]) -> Var + Send + Sync + 'a) -> Self {
        self.leader.add(0, Function::plain(move |x, y| [term(x, y)]), false);
        self
    }

    /// Appends constraints to [`Self::upper_constraints`].
    pub fn add_upper_constraints<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.add(1, Function::plain(constraints), false);
        self
    }

    /// Appends constraints to [`Self::upper_equalities`].
    pub fn add_upper_equalities<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.add(2, Function::plain(constraints), false);
        self
    }

    /// As [`Self::add_upper`], for a term that uses the follower's multipliers.
    ///
    /// Terms with and without multipliers may be added in any order.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// // A firm sells x[t] in each of two hours, and is paid that hour's price.
    /// let mut problem = Problem::new(2, 2).upper(|x, _| 5.0 * (x[0] + x[1]));
    /// for (t, demand) in [30.0, 50.0].into_iter().enumerate() {
    ///     problem = problem
    ///         .add_upper_with_multipliers(move |x, _, m| -m.equalities[t] * x[t])
    ///         .add_lower(move |_, y| 0.5 * y[t] * y[t])
    ///         .add_lower_equalities(move |x, y| [demand - x[t] - y[t]]);
    /// }
    /// ```
    pub fn add_upper_with_multipliers(
        mut self,
        term: impl Fn(&[Var], &[Var], Multipliers<'_>) -> Var + Send + Sync + 'a,
    ) -> Self {
        self.leader.add(0, Function::new(move |x, y, m| [term(x, y, m)]), true);
        self
    }

    /// As [`Self::add_upper_constraints`], with the follower's multipliers.
    pub fn add_upper_constraints_with_multipliers<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var], Multipliers<'_>) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.add(1, Function::new(constraints), true);
        self
    }

    /// As [`Self::add_upper_equalities`], with the follower's multipliers.
    pub fn add_upper_equalities_with_multipliers<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var], Multipliers<'_>) -> R + Send + Sync + 'a,
    ) -> Self {
        self.leader.add(2, Function::new(constraints), true);
        self
    }

    /// Adds a term to [`Self::lower`].
    ///
    /// Followers who do not affect each other are one follower, with the sum of their objectives.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// let mut problem = Problem::new(1, 2).upper(|x, y| -x[0] * (y[0] + y[1]));
    /// for (k, worth) in [10.0, 6.0].into_iter().enumerate() {
    ///     problem = problem
    ///         .add_lower(move |x, y| 0.5 * y[k] * y[k] - (worth - x[0]) * y[k])
    ///         .add_lower_constraints(move |_, y| [y[k] - 5.0]);
    /// }
    /// ```
    pub fn add_lower(mut self, term: impl Fn(&[Var], &[Var]) -> Var + Send + Sync + 'a) -> Self {
        self.follower.add(0, Function::plain(move |x, y| [term(x, y)]), false);
        self
    }

    /// Appends constraints to [`Self::lower_constraints`].
    pub fn add_lower_constraints<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.follower.add(1, Function::plain(constraints), false);
        self
    }

    /// Appends constraints to [`Self::lower_equalities`].
    pub fn add_lower_equalities<R: IntoIterator<Item = Var>>(
        mut self,
        constraints: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.follower.add(2, Function::plain(constraints), false);
        self
    }

    /// Bounds on `x`, possibly infinite. Equal bounds fix a variable.
    pub fn x_bounds(mut self, low: impl Into<Bound>, high: impl Into<Bound>) -> Self {
        self.leader.bounds = [low.into(), high.into()];
        self
    }

    /// Makes these entries of `x` integer variables. With bounds of 0 and 1, they are binary.
    ///
    /// The closures are also called at fractional values, and should be smooth there.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// // The leader builds x plants, and the follower uses what it needs of them.
    /// let problem = Problem::new(1, 1)
    ///     .upper(|x, y| 3.0 * x[0] - y[0])
    ///     .lower(|_, y| (y[0] - 25.0).powi(2))
    ///     .lower_constraints(|x, y| [y[0] - 10.0 * x[0]])
    ///     .x_bounds(0.0, 8.0)
    ///     .x_integer([0]);
    /// ```
    pub fn x_integer(mut self, entries: impl IntoIterator<Item = usize>) -> Self {
        // Stop at the first index outside x: one is enough for the error, and the iterator may be infinite.
        let (nx, mut inside) = (self.nx(), true);
        let listed = entries.into_iter().take_while(|&i| std::mem::replace(&mut inside, i < nx));
        self.integers = listed.collect();
        self
    }

    /// Makes the leader pessimistic: of all y that are feasible for the follower and within `slack`
    /// of its optimal value, the one with the highest `upper` counts.
    ///
    /// `upper_constraints` must then hold for every such y. They and `upper` must be linear or
    /// concave in y, and `upper_equalities` must not depend on it. The follower can have no prox
    /// term, and the leader cannot take its multipliers.
    ///
    /// With a slack of 0, the best value is often approached but not attained.
    pub fn pessimistic(mut self, slack: f64) -> Self {
        self.slack = Some(slack);
        self
    }

    /// Makes both objectives sums over the ranks of `communicator`. It needs the feature `mpi`.
    ///
    /// Each rank's `upper` and `lower` then cover its own samples. Constraints, bounds and prox terms
    /// count once, and must be the same everywhere. Every rank must call this, and then make the same
    /// calls of the solver on the same thread. They all get the same result, or all an error.
    ///
    /// A rank uses further threads only if MPI provides `Threading::Funneled` or more.
    ///
    /// ```no_run
    /// # use bilevel_core::{Problem, Var, mpi::{self, Threading, traits::Communicator}};
    /// let (universe, _) = mpi::initialize_with_threading(Threading::Funneled).expect("MPI starts once");
    /// let world = universe.world();
    /// let sample = f64::from(world.rank());
    /// // The follower's solution is the mean of the samples, plus x.
    /// let problem = Problem::new(1, 1)
    ///     .upper(|_, y| y[0] * y[0])
    ///     .lower(|x, y| (y[0] - x[0] - sample).powi(2))
    ///     .summed_over(&world);
    /// ```
    #[cfg(feature = "mpi")]
    pub fn summed_over(mut self, communicator: &impl mpi::traits::Communicator) -> Self {
        self.ranks = Ranks::of(communicator);
        (self.leader.summed, self.follower.summed) = (true, true);
        self
    }

    /// Bounds on `y`, possibly infinite. They belong to the follower's problem.
    pub fn y_bounds(mut self, low: impl Into<Bound>, high: impl Into<Bound>) -> Self {
        self.follower.bounds = [low.into(), high.into()];
        self
    }

    /// Adds a convex term in `x`, smooth or not, to the leader's objective.
    pub fn x_prox(mut self, term: impl Prox<f64> + 'a) -> Self {
        self.leader.prox = Some(Arc::new(term));
        self
    }

    /// Adds a convex term in `y`, smooth or not, to the follower's objective.
    ///
    /// The follower has one prox term on y itself: this and the other `y_prox` methods replace each other.
    pub fn y_prox(mut self, term: impl Prox<f64> + 'a) -> Self {
        self.follower.prox = Some(Arc::new(term));
        (self.follower.groups, self.follower.weights) = (None, None);
        self
    }

    /// Adds `weight(x) * term(y)` to the follower's objective. The weight must not be negative.
    pub fn y_prox_weighted(
        self,
        term: impl Prox<f64> + 'a,
        weight: impl Fn(&[Var]) -> Var + Send + Sync + 'a,
    ) -> Self {
        let mut problem = self.y_prox(term);
        problem.follower.weights = Some(Function::plain(move |x, _| [weight(x)]));
        problem
    }

    /// Adds `Σₖ weights(x)ₖ * term(y[groupₖ])` to the follower's objective.
    ///
    /// Each group lists entries of `y`. Groups must not overlap, and may leave entries out. For a
    /// weight on each entry, pass `(0..ny).map(|i| [i])`.
    pub fn y_prox_grouped<R: IntoIterator<Item = Var>>(
        self,
        term: impl Prox<f64> + 'a,
        groups: impl IntoIterator<Item: IntoIterator<Item = usize>>,
        weights: impl Fn(&[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        let mut problem = self.y_prox(term);
        problem.follower.groups = Some(groups.into_iter().map(Vec::from_iter).collect());
        problem.follower.weights = Some(Function::plain(move |x, _| weights(x)));
        problem
    }

    /// Adds `weight(x) * term(matrix y)` to the follower's objective. The weight must not be negative.
    ///
    /// Each call adds one more such term, beside that of [`Self::y_prox`].
    ///
    /// ```
    /// # use bilevel_core::{Matrix, Problem, vector::least_squares};
    /// # use bilevel_prox::L1Norm;
    /// // Trend filtering: second differences are penalised, so the fit has few kinks.
    /// let second = Matrix::from_triplets(1, 3, &[(0, 0, 1.0), (0, 1, -2.0), (0, 2, 1.0)])?;
    /// let problem = Problem::new(1, 3)
    ///     .upper(|_, y| least_squares(y, &[0.0, 1.0, 1.5]))
    ///     .lower(|_, y| least_squares(y, &[0.0, 1.4, 1.3]))
    ///     .add_y_prox_mapped(L1Norm::new(1.0)?, &second, |x| x[0].exp());
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    pub fn add_y_prox_mapped(
        mut self,
        term: impl Prox<f64> + 'a,
        matrix: &Matrix,
        weight: impl Fn(&[Var]) -> Var + Send + Sync + 'a,
    ) -> Self {
        let (operator, matrix) = (Arc::new(term), matrix.clone());
        let weights = Function::plain(move |x, _| [weight(x)]);
        self.follower.mapped.push(Mapped { operator, matrix, groups: None, weights });
        self
    }

    /// Adds `Σₖ weights(x)ₖ * term((matrix y)[groupₖ])` to the follower's objective.
    ///
    /// Each group lists rows of the matrix. Groups must not overlap, and may leave rows out.
    ///
    /// ```
    /// # use bilevel_core::{Matrix, Problem, vector::least_squares};
    /// # use bilevel_prox::L1Norm;
    /// // Each of the two jumps has a weight of its own.
    /// let jumps = Matrix::from_fn(2, 3, |i, j| f64::from(j == i + 1) - f64::from(j == i));
    /// let problem = Problem::new(2, 3)
    ///     .upper(|_, y| least_squares(y, &[0.0, 0.0, 1.0]))
    ///     .lower(|_, y| least_squares(y, &[0.1, -0.1, 1.2]))
    ///     .add_y_prox_mapped_grouped(L1Norm::new(1.0)?, &jumps, [[0], [1]], |x| x.to_vec())
    ///     .x_bounds(0.0, 1.0);
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    pub fn add_y_prox_mapped_grouped<R: IntoIterator<Item = Var>>(
        mut self,
        term: impl Prox<f64> + 'a,
        matrix: &Matrix,
        groups: impl IntoIterator<Item: IntoIterator<Item = usize>>,
        weights: impl Fn(&[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        self.follower.mapped.push(Mapped {
            operator: Arc::new(term),
            matrix: matrix.clone(),
            groups: Some(groups.into_iter().map(Vec::from_iter).collect()),
            weights: Function::plain(move |x, _| weights(x)),
        });
        self
    }
}

impl fmt::Debug for Problem<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (nx, ny) = (self.leader.len, self.follower.len);
        f.debug_struct("Problem").field("nx", &nx).field("ny", &ny).finish_non_exhaustive()
    }
}
