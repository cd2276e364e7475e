//! The scaled problem, as methods see it: numbers in, numbers out, and every call metered.

use crate::numerics::budget::{Meter, Outcome};
use crate::numerics::convex::Hessian;
use crate::numerics::domain::Domain;
use crate::numerics::vector::{add_scaled, refill};
use crate::scaled::scale::{Scale, jitter};
use bilevel_core::internal::{Degree, Evaluator, Level, Magnitudes, Model, Wrt};
use std::borrow::Cow;

/// What one call costs before it does any arithmetic, in multiply-adds.
const CALL_WORK: usize = 1500;
/// What the passes over the variables around one call cost, for each variable.
const ENTRY_WORK: usize = 100;

/// The work of matrix products from which each sweep is felt: about a tenth of a millisecond.
pub(crate) const COSTLY: usize = 500_000;
/// How many batched Hessian columns cost as much as one evaluation.
pub(crate) const COLUMNS_PER_EVALUATION: usize = 8;
/// Hessian columns computed between looks at the clock.
const COLUMN_BATCH: usize = 32;

/// One level's scaled outputs: the objective, then the constraints.
pub(crate) struct Function<'a> {
    evaluator: Evaluator<'a>,
    level: Level,
    /// The units of x, y, and any multipliers that it takes, and how many were last recorded.
    units: Cow<'a, [f64]>,
    inputs: usize,
    factors: &'a [f64],
    meter: &'a Meter,
    buffers: [Vec<f64>; 2],
    /// The results of the last `record`, `differentiate` and `curvature`.
    pub values: Vec<f64>,
    pub gradient: Vec<f64>,
    pub change: Vec<f64>,
    pub slopes: Vec<f64>,
}

/// Multiplies `values` by the last entries of `factors`, since y comes last in a point.
fn scaled<'v>(values: &'v [f64], factors: &'v [f64]) -> impl Iterator<Item = f64> + 'v {
    values.iter().zip(&factors[factors.len() - values.len()..]).map(|(v, factor)| v * factor)
}

impl<'a> Function<'a> {
    pub fn record(&mut self, x: &[f64], y: &[f64], wrt: Wrt) -> Outcome<&[f64]> {
        match self.level {
            Level::Upper => self.meter.charge(|counts| &mut counts.upper)?,
            Level::Lower => self.meter.charge(|counts| &mut counts.lower)?,
            Level::Weights => {}
        }
        let [user_x, user_y] = &mut self.buffers;
        refill(user_x, scaled(x, &self.units[..x.len()]));
        self.inputs = x.len() + y.len();
        refill(user_y, scaled(y, &self.units[..self.inputs]));
        refill(&mut self.values, scaled(self.evaluator.record(user_x, user_y, wrt)?, self.factors));
        self.meter.add_work(CALL_WORK + ENTRY_WORK * self.units.len() + self.evaluator.work());
        Ok(&self.values)
    }

    /// The gradient of `first` times the first output, plus `rest` times the others.
    pub fn differentiate(&mut self, first: f64, rest: &[f64]) -> &[f64] {
        let weights = &mut self.buffers[0];
        refill(weights, [first].iter().chain(rest).zip(self.factors).map(|(w, factor)| w * factor));
        refill(
            &mut self.gradient,
            scaled(self.evaluator.gradient(weights), &self.units[..self.inputs]),
        );
        self.meter.add_work(self.evaluator.work());
        &self.gradient
    }

    /// How the last gradient and the outputs change along `direction`, which covers the last
    /// variables, while the weights of the constraints change by `-pull`.
    pub fn curvature(&mut self, direction: &[f64], pull: &[f64]) -> Outcome<&[f64]> {
        self.meter.charge(|counts| &mut counts.hessian_products)?;
        let [shift, along] = &mut self.buffers;
        refill(shift, [0.0].iter().chain(pull).zip(self.factors).map(|(w, factor)| -w * factor));
        refill(along, std::iter::repeat_n(0.0, self.gradient.len() - direction.len()));
        along.extend(scaled(direction, &self.units[..self.inputs]));
        self.slopes.resize(self.values.len(), 0.0);
        refill(
            &mut self.change,
            scaled(
                self.evaluator.curvature(along, shift, &mut self.slopes)?,
                &self.units[..self.inputs],
            ),
        );
        self.slopes.iter_mut().zip(self.factors).for_each(|(slope, factor)| *slope *= factor);
        self.meter.add_work(CALL_WORK + ENTRY_WORK * self.units.len() + 2 * self.evaluator.work());
        Ok(&self.change)
    }

    /// How the outputs change along `direction`, which covers all variables.
    pub fn slopes_along(&mut self, direction: &[f64]) -> &[f64] {
        refill(&mut self.buffers[1], scaled(direction, &self.units[..self.inputs]));
        self.slopes.resize(self.values.len(), 0.0);
        self.evaluator.slopes(&self.buffers[1], &mut self.slopes);
        self.slopes.iter_mut().zip(self.factors).for_each(|(slope, factor)| *slope *= factor);
        &self.slopes
    }

    /// Whether the objective is known to be quadratic, and the constraints to be linear.
    pub fn is_plain(&self) -> bool {
        !self.values.is_empty() && Degree::is_plain(&self.evaluator.degrees())
    }

    /// The sizes of the terms in the derivatives at the last point.
    pub fn terms(&mut self) -> Terms<'_, 'a> {
        self.meter.add_work(CALL_WORK + self.evaluator.work());
        Terms { magnitudes: self.evaluator.magnitudes(), weights: Vec::new(), function: self }
    }

    /// For each of `variables`, the last gradient's change along it, then the constraints' slopes.
    pub fn hessian_columns(&mut self, variables: &[usize], columns: &mut [f64]) -> Outcome<()> {
        let units = &self.units[self.inputs - self.gradient.len()..self.inputs];
        let height = units.len() + self.values.len() - 1;
        for (variables, columns) in
            variables.chunks(COLUMN_BATCH).zip(columns.chunks_mut(COLUMN_BATCH * height))
        {
            variables
                .iter()
                .try_for_each(|_| self.meter.charge(|counts| &mut counts.hessian_products))?;
            self.evaluator.hessian_columns(variables, columns)?;
            self.meter.add_work(CALL_WORK + variables.len() * self.evaluator.work() / 2);
            for (column, &j) in columns.chunks_mut(height).zip(variables) {
                let (hessian, slopes) = column.split_at_mut(units.len());
                hessian.iter_mut().zip(units).for_each(|(entry, unit)| *entry *= unit * units[j]);
                slopes
                    .iter_mut()
                    .zip(&self.factors[1..])
                    .for_each(|(entry, factor)| *entry *= factor * units[j]);
            }
        }
        Ok(())
    }
}

/// Of a function that is recorded by y alone.
impl Hessian for Function<'_> {
    fn product_work(&self) -> Option<usize> {
        (!self.evaluator.is_opaque()).then(|| self.evaluator.product_work())
    }

    fn focus(&mut self, entries: Option<&[usize]>) {
        self.evaluator.focus(entries);
    }

    fn multiply(&mut self, direction: &[f64]) -> Outcome<&[f64]> {
        self.curvature(direction, &[])
    }

    fn diagonal(&mut self, diagonal: &mut Vec<f64>) -> Outcome<()> {
        self.meter.charge(|counts| &mut counts.hessian_products)?;
        self.meter.add_work(CALL_WORK + self.evaluator.work());
        let units = &self.units[self.inputs - self.gradient.len()..];
        refill(
            diagonal,
            self.evaluator.diagonal().iter().zip(units).map(|(d, unit)| d * unit * unit),
        );
        Ok(())
    }

    fn block(&mut self, variables: &[usize], rows: &[usize], out: &mut [f64]) -> Outcome<()> {
        variables
            .iter()
            .try_for_each(|_| self.meter.charge(|counts| &mut counts.hessian_products))?;
        self.evaluator.hessian_block(variables, rows, out);
        self.meter.add_work(CALL_WORK + variables.len() * self.evaluator.work() / 2);
        let units = &self.units[self.inputs - self.gradient.len()..];
        for (column, &j) in out.chunks_mut(rows.len()).zip(variables) {
            column.iter_mut().zip(rows).for_each(|(entry, &i)| *entry *= units[i] * units[j]);
        }
        Ok(())
    }
}

/// A function's scaled derivatives, each as the size of the terms that add up to it. The function
/// must be recorded by all its variables.
pub(crate) struct Terms<'f, 'a> {
    function: &'f mut Function<'a>,
    magnitudes: Magnitudes,
    weights: Vec<f64>,
}

impl Terms<'_, '_> {
    fn by_variable(&self, sizes: &[f64]) -> Vec<f64> {
        let Function { units, meter, evaluator, inputs, .. } = &*self.function;
        meter.add_work(CALL_WORK + ENTRY_WORK * inputs + 2 * evaluator.work());
        scaled(sizes, &units[..*inputs]).collect()
    }

    /// Of the gradient of the first output plus `rest` times the others.
    pub fn gradient(&mut self, rest: &[f64]) -> Vec<f64> {
        rest.clone_into(&mut self.weights);
        let weights: Vec<f64> = [1.0]
            .iter()
            .chain(rest)
            .zip(self.function.factors)
            .map(|(w, factor)| w * factor)
            .collect();
        let sizes = self.magnitudes.gradient(&weights);
        self.by_variable(&sizes)
    }

    /// Of that gradient's change, and of the constraints', as each variable moves by its entry of
    /// `lengths`, and each constraint's weight by its entry of `pull`.
    pub fn change(&mut self, lengths: &[f64], pull: &[f64]) -> Outcome<[Vec<f64>; 2]> {
        let Function { units, factors, meter, .. } = &*self.function;
        meter.check_clock()?;
        let along: Vec<f64> =
            lengths.iter().zip(&**units).map(|(length, unit)| length * unit).collect();
        let shift: Vec<f64> =
            [0.0].iter().chain(pull).zip(*factors).map(|(w, factor)| w * factor).collect();
        let [change, slopes] = self.magnitudes.curvature(&along, &shift);
        let (mut change, slopes) =
            (self.by_variable(&change), scaled(&slopes[1..], factors).collect());
        if self.function.evaluator.is_opaque() {
            // Differences stand in for the missing curvature. Random signs keep its terms apart.
            let mut random = fastrand::Rng::with_seed(0);
            let direction: Vec<f64> =
                lengths.iter().map(|length| length * jitter(&mut random)).collect();
            self.function.differentiate(1.0, &self.weights);
            let bent = self.function.curvature(&direction, &[])?;
            change.iter_mut().zip(bent).for_each(|(size, bent)| *size = size.max(bent.abs()));
        }
        Ok([change, slopes])
    }
}

pub(crate) struct Oracle<'a> {
    pub model: &'a Model<'a>,
    pub scale: &'a Scale,
    pub meter: &'a Meter,
    pub upper: Function<'a>,
    pub lower: Function<'a>,
    /// The weights of the follower's prox term, in the units of its scaled objective.
    pub weights: Function<'a>,
    pub x: Domain<'a>,
    pub y: Domain<'a>,
}

impl<'a> Oracle<'a> {
    pub fn new(model: &'a Model<'a>, scale: &'a Scale, meter: &'a Meter) -> Self {
        let units = &scale.units[..];
        let function = |level, factors| {
            let evaluator = Evaluator::new(model, level).with_sizes(units);
            let (buffers, values, gradient, change, slopes) = Default::default();
            Function {
                evaluator,
                level,
                units: Cow::Borrowed(units),
                inputs: 0,
                factors,
                meter,
                buffers,
                values,
                gradient,
                change,
                slopes,
            }
        };
        let mut x = Domain::of(&model.x, &units[..model.nx], scale.margin);
        let mut y = Domain::of(&model.y, &units[model.nx..], scale.margin);
        x.weigh(|_| scale.upper[0]);
        y.weigh(|_| scale.lower[0]);
        let (mut upper, lower) =
            (function(Level::Upper, &scale.upper), function(Level::Lower, &scale.lower));
        if model.is_priced() {
            upper.units.to_mut().extend(Scale::price_units(&scale.lower));
        }
        Self {
            model,
            scale,
            meter,
            upper,
            lower,
            weights: function(Level::Weights, &scale.weights),
            x,
            y,
        }
    }

    /// Records the leader's functions at `(x, w)`, of which they may not take the multipliers.
    pub fn record_upper(&mut self, x: &[f64], w: &[f64], wrt: Wrt) -> Outcome<&[f64]> {
        self.upper.record(x, &w[..self.model.ny + self.model.prices(Level::Upper)], wrt)
    }

    /// Gives the follower's prox term its weights at `x`, and says whether they are finite.
    pub fn weigh(&mut self, x: &[f64], y: &[f64]) -> Outcome<bool> {
        if !self.model.is_weighted() {
            return Ok(true);
        }
        let weights = self.weights.record(x, y, Wrt::Both)?;
        self.y.weigh(|k| weights[k]);
        Ok(weights.iter().all(|weight| weight.is_finite()))
    }

    /// Adds the gradient of `Σ amountₖ weightₖ(x)` at the last weights to `gradient`.
    pub fn add_weight_gradient(&mut self, amounts: &[f64], gradient: &mut [f64]) {
        if let Some((&first, rest)) = amounts.split_first().filter(|_| self.model.is_weighted()) {
            add_scaled(gradient, 1.0, &self.weights.differentiate(first, rest)[..self.model.nx]);
        }
    }

    /// Records the follower at `(x, y)`, and returns the slope in x of `⟨∇y f, u⟩`.
    pub fn pull(&mut self, x: &[f64], y: &[f64], u: &[f64]) -> Outcome<&[f64]> {
        self.lower.record(x, y, Wrt::Both)?;
        self.lower.focus(Some(&[]));
        self.lower.differentiate(1.0, &[]);
        let outcome = self.lower.curvature(u, &[]).map(drop);
        self.lower.focus(None);
        outcome.map(|()| &self.lower.change[..x.len()])
    }

    /// The domain of `w`: y, followed by the follower's multipliers.
    pub fn follower_domain(&self) -> Domain<'a> {
        let rows = self.model.lower;
        self.y
            .clone()
            .with_free(rows.inequalities, 0.0)
            .with_free(rows.equalities, f64::NEG_INFINITY)
    }

    /// Writes the follower's KKT map `H = (∇y L, -g)` at `(x, w)` to `field`.
    pub fn field(&mut self, x: &[f64], w: &[f64], field: &mut Vec<f64>) -> Outcome<()> {
        let (y, multipliers) = w.split_at(self.model.ny);
        self.lower.record(x, y, Wrt::Both)?;
        refill(field, self.lower.differentiate(1.0, multipliers)[x.len()..].iter().copied());
        field.extend(self.lower.values[1..].iter().map(|g| -g));
        Ok(())
    }

    /// Writes the gradient of `F + ⟨ν, G⟩ - ⟨H, u⟩` by `(x, w)`, where both levels were last recorded.
    pub fn lagrangian_gradient(
        &mut self,
        nu: &[f64],
        u: &[f64],
        gradient: &mut [f64],
    ) -> Outcome<()> {
        let (along_y, along_rows) = u.split_at(self.model.ny);
        let (own, pulled) =
            (self.upper.differentiate(1.0, nu), self.lower.curvature(along_y, along_rows)?);
        let (variables, multipliers) = gradient.split_at_mut(self.model.nx + self.model.ny);
        variables
            .iter_mut()
            .zip(own.iter().zip(pulled))
            .for_each(|(g, (own, pulled))| *g = own - pulled);
        multipliers.iter_mut().zip(&self.lower.slopes[1..]).for_each(|(g, slope)| *g = -slope);
        add_scaled(multipliers, 1.0, &own[variables.len()..]);
        Ok(())
    }

    /// Whether the last evaluations took only a few times the cost of the calls themselves.
    pub fn is_cheap(&self) -> bool {
        self.upper.evaluator.work() + self.lower.evaluator.work() < 5 * CALL_WORK
    }

    /// The leader's objective in the user's units, where its functions were last recorded.
    pub fn objective(&self, x: &[f64]) -> f64 {
        (self.upper.values[0] + self.x.value(x)) / self.scale.upper[0]
    }
}
