//! Values and derivatives of one level's closures, as plain numbers.

use crate::Error;
use crate::ad::{Aggregated, Aggregation, Degree, Entry, Recording, Sparse, Wrt};
use crate::closures::{run, run_checked};
use crate::hessian::OwnedHessian;
use crate::magnitudes::Magnitudes;
use crate::memory::Size;
use crate::model::{Constraints, Level, Model};
use crate::ranks::share::Share;

/// The relative step of a second-order difference, near the cube root of machine precision.
const DIFFERENCE_STEP: f64 = 1e-5;

/// The most entries of sparse derivatives: 256 MiB of them.
const MAX_ENTRIES: usize = 1 << 24;

/// Evaluates one level at a point, then gives any number of derivatives there.
///
/// Gradients and directions cover the arguments chosen by [`Wrt`]: y, or x followed by y.
/// Once its buffers have grown, it allocates nothing.
pub struct Evaluator<'m> {
    model: &'m Model<'m>,
    level: Level,
    wrt: Wrt,
    recording: Recording,
    values: Vec<f64>,
    /// The weights of the last gradient.
    weights: Vec<f64>,
    /// Buffers for finite differences, if the recording lacks second derivatives.
    differences: Option<Box<Differences>>,
    sizes: &'m [f64],
    share: Share,
}

/// An evaluator's last point and buffers, for an owner of the model that it would borrow.
pub(crate) struct Parked(Level, Wrt, Recording, [Vec<f64>; 2], Option<Box<Differences>>, Share);

impl Parked {
    pub fn resume<'m>(self, model: &'m Model<'m>) -> Evaluator<'m> {
        let Self(level, wrt, recording, [values, weights], differences, share) = self;
        Evaluator { model, level, wrt, recording, values, weights, differences, sizes: &[], share }
    }
}

#[derive(Default)]
struct Differences {
    nearby: Recording,
    point: Vec<f64>,
    change: Vec<f64>,
}

impl<'m> Evaluator<'m> {
    /// An evaluator that has not seen a point yet.
    pub fn new(model: &'m Model<'m>, level: Level) -> Self {
        let (wrt, recording, values, weights, differences, sizes) = Default::default();
        let (problem, ranks) = (model.problem, model.ranks().clone());
        let share = match level {
            Level::Upper => Share::new(ranks, "the leader's constraints", problem.leader.summed),
            Level::Lower | Level::LowerObjective => {
                Share::new(ranks, "the follower's constraints", problem.follower.summed)
            }
            Level::Weights => Share::default(),
        };
        Self { model, level, wrt, recording, values, weights, differences, sizes, share }
    }

    pub(crate) fn park(self) -> Parked {
        let Self { level, wrt, recording, values, weights, differences, share, .. } = self;
        Parked(level, wrt, recording, [values, weights], differences, share)
    }

    /// Sets each variable's typical magnitude, by default 1, which scales the finite-difference steps.
    pub fn with_sizes(self, sizes: &'m [f64]) -> Self {
        Self { sizes, ..self }
    }

    /// Runs the closures, and returns their outputs, which may be NaN.
    ///
    /// The multipliers that they take, if any, follow y and count as a part of it. If they are left
    /// out, each is the constant 1.
    pub fn record(&mut self, x: &[f64], y: &[f64], wrt: Wrt) -> Result<&[f64], Error> {
        self.wrt = wrt;
        run_checked(self.model, self.level, &mut self.recording, (x, y), wrt)?;
        self.values.clear();
        self.values.extend(self.recording.values());
        if self.share.ranks.is_shared() {
            self.share.record(&mut self.recording, &mut self.values)?;
        }
        if self.level == Level::Weights
            && let Some(index) = self.values.iter().position(|&weight| weight < 0.0)
        {
            return Err(Error::NegativeWeight { index, value: self.values[index] });
        }
        Ok(&self.values)
    }

    /// The outputs at the last point.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The cost of one derivative at the last point, in multiply-adds, roughly.
    pub fn work(&self) -> usize {
        self.share.facts.map_or_else(|| self.recording.work(), |all| all.work)
    }

    /// The part of [`Self::work`] that goes into products with dense matrices that are not tall, on this rank.
    pub fn dense_work(&self) -> usize {
        self.recording.dense_work()
    }

    /// The part of [`Self::work`] that goes into products with matrices, if none is skipped.
    pub fn product_work(&self) -> usize {
        self.share.facts.map_or_else(|| self.recording.product_work(), |all| all.product_work)
    }

    /// Restricts derivatives to x and these sorted entries of y; `None` lifts the restriction.
    /// Products then skip the other columns, so the other derivatives are invalid.
    pub fn focus(&mut self, entries: Option<&[usize]>) {
        self.share.has_gradient = false;
        self.recording.focus(self.model.nx, entries);
    }

    /// The diagonal of the Hessian for the last gradient's weights. It is exact if each input reaches
    /// each nonlinear step by one path, as in a linear model's loss, and otherwise an estimate.
    pub fn diagonal(&mut self) -> &[f64] {
        self.share.sum("diagonal", self.recording.diagonal(), &mut [])
    }

    /// Writes these `rows` of that Hessian's columns for `variables`. It needs second derivatives.
    pub fn hessian_block(&mut self, variables: &[usize], rows: &[usize], out: &mut [f64]) {
        self.recording.hessian_block(variables, rows, out);
        self.share.sum("block", &[], out);
    }

    /// The sizes of the terms in the derivatives at the last point.
    pub fn magnitudes(&self) -> Magnitudes {
        Magnitudes {
            squared: self.recording.squared(),
            share: Share::new(self.share.ranks.clone(), "", false),
        }
    }

    /// The Hessian of the last gradient, unless its products would need a closure or other ranks.
    pub fn into_hessian(self) -> Option<OwnedHessian> {
        let whole = !self.is_matrix_free() && !self.share.ranks.is_shared();
        whole.then_some(OwnedHessian { recording: self.recording })
    }

    /// Whether the recording at the last point lacks second derivatives.
    pub fn is_opaque(&self) -> bool {
        self.share.facts.map_or_else(|| self.recording.is_opaque(), |all| all.opaque)
    }

    /// Whether it lacks those, or holds a matrix whose entries cannot be read.
    pub fn is_matrix_free(&self) -> bool {
        self.recording.is_matrix_free()
    }

    /// Whether the closures read a value at the last point, and so may branch.
    pub fn may_branch(&self) -> bool {
        self.share.facts.map_or(self.recording.value_read, |all| all.branches)
    }

    /// The degree of each output. It holds at every point, unless the closures have state, or read
    /// the values of their variables on other threads.
    pub fn degrees(&self) -> Vec<Degree> {
        self.share.highest(self.recording.degrees())
    }

    /// Whether the function of the last gradient is a linear one plus squares with positive weights,
    /// which proves that it is convex everywhere.
    pub fn is_sum_of_squares(&self) -> bool {
        !self.share.ranks.is_shared() && self.recording.is_sum_of_squares()
    }

    /// Writes the constraints' Jacobian, and the Hessian that belongs to the last gradient.
    ///
    /// Fails with `external` or a matrix-free operator, over MPI ranks, or for lack of memory.
    pub fn sparse(&mut self, sparse: &mut Sparse) -> Option<()> {
        self.read((true, MAX_ENTRIES), sparse)
    }

    /// As [`Self::sparse`], with the auxiliary variables eliminated.
    pub fn multiplied_out(&mut self) -> Option<Sparse> {
        self.multiplied_out_within(MAX_ENTRIES)
    }

    /// The same, unless it has more than this `most` entries.
    pub fn multiplied_out_within(&mut self, most: usize) -> Option<Sparse> {
        let mut sparse = Sparse::default();
        self.read((false, most.min(MAX_ENTRIES)), &mut sparse).map(|()| sparse)
    }

    fn read(&mut self, (with_auxiliaries, most): (bool, usize), sparse: &mut Sparse) -> Option<()> {
        if self.share.ranks.is_shared() {
            return None;
        }
        // If there is too little memory for them, the next evaluation reports that.
        let level = if self.level == Level::Upper { Level::Upper } else { Level::Lower };
        let headroom = &self.model.headroom;
        let fits = |entries: u64| {
            entries <= most as u64 && {
                headroom.note(level, Size::Entries, entries as usize);
                headroom.check().is_ok()
            }
        };
        self.recording.sparse(with_auxiliaries, fits, sparse)
    }

    /// The constraints' Jacobian alone, without auxiliary variables. It fails as [`Self::sparse`] does.
    pub fn jacobian(&self) -> Option<Vec<Entry>> {
        self.recording.jacobian(MAX_ENTRIES as u64).filter(|_| !self.share.ranks.is_shared())
    }

    /// The linear functions of y that the rest depends on. It must be recorded by x and y. It also
    /// fails if a closure may branch.
    pub fn aggregation(&self) -> Option<Aggregation> {
        let alone = !self.share.ranks.is_shared();
        alone.then(|| self.recording.aggregation(self.model.nx, MAX_ENTRIES as u64))?
    }

    /// As [`Self::record`] by x and y, where the aggregates have these `values`. Afterwards only
    /// [`Self::aggregated`] gives derivatives.
    pub fn record_aggregated(
        &mut self,
        (x, y): (&[f64], &[f64]),
        aggregation: &Aggregation,
        values: impl Iterator<Item = f64>,
    ) -> Result<&[f64], Error> {
        self.recording.give(aggregation, values);
        self.record(x, y, Wrt::Both)
    }

    /// The derivatives by the aggregates for these `weights` on the outputs. `by_x` says whether
    /// the gradient, and the matrices, cover x too. It fails if a closure has changed its form.
    pub fn aggregated(
        &self,
        (aggregation, weights): (&Aggregation, &[f64]),
        by_x: [bool; 2],
        out: &mut Aggregated,
    ) -> Option<()> {
        self.recording.aggregated((aggregation, weights), by_x, out)
    }

    /// The gradient of `Σ weightᵢ outputᵢ`. Missing weights are zero.
    pub fn gradient(&mut self, weights: &[f64]) -> &[f64] {
        self.weights.clear();
        self.weights.extend_from_slice(weights);
        self.share.gradient(&mut self.recording, weights)
    }

    /// The derivative of the last gradient along `direction` in the point and `shift` in the weights: a
    /// Hessian-vector product plus a gradient. The outputs' directional derivatives go to `derivatives`.
    pub fn curvature(
        &mut self,
        direction: &[f64],
        shift: &[f64],
        derivatives: &mut [f64],
    ) -> Result<&[f64], Error> {
        let own = if self.recording.is_opaque() {
            self.difference(direction, shift, derivatives)?;
            self.differences.as_ref().map_or(&[][..], |differences| &differences.change)
        } else {
            self.recording.curvature(direction, shift, derivatives)
        };
        Ok(self.share.sum("curvature", own, derivatives))
    }

    /// Writes the outputs' directional derivatives along `direction`. It discards the last gradient.
    pub fn slopes(&mut self, direction: &[f64], derivatives: &mut [f64]) {
        self.weights.clear();
        self.recording.gradient(&[]);
        self.recording.curvature(direction, &[], derivatives);
        self.share.sum("slopes", &[], derivatives);
    }

    /// For each of `variables`, writes to `out` its column of the Hessian for the last gradient's
    /// weights, followed by its column of the constraints' Jacobian.
    ///
    /// It equals a call of [`curvature`](Self::curvature) for each unit direction, but is faster.
    pub fn hessian_columns(&mut self, variables: &[usize], out: &mut [f64]) -> Result<(), Error> {
        let inputs = self.recording.inputs();
        let height = inputs + self.values.len().saturating_sub(1);
        let (expected, found) = (height * variables.len(), out.len());
        if found != expected {
            return Err(Error::Length { what: "the block of Hessian columns", expected, found });
        }
        let columns = out.chunks_exact_mut(height.max(1));
        if !self.is_opaque() {
            self.recording.hessian_columns(variables, columns);
            self.share.sum("columns", &[], out);
            return Ok(());
        }
        let (mut unit, mut derivatives) = (vec![0.0; inputs], vec![0.0; self.values.len()]);
        for (&i, column) in variables.iter().zip(columns) {
            unit[i] = 1.0;
            column[..inputs].copy_from_slice(self.curvature(&unit, &[], &mut derivatives)?);
            column[inputs..].copy_from_slice(&derivatives[1..]);
            unit[i] = 0.0;
        }
        Ok(())
    }

    /// This rank's part of [`Self::curvature`], by a one-sided second-order difference of
    /// gradients. It picks a side that stays within the bounds, if there is one.
    fn difference(
        &mut self,
        direction: &[f64],
        shift: &[f64],
        derivatives: &mut [f64],
    ) -> Result<(), Error> {
        self.recording.curvature(direction, &[], derivatives);
        let model = self.model;
        let fixed = self.recording.point().count() - direction.len();
        let moving = || self.recording.point().enumerate().skip(fixed).zip(direction);
        let size = |i: usize, v: f64| v.abs().max(self.sizes.get(i).copied().unwrap_or(1.0));
        let speed = moving().fold(0.0, |top: f64, ((i, v), d)| top.max(d.abs() / size(i, v)));
        let step = if speed > 0.0 { DIFFERENCE_STEP / speed } else { 0.0 };
        let outside = |step: f64| {
            let excess = |((i, v), d): ((usize, f64), &f64)| {
                let ((low, high), far) = (model.bounds(i), v + 2.0 * step * d);
                (far - far.clamp(low, high)).abs() / size(i, v)
            };
            moving().map(excess).sum::<f64>()
        };
        let step = if outside(-step) < outside(step) { -step } else { step };

        let Differences { nearby, point, change } = &mut **self.differences.get_or_insert_default();
        change.clear();
        change.extend_from_slice(self.recording.gradient(shift));
        self.recording.gradient(&self.weights);
        let here = self.recording.last_gradient();
        for (steps, factor) in [(1.0, 2.0), (2.0, -0.5)].into_iter().filter(|_| step != 0.0) {
            point.clear();
            point.extend(self.recording.point());
            point[fixed..].iter_mut().zip(direction).for_each(|(v, d)| *v += steps * step * d);
            run_checked(model, self.level, nearby, point.split_at(model.nx), self.wrt)?;
            self.share.drop_replicated(nearby);
            for (change, (there, here)) in
                change.iter_mut().zip(nearby.gradient(&self.weights).iter().zip(here))
            {
                *change += factor * (there - here) / step;
            }
        }
        Ok(())
    }

    pub(crate) fn count(&mut self, point: &[f64]) -> Result<Constraints, Error> {
        let (x, y) = point.split_at(self.model.nx);
        let [_, inequalities, equalities] =
            run(self.model, self.level, &mut self.recording, (x, y), Wrt::Neither)?;
        Ok(Constraints { inequalities, equalities })
    }

    /// The first output whose value or gradient is not finite, with the offending number.
    pub(crate) fn first_not_finite(&mut self) -> Option<(usize, f64)> {
        let bad =
            |numbers: &[f64]| numbers.iter().copied().enumerate().find(|(_, v)| !v.is_finite());
        if let Some(found) = bad(&self.values) {
            return Some(found);
        }
        let (ones, outputs) = (vec![1.0; self.values.len()], Vec::from_iter(0..self.values.len()));
        let (_, value) = bad(self.gradient(&ones))?;
        Some((outputs.partition_point(|&last| bad(self.gradient(&ones[..=last])).is_none()), value))
    }
}
