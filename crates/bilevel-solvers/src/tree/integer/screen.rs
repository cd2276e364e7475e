//! The follower's solution at one fixed x after another, by the solver that has proved faster.

use crate::lower::{Guess, Lower, LowerStatus};
use crate::numerics::{Meter, Outcome};
use crate::problem::{Candidate, Context, Iterate, Oracle};

/// The solver for sweeps may take the work of this many ordinary solves for its first basis.
const CREDIT: u64 = 20;

pub(super) struct Screen<'a> {
    tolerance: f64,
    oracle: Oracle<'a>,
    ordinary: Lower<'a>,
    /// Unless it is the same solver, or has used up its credit.
    sweeping: Option<Lower<'a>>,
    /// The work of an ordinary solve, and what the other solver may still take beyond that.
    costs: Option<(u64, u64)>,
}

impl<'a> Screen<'a> {
    pub fn new(context: Context<'a>, meter: &'a Meter) -> Self {
        let oracle = context.oracle(context.scale, meter);
        let [ordinary, sweeping] =
            [Guess::Near, Guess::Sweep].map(|guess| Lower::for_guess(context, &oracle, guess));
        let sweeping = (sweeping.name != ordinary.name).then_some(sweeping);
        Self { tolerance: context.tolerance, oracle, ordinary, sweeping, costs: None }
    }

    /// The solution at `x`, `from` one nearby, unless none is found.
    pub fn respond(&mut self, x: &[f64], from: &Iterate) -> Outcome<Option<Candidate>> {
        let (meter, mut start) = (self.oracle.meter, from.clone());
        start.v[..x.len()].copy_from_slice(x);
        let before = meter.work();
        if let (Some(sweeping), Some((cost, credit))) = (&mut self.sweeping, &mut self.costs) {
            let found = sweeping.respond(&mut self.oracle, &start, self.tolerance)?;
            let has_failed = matches!(found, Err(LowerStatus::Stalled));
            let saved = if has_failed { 0 } else { *cost };
            *credit = (*credit + saved).saturating_sub(meter.work() - before);
            self.sweeping.take_if(|_| *credit == 0);
            if !has_failed {
                return Ok(found.ok());
            }
        }
        let found = self.ordinary.respond(&mut self.oracle, &start, self.tolerance)?;
        self.costs.get_or_insert((meter.work() - before, CREDIT * (meter.work() - before)));
        Ok(found.ok())
    }
}
