//! The rows and the bounds of the two polyhedra.

use super::leader::{Leader, Product};
use super::sides::Sides;
use super::{Bilinear, Coupling, DUAL, PRIMAL, Place, Polyhedron, Quadratic};
use crate::numerics::simplex::{Simplex, units};
use crate::numerics::{Bound, Columns};
use crate::problem::Expansion;
use crate::problem::kkt::FREE;
use bilevel_core::internal::{Entry, Model};

/// One polyhedron while it is written. All variables come before the first row.
#[derive(Default)]
struct Draft {
    bounds: Vec<(f64, f64)>,
    entries: Vec<Entry>,
    right: Vec<f64>,
}

impl Draft {
    fn variable(&mut self, bounds: (f64, f64)) -> usize {
        self.bounds.push(bounds);
        self.bounds.len() - 1
    }

    /// Adds `terms + constant + slack = 0`, and returns the slack.
    fn row(
        &mut self,
        terms: impl Iterator<Item = (usize, f64)>,
        constant: f64,
        slack: (f64, f64),
    ) -> usize {
        let row = self.right.len() as u32;
        self.entries.extend(terms.map(|(j, value)| (row, j as u32, value)));
        self.right.push(-constant);
        self.variable(slack)
    }

    fn first_slack(&self) -> usize {
        self.bounds.len() - self.right.len()
    }

    /// Its matrix, and its scaling.
    fn scaled(&self) -> (Columns, Vec<f64>) {
        let matrix = Columns::new(self.right.len(), self.first_slack(), &self.entries);
        let units = units(&matrix, &self.right, &self.bounds);
        (matrix, units)
    }
}

fn slack_bounds(is_inequality: bool) -> (f64, f64) {
    (0.0, if is_inequality { f64::INFINITY } else { 0.0 })
}

/// For each of the follower's constraints, with these `rows` and `constants`, the inequality that
/// bounds the same sum from the other side, as with the flow on a line. The leader must not read
/// their multipliers.
fn opposites(
    model: &Model,
    leader: &Leader,
    rows: &Columns,
    constants: &[f64],
) -> Vec<Option<usize>> {
    let (upper, mut is_read) = (&leader.expansion, vec![false; leader.variables()]);
    let products = upper.products().chain(leader.products.iter().flatten().copied());
    let in_rows = upper.sparse.jacobian.iter().chain(&upper.sparse.definitions);
    let linear = (0..upper.gradient.len()).filter(|&k| upper.gradient[k] != 0.0);
    let read = products.flat_map(|e| [e.0, e.1]).chain(in_rows.map(|e| e.1 as usize)).chain(linear);
    read.for_each(|k| is_read[k] = true);

    // Opposite rows have inner products of opposite signs with any vector.
    let mut random = fastrand::Rng::with_seed(0);
    let probe = Vec::from_iter((0..rows.height).map(|_| random.f64()));
    let unread = (0..model.lower.inequalities).filter(|i| !is_read[model.nx + model.ny + i]);
    let mut keys = Vec::from_iter(unread.map(|i| (rows.dot(i, &probe).abs().to_bits(), i)));
    keys.sort_unstable();
    let mut opposites = vec![None; constants.len()];
    for two in keys.windows(2).filter(|two| two[0].0 == two[1].0) {
        let (a, b) = (two[0].1, two[1].1);
        let is_opposite = rows.column(a).eq(rows.column(b).map(|(k, value)| (k, -value)));
        if is_opposite && opposites[a].is_none() && constants[a] + constants[b] < 0.0 {
            (opposites[a], opposites[b]) = (Some(b), Some(a));
        }
    }
    opposites
}

/// The follower's KKT conditions, with a place for every variable.
struct Conditions {
    drafts: [Draft; 2],
    places: Vec<Place>,
    /// The index in the dual polyhedron of each entry of x that has a copy there.
    copies: Vec<Option<usize>>,
    lower_slacks: Vec<Bound>,
    pairs: Vec<[Bound; 2]>,
}

impl Conditions {
    fn new(model: &Model, leader: &Leader, lower: &Expansion, sides: &Sides) -> Self {
        let (nx, n, m) = (model.nx, model.nx + model.ny, model.lower.count());
        let transposed = Vec::from_iter(lower.sparse.jacobian.iter().map(|&(i, k, v)| (k, i, v)));
        let (rows, constants) = (Columns::new(n, m, &transposed), &lower.values[1..]);
        let opposites = opposites(model, leader, &rows, constants);
        let twin = |i: usize| opposites[i].filter(|&other| other < i);

        let (mut drafts, mut places) = (<[Draft; 2]>::default(), Vec::<Place>::new());
        for (k, side) in sides.variables.iter().enumerate() {
            let (block, row) = (side.unwrap_or(PRIMAL), (n..n + m).contains(&k).then(|| k - n));
            let is_free = k >= n + m || row.is_some_and(|i| opposites[i].is_some());
            places.push(match row.and_then(twin) {
                Some(other) => places[n + other],
                None => {
                    (block, drafts[block].variable(if is_free { FREE } else { model.bounds(k) }))
                }
            });
        }
        let [primal, dual] = &mut drafts;
        let copy = |k: usize| sides.variables[k].is_none().then(|| dual.variable(model.bounds(k)));
        let copies = (0..nx).map(copy).collect();

        let side = |index, sign, limit| Bound { index, sign, limit };
        let (mut lower_slacks, mut pairs) = (Vec::<Bound>::new(), Vec::new());
        let mut stationarity = Vec::with_capacity(rows.rows.len());
        for i in 0..m {
            let is_inequality = i < model.lower.inequalities;
            let range = opposites[i].map(|other| (0.0, -constants[i] - constants[other]));
            let bounds = range.unwrap_or(slack_bounds(is_inequality));
            let slack = twin(i).map(|other| side(lower_slacks[other].index, 1.0, bounds.1));
            let slack = slack.unwrap_or_else(|| {
                let in_y = rows.column(i).filter(|e| e.0 >= nx);
                stationarity
                    .extend(in_y.map(|(k, v)| ((k - nx) as u32, places[n + i].1 as u32, v)));
                let terms = rows.column(i).map(|(k, value)| (places[k].1, value));
                side(primal.row(terms, constants[i], bounds), -1.0, 0.0)
            });
            pairs.extend(is_inequality.then(|| [slack, side(places[n + i].1, slack.sign, 0.0)]));
            lower_slacks.push(slack);
        }
        let cross_terms = lower.products().filter(|e| e.1 >= nx);
        stationarity.extend(cross_terms.map(|(i, k, v)| ((k - nx) as u32, places[i].1 as u32, v)));
        dual.entries = stationarity;
        // The slack's negative part is the multiplier of the lower bound, and its positive part that
        // of the upper bound.
        for (k, &(_, own)) in (nx..n).zip(&places[nx..]) {
            let (low, high) = model.bounds(k);
            let reach = |limit: f64| if limit.is_finite() { f64::INFINITY } else { 0.0 };
            let slack =
                dual.row(std::iter::empty(), lower.gradient[k], (0.0 - reach(low), reach(high)));
            let pair = |b: Bound| [side(own, b.sign, b.limit), side(slack, -b.sign, 0.0)];
            pairs.extend(Bound::all([(low, high)]).map(pair));
        }
        Self { drafts, places, copies, lower_slacks, pairs }
    }

    fn product(&self, (i, j, value): Product) -> ([Place; 2], f64) {
        ([self.places[i], self.places[j]], value)
    }

    /// Gives a constraint with these linear `terms` and `products` a row in each polyhedron.
    fn couple(
        &mut self,
        constant: f64,
        terms: &[Entry],
        products: &[Product],
        is_equality: bool,
    ) -> Coupling {
        let mut function = Quadratic { constant, ..Quadratic::default() };
        function.products.extend(products.iter().map(|&product| self.product(product)));
        let mut shared = Vec::new();
        for &(_, k, value) in terms {
            match self.copies.get(k as usize).copied().flatten() {
                Some(copy) => shared.push(([self.places[k as usize].1, copy], value)),
                None => function.linear.push((self.places[k as usize], value)),
            }
        }
        let slacks = [PRIMAL, DUAL].map(|block| {
            let shared = shared.iter().map(|&(indices, value)| (indices[block], value));
            self.drafts[block].row(shared, constant, slack_bounds(!is_equality))
        });
        Coupling { function, slacks, is_equality }
    }

    /// Gives the rows of the `couplings` coefficients of a typical size, for the scaling.
    fn estimate(&mut self, couplings: &[Coupling]) {
        let units = self.drafts.each_ref().map(|draft| draft.scaled().1);
        for (block, draft) in self.drafts.iter_mut().enumerate() {
            for coupling in couplings {
                let row = (coupling.slacks[block] - draft.first_slack()) as u32;
                let terms = coupling.function.terms_in(block, |(other, j)| units[other][j]);
                draft.entries.extend(terms.into_iter().map(|(j, c)| (row, j as u32, c.abs())));
            }
        }
    }
}

pub(super) fn build(model: &Model, leader: &Leader, lower: &Expansion, sides: &Sides) -> Bilinear {
    let (mut this, upper) = (Conditions::new(model, leader, lower, sides), &leader.expansion);
    for terms in upper.sparse.definitions.chunk_by(|a, b| a.0 == b.0) {
        let (block, own) = this.places[leader.inputs + terms[0].0 as usize];
        let terms = terms.iter().map(|&(_, k, value)| (this.places[k as usize].1, value));
        this.drafts[block].row(terms.chain([(own, -1.0)]), 0.0, slack_bounds(false));
    }
    // One without a linear part is zero.
    let mut is_defined = vec![false; upper.sparse.auxiliaries];
    upper.sparse.definitions.iter().for_each(|entry| is_defined[entry.0 as usize] = true);
    for (&(block, j), _) in this.places[leader.inputs..].iter().zip(is_defined).filter(|e| !e.1) {
        this.drafts[block].bounds[j] = (0.0, 0.0);
    }
    let (mut upper_slacks, mut couplings) = (Vec::new(), Vec::new());
    for (i, terms) in leader.rows().into_iter().enumerate() {
        let (constant, is_inequality) = (upper.values[i + 1], i < model.upper.inequalities);
        upper_slacks.push(if let Some(block) = sides.rows[i] {
            let terms = terms.iter().map(|&(_, k, value)| (this.places[k as usize].1, value));
            (block, this.drafts[block].row(terms, constant, slack_bounds(is_inequality)))
        } else {
            couplings.push(this.couple(constant, terms, &leader.products[i], !is_inequality));
            (PRIMAL, couplings[couplings.len() - 1].slacks[PRIMAL])
        });
    }
    if !couplings.is_empty() {
        this.estimate(&couplings);
    }

    let linear = this.places.iter().copied().zip(upper.gradient.iter().copied());
    let objective = Quadratic {
        constant: upper.values[0],
        linear: linear.filter(|term| term.1 != 0.0).collect(),
        products: upper.products().map(|product| this.product(product)).collect(),
    };
    let Conditions { drafts, places, copies, lower_slacks, pairs } = this;
    let copied = copies.iter().zip(&places).filter_map(|(copy, place)| Some([place.1, (*copy)?]));
    let shared = Vec::from_iter(copied.chain(couplings.iter().map(|coupling| coupling.slacks)));
    let polyhedra = [PRIMAL, DUAL].map(|b| polyhedron(b, &drafts, &objective, &pairs, &shared));

    let unit = |k: usize| polyhedra[places[k].0].simplex.unit(places[k].1);
    let or_one = |size: f64| if size.is_normal() { size } else { 1.0 };
    let typical = upper.typical_term(0, unit);
    let unit = or_one(typical / lower.typical_term(model.nx, unit));
    let mut lower_costs = lower.gradient[model.nx..].to_vec();
    for (i, k, value) in lower.products().filter(|e| e.1 >= model.nx) {
        lower_costs[k - model.nx] += value * model.start[i];
    }
    Bilinear {
        nx: model.nx,
        places,
        definitions: upper.sparse.definitions.clone(),
        lower_slacks,
        upper_slacks,
        pairs,
        objective,
        couplings,
        shared,
        lower_costs,
        typical: or_one(typical),
        unit,
        polyhedra,
    }
}

fn polyhedron(
    block: usize,
    drafts: &[Draft; 2],
    objective: &Quadratic,
    all_pairs: &[[Bound; 2]],
    shared: &[[usize; 2]],
) -> Polyhedron {
    let (draft, len) = (&drafts[block], drafts[block].bounds.len());
    let mut costs = drafts.each_ref().map(|draft| vec![0.0; draft.bounds.len()]);
    objective.linear.iter().for_each(|&((block, j), c)| costs[block][j] = c);
    shared.iter().for_each(|&[own, copy]| costs[DUAL][copy] = costs[PRIMAL][own]);
    let (mut across, mut within) = (Vec::new(), Vec::new());
    for &([a, b], c) in &objective.products {
        for (own, other) in [(a, b), (b, a)].into_iter().filter(|e| e.0.0 == block) {
            let entries = if other.0 == block { &mut within } else { &mut across };
            entries.push((other.1 as u32, own.1 as u32, c));
        }
    }
    let products = Columns::new(drafts[1 - block].bounds.len(), len, &across);
    let costs = std::mem::take(&mut costs[block]);
    let support = (0..len).filter(|&j| costs[j] != 0.0 || !products.span(j).is_empty()).collect();
    let mut pairs = vec![[None; 2]; len];
    for (pair, k) in all_pairs.iter().zip(0..) {
        pairs[pair[block].index][usize::from(pair[block].sign > 0.0)] = Some(k);
    }

    let (matrix, units) = draft.scaled();
    let mut simplex = Simplex::new(matrix, &draft.right, &draft.bounds, &units);
    if !within.is_empty() {
        simplex = simplex.with_hessian(Columns::new(len, len, &within));
    }
    let (bounds, first_slack) = (draft.bounds.clone(), draft.first_slack());
    Polyhedron { simplex, bounds, first_slack, pairs, costs, products, support }
}
