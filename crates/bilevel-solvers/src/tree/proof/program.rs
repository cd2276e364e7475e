//! The leader's problem over the follower's optimality conditions, without their complementarity.
//!
//! It is a linear programme in scaled units. Its first columns are x, y and the follower's
//! multipliers. x and y are measured from a centre, so that no offset costs digits. Each square in
//! the objective has a column that tangents hold above it.

use super::class::refusal;
use super::squares::{self, Sum};
use crate::follower::expansion::Expansion;
use crate::scaled::scale::Scale;
use bilevel_core::internal::{Entry, Level, Model};
use bilevel_core::{Error, Part};

const INF: f64 = f64::INFINITY;
/// A bound or a row this many units from the centre only stands in for none. HiGHS refuses to go
/// much further, and a float there has no digit left for a unit.
const FAR: f64 = 1e15;

/// A column, and the bound at which it is tight.
pub(super) type Side = (usize, f64);

#[derive(Default)]
pub(super) struct Program {
    pub costs: Vec<f64>,
    pub constant: f64,
    /// The bounds of the columns, and of the rows.
    pub columns: Vec<(f64, f64)>,
    pub rows: Vec<(f64, f64)>,
    pub entries: Vec<Entry>,
    /// Sides of which one must be tight.
    pub pairs: Vec<[Side; 2]>,
    /// The column of a sum, and of half its square.
    pub squares: Vec<[usize; 2]>,
    /// Those of x, y and the multipliers. A whole entry has the user's.
    pub units: Vec<f64>,
    centre: Vec<f64>,
}

impl Program {
    /// For a model that has passed [`check`](super::check).
    pub fn of(model: &Model, scale: &Scale, centre: &[f64]) -> Result<Self, Error> {
        let mut centre = [centre, &vec![0.0; model.lower.count()]].concat();
        model.whole.iter().for_each(|&i| centre[i] = centre[i].round());
        let expand = |level, part| {
            Expansion::of(model, level, &centre)?
                .ok_or_else(|| refusal(part, "which has too many terms"))
        };
        let (upper, lower) =
            (expand(Level::Upper, Part::Upper)?, expand(Level::Lower, Part::Lower)?);
        let mut units =
            Vec::from_iter(scale.units.iter().copied().chain(Scale::price_units(&scale.lower)));
        model.whole.iter().for_each(|&i| units[i] = 1.0);
        let mut program = Self { constant: scale.upper[0] * upper.values[0], ..Self::default() };
        for (k, unit) in units.iter().enumerate() {
            let ((low, high), slope) = (model.bounds(k), upper.gradient.get(k).unwrap_or(&0.0));
            let side =
                |limit: f64| Some((limit - centre[k]) / unit).filter(|side| side.abs() < FAR);
            program.column(
                scale.upper[0] * slope * unit,
                (side(low).unwrap_or(-INF), side(high).unwrap_or(INF)),
            );
        }
        (program.units, program.centre) = (units, centre);
        program.add_leader(model, &upper, &scale.upper)?;
        program.add_follower(model, &lower, &scale.lower)?;
        Ok(program)
    }

    /// x, y and the multipliers at a `point` of the programme, in the user's units.
    pub fn to_user(&self, point: &[f64]) -> Vec<f64> {
        (0..self.units.len()).map(|k| self.centre[k] + point[k] * self.units[k]).collect()
    }

    fn column(&mut self, cost: f64, bounds: (f64, f64)) -> usize {
        self.costs.push(cost);
        self.columns.push(bounds);
        self.columns.len() - 1
    }

    fn row(&mut self, sum: &[(usize, f64)], bounds: (f64, f64)) {
        let row = self.rows.len() as u32;
        self.entries.extend(sum.iter().map(|&(k, value)| (row, k as u32, value)));
        self.rows.push(bounds);
    }

    /// Each constraint of a level, with its constant.
    fn constraints(&self, level: &Expansion, factors: &[f64]) -> Vec<(Sum, f64)> {
        let constants = level.values.iter().zip(factors).skip(1);
        let mut rows =
            Vec::from_iter(constants.map(|(value, factor)| (Sum::new(), value * factor)));
        for (i, k, slope) in level.sparse.rows.iter().map(|e| (e.0 as usize, e.1 as usize, e.2)) {
            rows[i].0.extend((slope != 0.0).then_some((k, factors[i + 1] * slope * self.units[k])));
        }
        rows
    }

    fn products(&self, level: &Expansion, factor: f64) -> Vec<(usize, usize, f64)> {
        level
            .products()
            .map(|(i, j, c)| (i, j, factor * c * self.units[i] * self.units[j]))
            .collect()
    }

    fn add_leader(
        &mut self,
        model: &Model,
        upper: &Expansion,
        factors: &[f64],
    ) -> Result<(), Error> {
        for (i, (sum, constant)) in self.constraints(upper, factors).into_iter().enumerate() {
            self.row(
                &sum,
                (if i < model.upper.inequalities { -INF } else { -constant }, -constant),
            );
        }
        let sums = squares::of(self.products(upper, factors[0]).into_iter())?;
        for mut sum in sums.ok_or_else(|| refusal(Part::Upper, "which is not convex"))? {
            let square = [self.column(0.0, (-INF, INF)), self.column(1.0, (0.0, INF))];
            sum.push((square[0], -1.0));
            self.row(&sum, (0.0, 0.0));
            self.squares.push(square);
        }
        Ok(())
    }

    fn add_follower(
        &mut self,
        model: &Model,
        lower: &Expansion,
        factors: &[f64],
    ) -> Result<(), Error> {
        let (nx, n, products) = (model.nx, model.nx + model.ny, self.products(lower, factors[0]));
        squares::of(products.iter().copied().filter(|product| product.0 >= nx))?
            .ok_or_else(|| refusal(Part::Lower, "which is not convex in y"))?;
        // The Lagrangian's slope in each variable, without its constant.
        let mut slopes = vec![Sum::new(); n];
        for &(i, j, c) in &products {
            slopes[i].push((j, c));
            slopes[j].push((i, c));
        }
        for (i, (mut sum, constant)) in self.constraints(lower, factors).into_iter().enumerate() {
            sum.iter().for_each(|&(k, slope)| slopes[k].push((n + i, slope)));
            if i < model.lower.inequalities && constant < -FAR {
                self.columns[n + i] = (0.0, 0.0);
                continue;
            } else if i < model.lower.inequalities {
                let slack = self.column(0.0, (0.0, INF));
                sum.push((slack, 1.0));
                self.pairs.push([(slack, 0.0), (n + i, 0.0)]);
            }
            self.row(&sum, (-constant, -constant));
        }
        for (j, mut slope) in slopes.into_iter().enumerate().skip(nx) {
            let ((low, high), cost) =
                (self.columns[j], factors[0] * lower.gradient[j] * self.units[j]);

            for (sign, limit) in
                [(-1.0, low), (1.0, high)].into_iter().filter(|side| side.1.is_finite())
            {
                let multiplier = self.column(0.0, (0.0, INF));
                slope.push((multiplier, sign));

                self.pairs.push([(j, limit), (multiplier, 0.0)]);
            }
            self.row(&slope, (-cost, -cost));
        }
        Ok(())
    }
}
