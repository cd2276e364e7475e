//! What the tapes prove about a problem. Methods and lower-level solvers are picked by this alone.

use crate::numerics::Meter;
use crate::problem::{Bilinear, COSTLY, Decomposition, Pattern, Splitting};
use bilevel_core::Error;
use bilevel_core::internal::{Degree, Entry, Evaluator, Level, Model, Sparse, Wrt};
use bilevel_prox::Prox;
use std::sync::OnceLock;

/// From this many entries in dense matrices, their products are several times cheaper for each
/// entry than sparse ones, which favours methods that only multiply. Tall ones do not count: their
/// rows are too dependent for those methods, and a factor is only as large as they are wide.
pub(super) const DENSE: usize = 900;
/// Below this many variables and constraints, first-order steps are so cheap that many starts are
/// worth more than fast ones.
const TINY: usize = 60;
/// With fewer entries of x, a few dozen solves of a bounded lower level cost less than steps in x and y together.
const FEW: usize = 20;
/// The work of a tape's scalar steps, for each variable, from which recording it dominates a gradient.
const LONG_TAPE: usize = 500;

/// By default, nothing is known.
#[derive(Default)]
pub(crate) struct Structure {
    pub tiny: bool,
    /// Whether some function is singular on the bounds, which first-order steps cope badly with.
    pub singular: bool,
    /// Whether both objectives are quadratic, all constraints are linear, and y has no prox term.
    pub quadratic: bool,
    /// Whether the upper objective is also linear plus squares, so that every piece of the lower
    /// level's KKT conditions is a convex problem.
    pub convex: bool,
    /// Whether the lower level is a linear programme at each x.
    pub linear: bool,
    /// Whether some entry of y may have no curvature, so that the lower level may have many solutions.
    pub flat: bool,
    /// Whether the lower level has no constraints but those of a splitting, and probably one
    /// solution: y is free or regularised, a logarithm keeps it off its bounds, or it has curvature and x is short. The problem is
    /// then one in x alone.
    pub reducible: bool,
    /// Whether the lower level has no constraints, and a quadratic objective at each x, most of
    /// whose tape depends on x alone.
    pub expandable: bool,
    /// Its prox terms of a linear map, if they are best solved as such. It then has no `pattern`.
    pub splitting: Option<Box<Splitting>>,
    /// Its blocks, if the reduced-space method suits them. It then has no `pattern` either.
    pub decomposition: Option<Box<Decomposition>>,
    /// Whether no level has a prox term, and the lower level's sparse derivatives are cheap to read.
    pub piecewise: bool,
    /// The entries in the lower level's dense matrices.
    pub dense: usize,
    /// The KKT matrix of a sparse lower level with constraints, and with no prox term but
    /// piecewise linear ones.
    pub pattern: Option<Pattern>,
    /// The KKT conditions of a linear lower level, if they split into two polyhedra.
    pub bilinear: Option<Box<Bilinear>>,
    /// The pattern of a dense or a split lower level, found when it is first needed.
    dense_pattern: OnceLock<Option<Pattern>>,
}

/// The functions of one `level`, recorded at the start.
fn record<'m>(model: &'m Model, level: Level) -> Result<Evaluator<'m>, Error> {
    let mut evaluator = Evaluator::new(model, level);
    let w = [&model.start[model.nx..], &vec![1.0; model.multiplier_count(level)]].concat();
    evaluator.record(&model.start[..model.nx], &w, Wrt::Both)?;
    Ok(evaluator)
}

/// Whether the Hessian of a recorded objective is diagonal and nonnegative, in the variables and
/// in the tape's auxiliary ones.
fn is_sum_of_squares(evaluator: &mut Evaluator) -> bool {
    let mut sparse = Sparse::default();
    evaluator.gradient(&[1.0]);
    evaluator.product_work() < COSTLY
        && evaluator.sparse(&mut sparse).is_some()
        && sparse.half.iter().all(|&(i, j, half)| half == 0.0 || (i == j && half > 0.0))
}

impl Structure {
    /// All but what the scaling shows, which is whether it is singular. Only if it may `decompose`
    /// does it look for blocks.
    pub fn of(model: &Model, decompose: bool, meter: &Meter) -> Result<Self, Error> {
        let mut this =
            Self { tiny: model.nx + model.ny + model.lower.count() < TINY, ..Self::default() };
        if meter.check().is_err() {
            return Ok(this);
        }
        let mut lower = record(model, Level::Lower)?;
        let (degrees, boxed) = (lower.degrees(), model.y.groups().len() == 0);
        if boxed && Degree::is_quadratic(&degrees) {
            let mut upper = record(model, Level::Upper)?;
            let degrees = upper.degrees();
            this.quadratic = Degree::is_quadratic(&degrees);
            this.convex =
                this.quadratic && (degrees[0] == Degree::Linear || is_sum_of_squares(&mut upper));
        }
        let smooth = boxed && model.x.groups().len() == 0;
        lower.gradient(&vec![1.0; degrees.len()]);
        this.piecewise = smooth && !lower.is_opaque() && lower.product_work() < COSTLY;
        this.dense = lower.dense_work();
        this.flat = lower.is_opaque() || lower.diagonal()[model.nx..].contains(&0.0);
        // Bounds alone make a linear programme too.
        let is_linear = smooth
            && Degree::is_quadratic(&degrees)
            && !lower.is_opaque()
            && lower.diagonal()[model.nx..].iter().all(|&entry| entry == 0.0);
        let is_bounded = |j: usize| model.y.low[j].is_finite() || model.y.high[j].is_finite();
        if model.lower.count() == 0 && !(is_linear && (0..model.ny).all(is_bounded)) {
            let bounded = model.y.low.iter().chain(&model.y.high).any(|limit| limit.is_finite());
            let free = !bounded && model.y.diameter(model.ny).is_infinite();
            let curved = model.nx < FEW && !this.tiny && !this.flat;
            this.reducible = model.is_weighted() || free || curved;
            // Any tape has a few steps for each variable, so only a long one is worth a second look.
            if lower.work() - lower.product_work() > LONG_TAPE * model.start.len() {
                let both = lower.work();
                lower.record(&model.start[..model.nx], &model.start[model.nx..], Wrt::Y)?;
                this.expandable = 2 * lower.work() < both && Degree::is_quadratic(&lower.degrees());
            }
        } else if !this.tiny
            && let Some(splitting) = Splitting::of(model, &mut lower, &degrees)?
        {
            (this.splitting, this.reducible) = (Some(Box::new(splitting)), true);
        } else if !this.tiny
            && decompose
            && boxed
            && let Some(decomposition) = Decomposition::of(model, &lower, &degrees)?
        {
            (this.decomposition, this.piecewise) = (Some(Box::new(decomposition)), smooth);
        } else if model.y.breakpoints.is_some() {
            let linear = this.read_pattern(model, lower, &degrees)?;
            this.linear = linear && boxed && Degree::is_quadratic(&degrees);
            this.piecewise |= smooth && this.pattern.is_some();
        }
        if this.pattern.is_some()
            && smooth
            && Degree::is_quadratic(&degrees)
            && meter.check().is_ok()
        {
            this.bilinear =
                Bilinear::of(model, &record(model, Level::Upper)?.degrees())?.map(Box::new);
        }
        Ok(this)
    }

    /// Finds the pattern if it is sparse, and says whether the objective has no products within y.
    fn read_pattern(
        &mut self,
        model: &Model,
        mut lower: Evaluator,
        degrees: &[Degree],
    ) -> Result<bool, Error> {
        let mut sparse = Sparse::default();
        lower.gradient(&[]);
        let read = lower.dense_work() < DENSE && lower.sparse(&mut sparse).is_some();
        self.pattern = read.then(|| Pattern::new(model, &sparse, degrees)).flatten();
        if let Some(Pattern { seen, affine_in_w, .. }) = &mut self.pattern {
            // A closure that reads values may branch on any entry.
            let weights = record(model, Level::Weights)?;
            let blind = lower.may_branch() || weights.may_branch();
            let mut terms = weights.magnitudes();
            let gradient = terms.gradient(&vec![1.0; weights.values().len()]);
            let [curvature, _] = terms.curvature(&vec![1.0; model.start.len()], &[]);
            (0..model.nx).for_each(|i| seen[i] |= blind || gradient[i] + curvature[i] != 0.0);
            if !*affine_in_w && !blind {
                lower.record(&model.start[..model.nx], &model.start[model.nx..], Wrt::Y)?;
                *affine_in_w = Degree::is_quadratic(&lower.degrees());
            }
        }
        let mixed = |&(i, j, _): &Entry| (i.min(j) as usize) < model.nx;
        Ok(degrees[0] == Degree::Linear || (read && sparse.half.iter().all(mixed)))
    }

    /// Whether sparse factorisations repay their cost on the lower level.
    pub fn is_sparse(&self) -> bool {
        self.decomposition.is_some() || (self.pattern.is_some() && (self.singular || !self.tiny))
    }

    /// Whether [`Self::any_pattern`] may find one where there is no `pattern`.
    pub fn is_readable(&self, model: &Model) -> bool {
        let split = self.splitting.is_some() && model.y.breakpoints.is_some();
        split || self.decomposition.is_some() || (self.piecewise && model.lower.count() > 0)
    }

    /// The pattern of the KKT matrix, even a dense one, if the tape holds it.
    pub fn any_pattern(&self, model: &Model) -> Option<&Pattern> {
        let dense = || {
            let (mut lower, mut sparse) = (record(model, Level::Lower).ok()?, Sparse::default());
            let degrees = lower.degrees();
            lower.gradient(&vec![1.0; degrees.len()]);
            lower.sparse(&mut sparse)?;
            Pattern::new(model, &sparse, &degrees)
        };
        let readable = self.is_readable(model);
        self.pattern
            .as_ref()
            .or_else(|| readable.then(|| self.dense_pattern.get_or_init(dense).as_ref())?)
    }
}
