//! The lower objective as a function of the aggregates, alone or with a share of the upper one.

use crate::numerics::reduced::{Derivatives, Objective};
use crate::numerics::{Columns, Meter, Outcome, add_scaled, max_abs, refill};
use crate::problem::{Augmented, Decomposition, View};
use bilevel_core::internal::{Aggregated, Entry, Evaluator, Level, Model};

/// What one call costs, and what each aggregate and each entry of its derivatives adds.
const WORK: (usize, usize) = (1500, 400);

/// One level's closures. x and y are in the user's units.
struct Function<'a> {
    evaluator: Evaluator<'a>,
    view: &'a View,
    /// On its outputs.
    weights: Vec<f64>,
    derivatives: Aggregated,
}

impl<'a> Function<'a> {
    fn new(model: &'a Model<'a>, level: Level, view: &'a View) -> Self {
        let (weights, derivatives) = Default::default();
        Self { evaluator: Evaluator::new(model, level), view, weights, derivatives }
    }

    fn record(&mut self, point: (&[f64], &[f64]), aggregates: &[f64]) -> Outcome<&[f64]> {
        let values = self.view.places.iter().map(|&k| aggregates[k as usize]);
        Ok(self.evaluator.record_aggregated(point, &self.view.aggregation, values)?)
    }

    /// Says whether that was possible.
    fn differentiate(&mut self, by_x: [bool; 2], meter: &Meter) -> bool {
        let Self { evaluator, view, weights, derivatives } = self;
        let found = evaluator.aggregated((&view.aggregation, weights), by_x, derivatives);
        let entries = derivatives.half.len() + derivatives.jacobian.len();
        meter.add_work(WORK.0 + WORK.1 * (view.places.len() + entries / 4) + evaluator.work());
        found.is_some()
    }
}

/// The upper objective with the augmented Lagrangian terms of its constraints, all scaled.
pub(crate) struct Upper<'a> {
    function: Function<'a>,
    pub constraints: Augmented,
    pub beta: f64,
    /// Its factor beside the lower objective.
    pub share: f64,
    /// The scaled outputs and their augmented Lagrangian, at the last point.
    pub outputs: Vec<f64>,
    pub value: f64,
    factors: &'a [f64],
    /// What has been added to each of those outputs.
    pub shifts: Vec<f64>,
}

impl<'a> Upper<'a> {
    /// With these `factors` on its outputs, and these first `multipliers`.
    pub fn new(
        model: &'a Model<'a>,
        view: &'a View,
        factors: &'a [f64],
        multipliers: &[f64],
    ) -> Self {
        let (function, constraints) =
            (Function::new(model, Level::Upper, view), Augmented::new(model.upper, multipliers));
        let (outputs, shifts) = (vec![f64::NAN; factors.len()], vec![0.0; factors.len()]);
        Self {
            function,
            constraints,
            beta: 10.0,
            share: 0.0,
            outputs,
            value: f64::NAN,
            factors,
            shifts,
        }
    }
}

/// `f + share F`, scaled.
pub(crate) struct Combined<'a> {
    lower: Function<'a>,
    pub upper: Option<Upper<'a>>,
    /// In the user's units.
    pub x: Vec<f64>,
    /// Proximal terms that are added to f: each has an aggregate, its centre and its curvature.
    pub anchors: Vec<(usize, f64, f64)>,
    /// The scaled f at the last point, with those terms.
    pub value: f64,
    count: usize,
    pub meter: Meter,
}

impl<'a> Combined<'a> {
    /// The lower objective alone, times this `factor`.
    pub fn new(model: &'a Model<'a>, decomposition: &'a Decomposition, factor: f64) -> Self {
        let lower = Function {
            weights: vec![factor],
            ..Function::new(model, Level::LowerObjective, &decomposition.lower)
        };
        let count = decomposition.polyhedron.aggregates();
        Self {
            lower,
            upper: None,
            x: Vec::new(),
            anchors: Vec::new(),
            value: f64::NAN,
            count,
            meter: Meter::unlimited(),
        }
    }

    /// The work of the Hessian by x and the aggregates.
    pub fn mixed_work(&self) -> usize {
        let entries = self
            .functions()
            .map(|function| function.view.aggregation.entries[1])
            .fold(0, u64::saturating_add);
        (entries as usize).saturating_mul(WORK.1)
    }

    fn functions(&self) -> impl Iterator<Item = &Function<'a>> {
        [&self.lower].into_iter().chain(self.upper.iter().map(|upper| &upper.function))
    }

    /// Passes each entry of the last gradient, and of a matrix that adds up with its transpose to
    /// the Hessian, to the visitors. Indices count x, and then the aggregates of both levels.
    pub fn visit(
        &self,
        mut gradient: impl FnMut(usize, f64),
        mut half: impl FnMut(usize, usize, f64),
    ) {
        let nx = self.x.len();
        for function in self.functions() {
            let place =
                |k: usize| k.checked_sub(nx).map_or(k, |k| nx + function.view.places[k] as usize);
            let Aggregated { gradient: first, half: second, jacobian, .. } = &function.derivatives;
            first.iter().enumerate().for_each(|(k, &entry)| gradient(place(k), entry));
            second
                .iter()
                .for_each(|&(i, j, entry)| half(place(i as usize), place(j as usize), entry));
            let Some(Upper { constraints, share, factors, .. }) = &self.upper else { continue };
            for row in jacobian.chunk_by(|a, b| a.0 == b.0) {
                let i = row[0].0 as usize;
                let weight = 0.5 * share * constraints.penalties[i] * factors[1 + i].powi(2);
                for &(_, a, u) in row.iter().filter(|_| weight > 0.0) {
                    row.iter().for_each(|&(_, b, v)| {
                        half(place(a as usize), place(b as usize), weight * u * v)
                    });
                }
            }
        }
    }

    /// Renews the derivatives at the last point. `by_x` says whether the gradient, and the Hessian,
    /// cover x. Says whether that was possible.
    pub fn differentiate(&mut self, by_x: [bool; 2]) -> bool {
        let upper =
            self.upper.as_mut().is_none_or(|upper| upper.function.differentiate(by_x, &self.meter));
        self.lower.differentiate(by_x, &self.meter) && upper
    }
}

impl Objective for Combined<'_> {
    fn expand(&mut self, y: &[f64], aggregates: &[f64], out: &mut Derivatives) -> Outcome<bool> {
        self.meter.charge(|counts| &mut counts.lower)?;
        self.value = self.lower.record((&self.x, y), aggregates)?[0] * self.lower.weights[0];
        let mut total = self.value;
        if let Some(Upper { function, constraints, beta, share, outputs, value, factors, shifts }) =
            &mut self.upper
        {
            self.meter.charge(|counts| &mut counts.upper)?;
            refill(
                outputs,
                function
                    .record((&self.x, y), aggregates)?
                    .iter()
                    .zip(*factors)
                    .map(|(v, factor)| v * factor),
            );
            add_scaled(outputs, 1.0, shifts);
            *value = constraints.value(outputs, *beta);
            let multipliers = [1.0].iter().chain(&constraints.updated).zip(*factors);
            refill(&mut function.weights, multipliers.map(|(m, factor)| *share * m * factor));
            total += *value;
        }
        let (known, nx, mut couplings) =
            (self.differentiate([false; 2]), self.x.len(), Vec::<Entry>::new());
        let Derivatives { gradient, diagonal, coupling } = out;
        [&mut *gradient, &mut *diagonal]
            .into_iter()
            .for_each(|v| refill(v, std::iter::repeat_n(0.0, self.count)));
        if known {
            let first = |k: usize, entry: f64| {
                k.checked_sub(nx).into_iter().for_each(|k| gradient[k] += entry)
            };
            self.visit(first, |i, j, half| match [i - nx, j - nx].map(|k| k as u32) {
                _ if i == j => diagonal[i - nx] += 2.0 * half,
                [i, j] if half != 0.0 => couplings.extend([(i, j, half), (j, i, half)]),
                _ => {}
            });
        }
        for &(k, centre, curvature) in &self.anchors {
            let distance = aggregates[k] - centre;
            self.value += 0.5 * curvature * distance * distance;
            (gradient[k], diagonal[k]) =
                (gradient[k] + curvature * distance, diagonal[k] + curvature);
        }
        // A power between 1 and 2 has infinite curvature at zero, which the line search makes up for.
        diagonal.iter_mut().filter(|entry| !entry.is_finite()).for_each(|entry| *entry = 0.0);
        *coupling =
            (!couplings.is_empty()).then(|| Columns::new(self.count + 1, self.count, &couplings));
        Ok(known
            && (total + max_abs(&*gradient) + max_abs(couplings.iter().map(|entry| entry.2)))
                .is_finite())
    }

    fn meter(&self) -> &Meter {
        &self.meter
    }
}
