//! Which polyhedron each variable, and each of the leader's constraints, belongs to.

use super::leader::Leader;
use super::{DUAL, PRIMAL};
use crate::numerics::Forest;
use crate::problem::Expansion;
use bilevel_core::internal::Model;

/// `None` stands for both polyhedra.
pub(super) struct Sides {
    pub variables: Vec<Option<usize>>,
    pub rows: Vec<Option<usize>>,
}

impl Sides {
    /// Unless the follower's conditions do not split, or some product is neither between the two
    /// polyhedra nor part of an objective that is convex on each.
    pub fn of(model: &Model, leader: &Leader, lower: &Expansion) -> Option<Self> {
        let (nx, count, sparse) = (model.nx, leader.variables(), &leader.expansion.sparse);
        // Variable `nx`, the first of y, is primal.
        let mut forest = Forest::new(count);
        (nx + 1..leader.inputs).for_each(|k| _ = forest.join(k, nx, k >= nx + model.ny));
        let in_constraints = lower.sparse.jacobian.iter().map(|e| e.1 as usize).filter(|&k| k < nx);
        let defined =
            sparse.definitions.iter().map(|e| (leader.inputs + e.0 as usize, e.1 as usize));
        let together = in_constraints.map(|k| (k, nx)).chain(defined);
        // The follower ignores its terms in x alone. A product of two variables with squares may
        // belong to a convex term.
        let squares = leader.squares();
        let (convex, bilinear): (Vec<_>, Vec<_>) =
            leader.expansion.products().partition(|e| squares[e.0] > 0.0 && squares[e.1] > 0.0);
        let cross_terms = lower.products().filter(|e| e.1 >= nx);
        let apart = cross_terms.chain(bilinear).chain(leader.products.iter().flatten().copied());
        let edges = together.map(|(a, b)| (a, b, false)).chain(apart.map(|(a, b, _)| (a, b, true)));
        let mut upper_only = Vec::from_iter((0..count).map(|k| k < nx && squares[k] == 0.0));
        for (a, b, apart) in edges {
            (upper_only[a], upper_only[b]) = (false, false);
            forest.join(a, b, apart).then_some(())?;
        }
        convex.iter().for_each(|&(a, b, _)| _ = forest.join(a, b, false));

        // Constraints that share a variable of the upper level only go to one side together, or else
        // to both, with a copy of that variable in each.
        let rows = leader.rows();
        let (mut groups, mut owners) = (Forest::new(rows.len()), vec![None; nx]);
        for &(i, k, _) in sparse.jacobian.iter().filter(|e| upper_only[e.1 as usize]) {
            groups.join(i as usize, *owners[k as usize].get_or_insert(i as usize), false);
        }
        let group = Vec::from_iter((0..rows.len()).map(|i| groups.find(i).0));
        let (mut members, mut coupled) = (vec![Vec::new(); rows.len()], vec![false; rows.len()]);
        for (i, terms) in rows.iter().enumerate() {
            members[group[i]].extend(terms.iter().map(|e| e.1 as usize));
            coupled[group[i]] |= !leader.products[i].is_empty();
        }
        (0..rows.len()).for_each(|i| coupled[i] = coupled[i] || !forest.unite(&members[i]));

        let primal = forest.find(nx);
        let variables = Vec::from_iter((0..count).map(|k| {
            let (root, apart) = forest.find(k);
            let is_shared = k < nx && owners[k].is_some_and(|i| coupled[group[i]]);
            let is_dual = apart ^ (root == primal.0 && primal.1);
            (!is_shared).then_some(if is_dual { DUAL } else { PRIMAL })
        }));
        let side = |i: usize| rows[i].first().map_or(Some(PRIMAL), |e| variables[e.1 as usize]);
        let rows = (0..rows.len()).map(|i| side(i).filter(|_| !coupled[group[i]])).collect();
        let within = convex.into_iter().filter(|e| variables[e.0] == variables[e.1]);
        leader.is_convex(within).then_some(Self { variables, rows })
    }
}
