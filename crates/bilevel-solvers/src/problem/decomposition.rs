//! A lower level with linear constraints, read once: its blocks, and the aggregates that couple them.

use super::structure::DENSE;
use crate::numerics::Columns;
use crate::numerics::reduced::{Polyhedron, blocks};
use bilevel_core::Error;
use bilevel_core::internal::{
    Aggregated, Aggregation, Degree, Entry, Evaluator, Level, Model, Wrt,
};
use std::collections::HashMap;

/// The most entries of a Hessian by the aggregates, for each variable and constraint. Every step
/// along an edge updates the gradient through it.
const HESSIAN: u64 = 16;
/// The curved aggregates bound the rank of the reduced Hessian. With one for at most this many
/// variables, most of those end on a bound or in a basis. Otherwise the interior-point method is faster.
const FEW: usize = 3;
/// The constraints of a block whose edges are short whatever its matrix.
const SMALL_BLOCK: usize = 32;

/// One level's functions, as those of x and the aggregates.
pub(crate) struct View {
    pub aggregation: Aggregation,
    /// The place of each of its aggregates among those of both levels.
    pub places: Vec<u32>,
}

pub(crate) struct Decomposition {
    pub polyhedron: Polyhedron,
    /// The lower objective.
    pub lower: View,
    /// The upper level, if it is as simple and x may move.
    pub upper: Option<View>,
    /// The x at which the constraints were read, if it is fixed. Otherwise they do not depend on it.
    pub fixed: Option<Vec<f64>>,
}

/// The aggregates of both levels, without repetitions, as the columns of `Tᵀ`.
struct Union {
    rows: Columns,
    by_hash: HashMap<u64, u32>,
}

impl Union {
    fn view(&mut self, mut aggregation: Aggregation) -> View {
        let matrix = std::mem::take(&mut aggregation.matrix);
        let mut rest = &matrix[..];
        let place = |k: u32| {
            let row: &[Entry];
            (row, rest) = rest.split_at(rest.iter().take_while(|entry| entry.0 == k).count());
            let entries = row.iter().map(|&(_, j, value)| (j as usize, value));
            let mix = |hash: u64, (j, value): (usize, f64)| {
                (hash.rotate_left(23) ^ j as u64 ^ value.to_bits())
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            };
            let next = self.rows.width() as u32;
            let known = *self.by_hash.entry(entries.clone().fold(0, mix)).or_insert(next);
            if known < next && self.rows.column(known as usize).eq(entries.clone()) {
                return known;
            }
            self.rows.push(entries);
            next
        };
        View { places: (0..aggregation.count() as u32).map(place).collect(), aggregation }
    }
}

impl Decomposition {
    /// If the lower level has that form, and the reduced-space method suits it. `lower` is recorded
    /// at the start by x and y, where its outputs have these `degrees`.
    pub fn of(model: &Model, lower: &Evaluator, degrees: &[Degree]) -> Result<Option<Self>, Error> {
        let (x, y) = model.start.split_at(model.nx);
        let is_linear =
            |degrees: &[Degree]| degrees[1..].iter().all(|&degree| degree == Degree::Linear);
        let fixed = (model.x.low == model.x.high).then(|| x.to_vec());
        let aggregate = |level| -> Result<_, Error> {
            let mut evaluator = Evaluator::new(model, level);
            evaluator.record(x, y, Wrt::Both)?;
            let most = HESSIAN * (model.ny + model.lower.count()) as u64;
            Ok(evaluator
                .aggregation()
                .filter(|found| found.entries[0] <= most)
                .zip(Some(evaluator)))
        };
        if lower.may_branch()
            || lower.dense_work() >= DENSE
            || (fixed.is_none() && !is_linear(degrees))
        {
            return Ok(None);
        }
        let Some((objective, evaluator)) = aggregate(Level::LowerObjective)? else {
            return Ok(None);
        };
        if !(1..=model.ny / FEW).contains(&curved(model, &evaluator, &objective)) {
            return Ok(None);
        }
        drop(evaluator);

        let mut by_y = Evaluator::new(model, Level::Lower);
        let (jacobian, first) = if is_linear(degrees) {
            (lower.jacobian(), model.nx as u32)
        } else {
            by_y.record(x, y, Wrt::Y)?;
            (is_linear(&by_y.degrees()).then(|| by_y.jacobian()).flatten(), 0)
        };
        let Some(mut jacobian) = jacobian else { return Ok(None) };
        if fixed.is_none() && jacobian.iter().any(|entry| entry.1 < first) {
            return Ok(None);
        }
        jacobian.retain_mut(|entry| entry.1.checked_sub(first).map(|j| entry.1 = j).is_some());
        let a = Columns::new(model.lower.count(), model.ny, &jacobian);
        let blocks = blocks(&a);
        if !has_short_edges(&a, &blocks, model.lower.inequalities) {
            return Ok(None);
        }
        drop((jacobian, by_y));

        let upper = if fixed.is_some() || model.takes_multipliers() {
            None
        } else {
            aggregate(Level::Upper)?
        };
        let mut union = Union { rows: Columns::empty(model.ny), by_hash: HashMap::new() };
        let (view, upper) = (union.view(objective), upper.map(|upper| union.view(upper.0)));
        let right =
            Vec::from_iter(a.apply(y).iter().zip(&lower.values()[1..]).map(|(ay, g)| ay - g));
        let (sides, bounds) =
            ((&right[..], model.lower.inequalities), |j| model.bounds(model.nx + j));
        let polyhedron = Polyhedron::new((&a, &blocks), sides, bounds, &union.rows.transpose());
        Ok(Some(Self { polyhedron, lower: view, upper, fixed }))
    }
}

/// Whether the edges of a basis stay short: the blocks are small, or they are networks with a few
/// side constraints. Those are the inequalities, and the equalities that define a variable.
fn has_short_edges(a: &Columns, blocks: &[u32], inequalities: usize) -> bool {
    let (mut sizes, mut is_side) =
        (vec![0; a.height], Vec::from_iter((0..a.height).map(|i| i < inequalities)));
    blocks.iter().for_each(|&block| sizes[block as usize] += 1);
    let columns = || (0..a.width()).map(|j| &a.rows[a.span(j)]);
    if sizes.iter().all(|&size| size <= SMALL_BLOCK) || columns().all(|rows| rows.len() <= 2) {
        return true;
    }
    columns().filter(|rows| rows.len() == 1).for_each(|rows| is_side[rows[0] as usize] = true);
    FEW * is_side.iter().filter(|&&is| is).count() <= a.height
        && columns().all(|rows| rows.iter().filter(|&&i| !is_side[i as usize]).count() <= 2)
}

/// The number of aggregates in which the recorded objective may have curvature.
fn curved(model: &Model, objective: &Evaluator, aggregation: &Aggregation) -> usize {
    let (mut derivatives, mut is_curved) =
        (Aggregated::default(), vec![false; model.nx + aggregation.count()]);
    objective.aggregated((aggregation, &[1.0]), [false; 2], &mut derivatives);
    derivatives
        .half
        .iter()
        .flat_map(|entry| [entry.0, entry.1])
        .for_each(|k| is_curved[k as usize] = true);
    is_curved.iter().filter(|&&is| is).count()
}
