//! A linear follower's optimality conditions, as two polyhedra that share no variable.
//!
//! The primal one holds y and the follower's constraints. The dual one holds the multipliers, and
//! has a stationarity equation for each entry of y, whose slack is the multiplier of that entry's
//! bounds. Each entry of x, and each of the leader's constraints, must fit in one of the two.

use crate::numerics::simplex::Simplex;
use crate::numerics::{Bound, Columns};
use crate::problem::Expansion;
use bilevel_core::Error;
use bilevel_core::internal::{Degree, Entry, Level, Model};

pub(crate) const PRIMAL: usize = 0;
pub(crate) const DUAL: usize = 1;

pub(crate) struct Bilinear {
    pub nx: usize,
    /// The polyhedron and the index of each entry of x, y and the multipliers.
    pub places: Vec<(usize, usize)>,
    /// Likewise, of the slack of each of the leader's constraints.
    pub upper_slacks: Vec<(usize, usize)>,
    /// In each polyhedron, the index of the first slack.
    pub slacks: [usize; 2],
    /// Complementary bounds in the two polyhedra. The gap is the sum of their slacks' products.
    pub pairs: Vec<[Bound; 2]>,
    /// The leader's objective: its constant, its linear terms, and its products across the two.
    pub(crate) constant: f64,
    pub costs: [Vec<f64>; 2],
    pub products: Vec<([usize; 2], f64)>,
    /// The ρ at which the two objectives have gradients of equal size. Every ρ is a multiple of it.
    pub unit: f64,
    /// The polyhedra, not yet at feasible vertices.
    pub programs: [Simplex; 2],
}

/// Two-colours `count` variables by polyhedron, if the `edges` allow that. An edge says whether its
/// two variables lie in different ones. y is always primal, and the multipliers dual.
fn assign(
    model: &Model,
    count: usize,
    edges: impl Iterator<Item = (usize, usize, bool)>,
) -> Option<Vec<usize>> {
    let mut neighbours = vec![Vec::new(); count];
    for (a, b, apart) in edges {
        neighbours[a].push((b, apart));
        neighbours[b].push((a, apart));
    }
    let own = |k: usize| (k >= model.nx).then_some(usize::from(k >= model.nx + model.ny));
    let mut blocks: Vec<Option<usize>> = (0..count).map(own).collect();
    let (mut open, mut rest) = (Vec::from_iter(model.nx..count), 0..model.nx);
    while let Some(k) = open.pop().or_else(|| rest.next()) {
        let block = *blocks[k].get_or_insert(PRIMAL);
        for (other, apart) in std::mem::take(&mut neighbours[k]) {
            let wanted = block ^ usize::from(apart);
            match blocks[other].replace(wanted) {
                None => open.push(other),
                Some(had) if had != wanted => return None,
                Some(_) => {}
            }
        }
    }
    blocks.into_iter().collect()
}

impl Bilinear {
    /// For a follower with a quadratic objective and linear constraints, under a leader whose
    /// functions have these `degrees`, if every product spans the two polyhedra.
    pub fn of(model: &Model, degrees: &[Degree]) -> Result<Option<Self>, Error> {
        if !Degree::is_quadratic(degrees) {
            return Ok(None);
        }
        let origin = vec![0.0; model.nx + model.ny + model.lower.count()];
        let expand = |level| Expansion::of(model, level, &origin);
        let levels = expand(Level::Upper)?.zip(expand(Level::Lower)?);
        Ok(levels.and_then(|(upper, lower)| Self::new(model, &upper, &lower)))
    }

    fn new(model: &Model, upper: &Expansion, lower: &Expansion) -> Option<Self> {
        let (nx, n, m) = (model.nx, model.nx + model.ny, model.lower.count());
        // The follower ignores its terms in x alone. Variable `nx`, the first of y, is primal.
        let cross_terms = lower.products().filter(|&(_, j, _)| j >= nx);
        let in_constraints = lower.sparse.jacobian.iter().map(|e| e.1 as usize).filter(|&k| k < nx);
        let primal = in_constraints.map(|k| (k, nx, false));
        let neighbours = upper.sparse.jacobian.windows(2).filter(|e| e[0].0 == e[1].0);
        let together = neighbours.map(|e| (e[0].1 as usize, e[1].1 as usize, false));
        let apart = cross_terms.clone().chain(upper.products()).map(|(i, j, _)| (i, j, true));
        let blocks = assign(model, n + m, apart.chain(primal).chain(together))?;

        let mut bounds = [Vec::new(), Vec::new()];
        let mut add = |block: usize, limits: (f64, f64)| {
            bounds[block].push(limits);
            (block, bounds[block].len() - 1)
        };
        let places: Vec<_> =
            blocks.iter().enumerate().map(|(k, &block)| add(block, model.bounds(k))).collect();
        let side = |index, sign, limit| Bound { index, sign, limit };
        let (mut pairs, mut entries) = (Vec::new(), [Vec::<Entry>::new(), Vec::new()]);
        let mut put = |row: usize, (block, index): (usize, usize), value| {
            entries[block].push((row as u32, index as u32, value))
        };
        // A slack serves as the multiplier of one bound, so a second bound needs a variable.
        for (j, (low, high)) in (nx..n).map(|k| model.bounds(k)).enumerate() {
            if low < high && (high - low).is_finite() {
                let place = add(DUAL, (0.0, f64::INFINITY));
                put(j, place, 1.0);
                pairs.push([side(places[nx + j].1, 1.0, high), side(place.1, -1.0, 0.0)]);
            }
        }
        let slack = |inequality: bool| (0.0, if inequality { f64::INFINITY } else { 0.0 });
        let primal_slacks =
            Vec::from_iter((0..m).map(|i| add(PRIMAL, slack(i < model.lower.inequalities)).1));
        for i in 0..model.lower.inequalities {
            pairs.push([primal_slacks[i], places[n + i].1].map(|index| side(index, -1.0, 0.0)));
        }
        for (j, (low, high)) in (nx..n).map(|k| model.bounds(k)).enumerate() {
            let (limits, bound) = match (low.is_finite(), high.is_finite()) {
                _ if low == high => ((f64::NEG_INFINITY, f64::INFINITY), None),
                (true, _) => ((f64::NEG_INFINITY, 0.0), Some((-1.0, low))),
                (false, true) => ((0.0, f64::INFINITY), Some((1.0, high))),
                (false, false) => ((0.0, 0.0), None),
            };
            let index = add(DUAL, limits).1;
            pairs.extend(bound.map(|(sign, limit)| {
                [side(places[nx + j].1, sign, limit), side(index, -sign, 0.0)]
            }));
        }

        let mut right = [&lower.values[1..], &lower.gradient[nx..]]
            .map(|terms| Vec::from_iter(terms.iter().map(|v| -v)));
        for &(i, k, value) in &lower.sparse.jacobian {
            put(i as usize, places[k as usize], value);
            if let Some(j) = (k as usize).checked_sub(nx) {
                put(j, places[n + i as usize], value);
            }
        }
        cross_terms.for_each(|(i, j, value)| put(j - nx, places[i], value));
        let (mut upper_slacks, mut terms) = (Vec::new(), upper.sparse.jacobian.iter().peekable());
        for (i, value) in upper.values[1..].iter().enumerate() {
            let block =
                terms.peek().filter(|e| e.0 as usize == i).map_or(PRIMAL, |e| blocks[e.1 as usize]);
            while let Some(&(_, k, entry)) = terms.next_if(|e| e.0 as usize == i) {
                put(right[block].len(), places[k as usize], entry);
            }
            right[block].push(-value);
            upper_slacks.push(add(block, slack(i < model.upper.inequalities)));
        }

        let slacks = [PRIMAL, DUAL].map(|b| bounds[b].len() - right[b].len());
        let mut costs = bounds.each_ref().map(|bounds| vec![0.0; bounds.len()]);
        for (&g, &(block, index)) in upper.gradient.iter().zip(&places) {
            costs[block][index] = g;
        }
        let across = |(i, j, value): (usize, usize, f64)| {
            (if blocks[i] == PRIMAL { [i, j] } else { [j, i] }.map(|k| places[k].1), value)
        };
        let products = upper.products().map(across).collect();
        let matrix = |b: usize| Columns::new(right[b].len(), slacks[b], &entries[b]);
        let programs = [PRIMAL, DUAL].map(|b| Simplex::new(matrix(b), &right[b], &bounds[b]));
        let unit = |k: usize| programs[places[k].0].unit(places[k].1);
        let ratio = upper.typical_term(0, unit) / lower.typical_term(nx, unit);
        let (unit, constant) = (if ratio.is_normal() { ratio } else { 1.0 }, upper.values[0]);
        Some(Self {
            nx,
            unit,
            places,
            upper_slacks,
            slacks,
            pairs,
            constant,
            costs,
            products,
            programs,
        })
    }
}
