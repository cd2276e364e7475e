//! The primal simplex method, for a polyhedron over which many convex costs are minimised in turn.
//!
//! The polyhedron is `A v + s = b`, with bounds on the variables v and on the slacks s, which follow
//! them. Each variable's cost is linear on either side of zero, and a step may pass many such
//! breakpoints (Fourer, 1985). A convex quadratic may be added, under which nonbasic variables also
//! rest between their bounds. Each solve starts from the last point, and costs only as much as the
//! entries that the changes since then reach. The interface has the caller's units, and everything
//! inside is equilibrated.

mod basis;
mod curvature;
mod markowitz;
mod parts;
mod pivot;
mod pricing;
mod solve;
mod sparse;
#[cfg(test)]
mod tests;

use super::columns::{Columns, power_of_two};
use super::vector::median;
use basis::Basis;
use curvature::Curvature;
use pivot::Buffers;
use pricing::{Magnitudes, Merits};
use solve::Costing;
pub(crate) use sparse::Set;
use sparse::{Entries, Lists};
use std::sync::Arc;

/// The violation of a bound that counts as zero.
const FEASIBLE: f64 = 1e-9;
/// The place of a variable that is not in the basis.
const NONBASIC: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Optimal,
    Infeasible,
    Unbounded,
    Stuck,
}

/// What a pivot reads of one variable, in one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Variable {
    value: f64,
    /// Where a step must end at the latest, on the way down and on the way up.
    limits: [f64; 2],
    /// The rows' duals times its column, less the quadratic's derivative.
    price: f64,
    /// The cost's slopes on the left and on the right: of the value if it is nonbasic, or else of zero.
    slopes: [f64; 2],
    /// The Devex estimate of the squared length of its edge.
    weight: f64,
    place: u32,
    /// If it is basic: whether it counts as above zero, and the side on which it violates a bound.
    above: bool,
    violation: i8,
    /// If it is not: whether its column is among the rows' entries. A fixed slack need not be.
    is_listed: bool,
}

/// A point to return to, with its basis.
#[derive(Clone)]
pub(crate) struct Vertex(Vec<(f64, bool)>);

/// How much must be computed anew before the next step.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Outdated {
    Nothing,
    Values,
    #[default]
    Factors,
}

#[derive(Clone)]
pub(crate) struct Simplex {
    /// A, and then the identity.
    columns: Arc<Columns>,
    right: Vec<f64>,
    /// The scales of the variables, and then of the slacks and their rows. They are powers of two.
    units: Arc<[f64]>,
    bounds: Vec<[f64; 2]>,
    /// The slopes of the costs below and above zero.
    costs: Vec<[f64; 2]>,
    magnitudes: Magnitudes,
    curvature: Curvature,
    variables: Vec<Variable>,
    basis: Basis,
    /// The rows of the nonbasic columns.
    rows: Lists,
    duals: Vec<f64>,
    merits: Merits,
    costing: Costing,
    outdated: Outdated,
    /// The variables whose slopes and limits must be looked at again.
    unsettled: Set,
    /// The variables that have moved since the caller last emptied this.
    pub moved: Set,
    /// How many basic variables violate a bound.
    violated: usize,
    /// How much the last solve's steps have lowered the cost, at most.
    pub decrease: f64,
    /// The entries touched, and not yet booked on a meter.
    work: usize,
    buffers: Buffers,
}

/// The scales of the variables and of the rows, at which entries and values are near 1.
pub(crate) fn units(columns: &Columns, right: &[f64], bounds: &[(f64, f64)]) -> Vec<f64> {
    let [rows, own] = columns.equilibrate();
    // The right-hand sides tell how large the values are. Bounds are often far looser.
    let mut given = Vec::from_iter(right.iter().zip(&rows).map(|(b, unit)| b.abs() / unit));
    let units = own.iter().chain(&rows);
    let limits =
        bounds.iter().zip(units.clone()).flat_map(|(b, unit)| [b.0, b.1].map(|v| v.abs() / unit));
    let size = median(&mut given).into_iter().chain(median(&mut limits.collect())).reduce(f64::min);
    units.map(|unit| unit * power_of_two(size.unwrap_or(1.0))).collect()
}

impl Simplex {
    /// With costs of zero, in these [`units`].
    pub fn new(mut columns: Columns, right: &[f64], bounds: &[(f64, f64)], units: &[f64]) -> Self {
        let (n, m) = (columns.width(), columns.height);
        for j in 0..n {
            for k in columns.span(j) {
                columns.values[k] *= units[j] / units[n + columns.rows[k] as usize];
            }
        }
        let first = columns.rows.len() as u32;
        columns.starts.extend((1..=m as u32).map(|i| first + i));
        columns.rows.extend(0..m as u32);
        columns.values.resize(columns.rows.len(), 1.0);

        let bounds = Vec::from_iter(bounds.iter().zip(units).map(|(b, u)| [b.0 / u, b.1 / u]));
        let right = right.iter().zip(&units[n..]).map(|(b, unit)| b / unit).collect();
        Self::scaled(columns, right, bounds, units)
    }

    /// The same for data that is in those units already, and whose `columns` end with the identity.
    fn scaled(columns: Columns, right: Vec<f64>, bounds: Vec<[f64; 2]>, units: &[f64]) -> Self {
        let (n, m) = (bounds.len() - right.len(), right.len());
        let variable = |(j, &[low, high]): (usize, &[f64; 2])| {
            // Free variables never leave a basis and fixed slacks never stay, so they swap at once.
            let basic = if j < n { low == -high && high.is_infinite() } else { low < high };
            let (value, place) = (0.0_f64.clamp(low, high), if basic { 0 } else { NONBASIC });
            Variable { value, place, weight: 1.0, ..Variable::default() }
        };
        Self {
            columns: Arc::new(columns),
            right,
            units: units.into(),
            variables: bounds.iter().enumerate().map(variable).collect(),
            bounds,
            costs: vec![[0.0; 2]; n + m],
            magnitudes: Magnitudes::new(n + m),
            curvature: Curvature::default(),
            basis: Basis::default(),
            rows: Lists::default(),
            duals: vec![0.0; m],
            merits: Merits::new(n + m),
            costing: Costing::default(),
            outdated: Outdated::Factors,
            unsettled: Set::new(n + m),
            moved: Set::new(n + m),
            violated: 0,
            decrease: 0.0,
            work: 0,
            buffers: Buffers::new(n + m),
        }
    }

    /// The number of variables and slacks.
    pub fn len(&self) -> usize {
        self.variables.len()
    }

    fn first_slack(&self) -> usize {
        self.len() - self.right.len()
    }

    #[inline]
    pub fn value(&self, j: usize) -> f64 {
        self.variables[j].value * self.units[j]
    }

    #[inline]
    pub fn unit(&self, j: usize) -> f64 {
        self.units[j]
    }

    /// Whether variable `j` is at `limit`, as far as the method can tell.
    #[inline]
    pub fn is_at(&self, j: usize, limit: f64) -> bool {
        (self.value(j) - limit).abs() <= FEASIBLE * self.unit(j)
    }

    #[inline]
    pub fn set_bounds(&mut self, j: usize, (low, high): (f64, f64)) {
        let bounds = [low, high].map(|limit| limit / self.units[j]);
        if std::mem::replace(&mut self.bounds[j], bounds) != bounds {
            self.unsettled.insert(j);
        }
    }

    /// Sets the `slopes` of a cost below and above zero. The first must not be the larger.
    #[inline]
    pub fn set_cost(&mut self, j: usize, slopes: [f64; 2]) {
        let new = slopes.map(|slope| slope * self.units[j]);
        let old = std::mem::replace(&mut self.costs[j], new);
        if old != new {
            self.magnitudes.replace(old[0].abs().max(old[1].abs()), new[0].abs().max(new[1].abs()));
            self.unsettled.insert(j);
        }
    }

    pub fn add_cost(&mut self, j: usize, slopes: [f64; 2]) {
        self.set_cost(j, [0, 1].map(|side| self.costs[j][side] / self.units[j] + slopes[side]));
    }

    /// Moves one variable. By the next solve, the others must have moved so that the rows hold.
    pub fn set_value(&mut self, j: usize, value: f64) {
        let value = value / self.units[j];
        if value != self.variables[j].value {
            self.move_to(j, value);
            self.unsettled.insert(j);
        }
    }

    /// Changes an entry that the matrix has a place for.
    pub fn set_entry(&mut self, row: usize, j: usize, value: f64) {
        let span = self.columns.span(j);
        let k = span.start + self.columns.rows[span].partition_point(|&i| (i as usize) < row);
        let value = value * self.units[j] / self.units[self.first_slack() + row];
        if self.columns.values[k] != value {
            Arc::make_mut(&mut self.columns).values[k] = value;
            self.outdated = Outdated::Factors;
        }
    }

    pub fn set_right(&mut self, row: usize, value: f64) {
        let value = value / self.units[self.first_slack() + row];
        if std::mem::replace(&mut self.right[row], value) != value {
            self.forget_rounding();
        }
    }

    /// Has the next solve compute all values and prices anew, without the rounding of their updates.
    pub fn forget_rounding(&mut self) {
        if self.outdated == Outdated::Nothing {
            self.outdated = Outdated::Values;
        }
    }

    /// The multiplier of the row of slack `j`, in the last solve.
    pub fn multiplier(&self, j: usize) -> f64 {
        -self.price(j) / self.units[j]
    }

    /// The derivative of the last cost along the edge on which `j` rises. It must have no breakpoint.
    pub fn reduced_cost(&self, j: usize) -> f64 {
        (self.costs[j][1] - self.price(j)) / self.units[j]
    }

    fn price(&self, j: usize) -> f64 {
        let Variable { price, place, is_listed, .. } = self.variables[j];
        let row = j.checked_sub(self.first_slack()).filter(|_| place == NONBASIC && !is_listed);
        row.map_or(price, |i| self.duals[i])
    }

    /// Whether a nonbasic variable's price must be kept up to date, beyond the dual of its row.
    fn needs_listing(&self, j: usize) -> bool {
        j < self.first_slack() || self.bounds[j][0] < self.bounds[j][1]
    }

    pub fn save(&self) -> Vertex {
        Vertex(self.variables.iter().map(|v| (v.value, v.place != NONBASIC)).collect())
    }

    pub fn restore(&mut self, vertex: &Vertex) {
        self.outdated = Outdated::Factors;
        for (j, &(value, basic)) in vertex.0.iter().enumerate() {
            self.set_value(j, value * self.units[j]);
            self.variables[j].place = if basic { 0 } else { NONBASIC };
        }
    }

    /// Gives the slacks the values that the rows leave them, and makes a basis of the variables that
    /// are off their bounds. Those that `rest` at zero count as on a bound there.
    pub fn crash(&mut self, rest: impl Fn(usize) -> bool) {
        let first = self.first_slack();
        for (i, residual) in self.residual().into_iter().enumerate() {
            self.move_to(first + i, self.variables[first + i].value + residual);
        }
        for (j, (variable, bounds)) in self.variables.iter_mut().zip(&self.bounds).enumerate() {
            let room = (variable.value - bounds[0]).min(bounds[1] - variable.value);
            let inside = room > FEASIBLE && !(variable.value.abs() <= FEASIBLE && rest(j));
            variable.place = if inside || room < -FEASIBLE { 0 } else { NONBASIC };
        }
        self.outdated = Outdated::Factors;
    }

    /// `b - A v - s`.
    fn residual(&self) -> Vec<f64> {
        let mut residual = self.right.clone();
        for (j, variable) in self.variables.iter().enumerate().filter(|e| e.1.value != 0.0) {
            self.columns.add_to(&mut residual, -variable.value, j);
        }
        residual
    }

    #[inline]
    fn move_to(&mut self, j: usize, value: f64) {
        let change = value - std::mem::replace(&mut self.variables[j].value, value);
        self.moved.insert(j);
        if self.curvature.weight != 0.0 {
            self.bend(j, self.curvature.weight * change);
        }
    }

    /// Appends `factor` times column `j` to `entries`.
    fn append_column(&self, j: usize, factor: f64, entries: &mut Entries) {
        entries.extend(self.columns.column(j).map(|(i, entry)| (i as u32, factor * entry)));
    }
}
