//! The independent parts of a problem, and the share that each has in the leader's objective.
//!
//! Two variables belong to one part if a constraint of either level, or a product in either
//! objective, holds both. One solve then evaluates a move in every part at once.

use super::rows::Rows;
use crate::numerics::{Forest, Meter, Outcome};
use crate::problem::{Candidate, Context};
use bilevel_core::internal::{Degree, Entry, Evaluator, Level, Model, Sparse, Wrt};

#[derive(Default)]
pub(super) struct Part {
    /// Its entries among x, y and the follower's multipliers, and its places among the integers.
    pub entries: Vec<usize>,
    pub integers: Vec<usize>,
    pub rows: Rows,
}

pub(super) struct Parts<'a> {
    /// Those that have integer variables.
    pub list: Vec<Part>,
    model: &'a Model<'a>,
    upper: Evaluator<'a>,
    /// The point from which shares are measured, and the gradient there if the objective is quadratic.
    origin: Candidate,
    gradient: Option<Vec<f64>>,
}

impl<'a> Parts<'a> {
    /// Around a feasible `origin`. The problem stays whole if the tapes do not show its pattern.
    pub fn new(context: Context<'a>, origin: Candidate, meter: &Meter) -> Outcome<Self> {
        let (model, v) = (context.model, &origin.iterate.v);
        let [mut upper, mut lower] =
            [Level::Upper, Level::Lower].map(|level| Evaluator::new(model, level));
        record(model, &mut upper, (v, Wrt::Both), meter)?;
        meter.charge(|counts| &mut counts.lower)?;
        lower.record(&v[..model.nx], &origin.iterate.point(model)[model.nx..], Wrt::Both)?;
        let gradient =
            (upper.degrees()[0] <= Degree::Quadratic).then(|| upper.gradient(&[1.0]).to_vec());
        let labels = labels(model, [&mut upper, &mut lower]).unwrap_or_else(|| vec![0; v.len()]);

        let (mut list, mut numbers) = (Vec::<Part>::new(), vec![None; v.len()]);
        // The part of each integer entry of x, and its place there.
        let mut places = vec![None; v.len()];
        for (k, &i) in model.integers.iter().enumerate() {
            let number = *numbers[labels[i] as usize].get_or_insert(list.len());
            list.resize_with(list.len().max(number + 1), Part::default);
            places[i] = Some((number, list[number].integers.len()));
            list[number].integers.push(k);
            list[number].rows.columns.push(Vec::new());
        }
        for (i, &label) in labels[..v.len()].iter().enumerate() {
            numbers[label as usize].iter().for_each(|&number| list[number].entries.push(i));
        }
        let (degrees, jacobian) = (upper.degrees(), upper.jacobian().unwrap_or_default());
        for terms in jacobian.chunk_by(|a, b| a.0 == b.0) {
            let own: Option<Vec<_>> = terms.iter().map(|term| places[term.1 as usize]).collect();
            let output = 1 + terms[0].0 as usize;
            let Some(own) = own.filter(|_| degrees[output] == Degree::Linear) else { continue };
            let (rows, term) = (&mut list[own[0].0].rows, |&(_, j, c): &Entry| c * v[j as usize]);
            let right = terms.iter().map(term).sum::<f64>() - upper.values()[output];
            let slack = context.tolerance / context.scale.upper[output];
            let low = if output <= model.upper.inequalities { f64::NEG_INFINITY } else { right };
            own.iter()
                .zip(terms)
                .for_each(|(&(_, k), term)| rows.columns[k].push((rows.limits.len(), term.2)));
            rows.limits.push((low - slack, right + slack));
        }
        Ok(Self { list, model, upper, origin, gradient })
    }

    /// For each of these `parts`, how much higher its share is at `point` than at the origin.
    pub fn shares(
        &mut self,
        point: &Candidate,
        parts: &[usize],
        meter: &Meter,
    ) -> Outcome<Vec<f64>> {
        let (from, to) = (&self.origin.iterate.v, &point.iterate.v);
        if self.list.len() == 1 {
            return Ok(vec![point.objective - self.origin.objective]);
        } else if let Some(first) = &self.gradient {
            // The trapezoidal rule is exact.
            record(self.model, &mut self.upper, (to, Wrt::Both), meter)?;
            let last = self.upper.gradient(&[1.0]);
            let term = |&i: &usize| {
                last.get(i).map_or(0.0, |last| last.midpoint(first[i]) * (to[i] - from[i]))
            };
            return Ok(parts
                .iter()
                .map(|&k| self.list[k].entries.iter().map(term).sum())
                .collect());
        }
        let mut mixed = from.clone();
        let share = |&k: &usize| {
            self.list[k].entries.iter().for_each(|&i| mixed[i] = to[i]);
            let value = record(self.model, &mut self.upper, (&mixed, Wrt::Neither), meter)?;
            self.list[k].entries.iter().for_each(|&i| mixed[i] = from[i]);
            Ok(value - self.origin.objective)
        };
        parts.iter().map(share).collect()
    }
}

/// The leader's objective at `v`, without its prox term.
fn record(
    model: &Model,
    upper: &mut Evaluator,
    (v, wrt): (&[f64], Wrt),
    meter: &Meter,
) -> Outcome<f64> {
    meter.charge(|counts| &mut counts.upper)?;
    let (x, w) = v[..model.nx + model.ny + model.multiplier_count(Level::Upper)].split_at(model.nx);
    let value = upper.record(x, w, wrt)?[0];
    meter.add_work(upper.work() + v.len());
    Ok(value)
}

/// The number of the part of each entry of x, y and the multipliers, if both levels show them.
fn labels(model: &Model, [upper, lower]: [&mut Evaluator; 2]) -> Option<Vec<u32>> {
    if upper.may_branch() || lower.may_branch() || model.x.groups().len() > 0 || model.is_weighted()
    {
        return None;
    }
    let [upper, lower] = [upper, lower].map(|evaluator| {
        let mut sparse = Sparse::default();
        evaluator.gradient(&[1.0]);
        evaluator.sparse(&mut sparse).map(|()| sparse)
    });
    let (upper, lower, primal) = (upper?, lower?, model.nx + model.ny);
    // A constraint of the follower stands for its multiplier. The leader's come next, and then the
    // auxiliary variables of both levels.
    let constraints = primal + model.lower.count();
    let auxiliaries = constraints + model.upper.count();
    let mut forest = Forest::new(auxiliaries + upper.auxiliaries + lower.auxiliaries);
    let levels = [
        (&upper, primal + model.multiplier_count(Level::Upper), constraints, auxiliaries),
        (&lower, primal, primal, auxiliaries + upper.auxiliaries),
    ];
    for (sparse, inputs, constraints, auxiliaries) in levels {
        let node =
            |j: u32| (j as usize).checked_sub(inputs).map_or(j as usize, |k| auxiliaries + k);
        let products = sparse.half.iter().map(|&(i, j, _)| (node(i), j));
        let terms = sparse.jacobian.iter().map(|&(i, j, _)| (constraints + i as usize, j));
        let definitions = sparse.definitions.iter().map(|&(i, j, _)| (auxiliaries + i as usize, j));
        products
            .chain(terms)
            .chain(definitions)
            .for_each(|(a, j)| _ = forest.join(node(j), a, false));
    }
    for pair in model.y.joint_groups().flat_map(|group| group.windows(2)) {
        forest.join(model.nx + pair[1], model.nx + pair[0], false);
    }
    Some(forest.labels())
}
