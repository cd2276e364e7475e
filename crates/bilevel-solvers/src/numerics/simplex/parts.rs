//! The first basis, found for each independent part of the polyhedron on its own.
//!
//! Hours, scenarios and customers mostly differ in their data alone. So each part starts from the
//! optimal basis of the one before it, if both have the same pattern.

use super::{NONBASIC, Outdated, Simplex};
use crate::numerics::{Columns, Forest, Meter, Outcome};
use bilevel_core::internal::threads;

/// The variables in a run of parts that one thread solves in turn: a few milliseconds' worth.
const RUN: usize = 8192;
/// The work of solving for one variable, roughly.
const VARIABLE_WORK: usize = 1000;

impl Simplex {
    /// The variables of each connected part in ascending order, without the fixed ones but for slacks.
    fn parts(&self) -> Vec<Vec<u32>> {
        let first_slack = self.first_slack();
        let is_linked = |&j: &usize| j >= first_slack || self.bounds[j][0] < self.bounds[j][1];
        let mut forest = Forest::new(self.right.len());
        for j in (0..first_slack).filter(is_linked) {
            for two in self.columns.rows[self.columns.span(j)].windows(2) {
                forest.join(two[1] as usize, two[0] as usize, false);
            }
        }
        let (mut numbers, mut parts) = (vec![None; self.right.len()], Vec::<Vec<u32>>::new());
        for j in (0..self.len()).filter(is_linked) {
            let Some((row, _)) = self.columns.column(j).next() else { continue };
            let number = &mut numbers[forest.find(row).0];
            // A slack alone needs no solve.
            if j < first_slack && number.is_none() {
                *number = Some(parts.len());
                parts.push(Vec::new());
            }
            number.iter().for_each(|&number| parts[number].push(j as u32));
        }
        parts
    }

    /// Solves the part with these `members`, from the basis of the `last` one if that fits.
    /// `residual` is that of the rows, and `rows` gives the number of each within its part.
    fn solve_part(
        &self,
        members: &[u32],
        (residual, rows): (&[f64], &[u32]),
        last: Option<Self>,
        meter: &Meter,
    ) -> Outcome<Self> {
        let slacks = &members[members.partition_point(|&j| (j as usize) < self.first_slack())..];
        let mut columns = Columns { height: slacks.len(), starts: vec![0], ..Columns::default() };
        let mut right =
            Vec::from_iter(slacks.iter().map(|&j| residual[j as usize - self.first_slack()]));
        for &j in members {
            for (i, entry) in self.columns.column(j as usize) {
                columns.rows.push(rows[i]);
                columns.values.push(entry);
                right[rows[i] as usize] += entry * self.variables[j as usize].value;
            }
            columns.starts.push(columns.rows.len() as u32);
        }
        let bounds = Vec::from_iter(members.iter().map(|&j| self.bounds[j as usize]));
        let fits = |last: &Self| {
            last.columns.starts == columns.starts && last.columns.rows == columns.rows
        };
        let last = last.filter(fits);
        let is_cold = last.is_none();
        let mut part = match last {
            None => Self::scaled(columns, right, bounds, &vec![1.0; members.len()]),
            Some(mut part) => {
                // Nonbasic variables keep to their sides.
                for (j, new) in bounds.iter().enumerate() {
                    let side =
                        part.bounds[j].iter().position(|&old| old == part.variables[j].value);
                    let limit = side.map(|side| new[side]).filter(|limit| limit.is_finite());
                    part.variables[j].value = limit.unwrap_or(part.variables[j].value);
                }
                if part.columns.values != columns.values {
                    (part.columns, part.outdated) = (columns.into(), Outdated::Factors);
                }
                (part.right, part.bounds) = (right, bounds);
                part.forget_rounding();
                part
            }
        };
        members.iter().enumerate().for_each(|(k, &j)| part.set_cost(k, self.costs[j as usize]));
        if is_cold {
            part.minimise_relaxed(meter)?;
        }
        part.minimise(meter).map(|_| part)
    }

    /// Minimises the costs without the inequality rows. Few of those hold with equality in the end,
    /// but many would block the way there.
    fn minimise_relaxed(&mut self, meter: &Meter) -> Outcome<()> {
        let slacks = (self.first_slack()..self.len()).map(|j| (j, self.bounds[j]));
        let inequalities = Vec::from_iter(slacks.filter(|(_, [low, high])| low < high));
        inequalities.iter().for_each(|&(j, _)| self.bounds[j] = [f64::NEG_INFINITY, f64::INFINITY]);
        self.forget_rounding();
        let ending = self.minimise(meter);
        inequalities.into_iter().for_each(|(j, bounds)| self.bounds[j] = bounds);
        self.forget_rounding();
        ending.map(drop)
    }

    /// Finds a first basis for [`Self::minimise`], to which it leaves any ending but an optimum.
    pub fn start(&mut self, meter: &Meter) -> Outcome<()> {
        let parts = self.parts();
        if parts.len() < 2 {
            return self.minimise_relaxed(meter);
        }
        for j in 0..self.len() {
            self.move_to(j, self.variables[j].value.clamp(self.bounds[j][0], self.bounds[j][1]));
        }
        let (residual, mut rows) = (self.residual(), vec![0; self.right.len()]);
        for members in &parts {
            let slacks =
                members.iter().filter_map(|&j| (j as usize).checked_sub(self.first_slack()));
            slacks.zip(0..).for_each(|(i, number)| rows[i] = number);
        }
        let first = self.solve_part(&parts[0], (&residual, &rows), None, meter)?;
        let runs = parts.chunks((RUN * parts.len()).div_ceil(self.len()));
        let mut jobs = Vec::from_iter(runs.map(|run| (run, meter.share(1), Ok(Vec::new()))));
        threads::for_each(VARIABLE_WORK * self.len(), jobs.iter_mut(), |(run, meter, vertices)| {
            let mut last = Some(first.clone());
            let solve = |members: &Vec<u32>| {
                let part = self.solve_part(members, (&residual, &rows), last.take(), meter)?;
                Ok(last.insert(part).save())
            };
            *vertices = run.iter().map(solve).collect::<Outcome<Vec<_>>>();
        });
        self.outdated = Outdated::Factors;
        for (run, share, vertices) in jobs {
            meter.absorb(share.evaluations(), share.work());
            for (members, vertex) in run.iter().zip(vertices?) {
                for (&j, (value, basic)) in members.iter().zip(vertex.0) {
                    self.move_to(j as usize, value);
                    self.variables[j as usize].place = if basic { 0 } else { NONBASIC };
                }
            }
        }
        Ok(())
    }
}
