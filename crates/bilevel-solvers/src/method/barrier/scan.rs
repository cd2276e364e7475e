//! The first point of a leader with private entries.
//!
//! Its rows make its objective piecewise linear in the others, as a validation hinge loss is, with
//! shallow minima on every flat stretch. So a few of those others are scanned first.

use super::KINK;
use super::smooth::Smooth;
use crate::numerics::budget::Outcome;
use crate::numerics::domain::Domain;
use crate::numerics::vector::refill;
use crate::scaled::measure::WIDE;

/// The most entries whose diagonal says much about their box.
pub(super) const MAX_VARIABLES: usize = 3;
/// The share of μ at which values are near enough to be ranked.
pub(super) const SHARE: f64 = 1e-4;
const SAMPLES: usize = 7;
/// How far the scan goes, in units, where no box says so.
const REACH: f64 = 3.0;
/// The updates of the multipliers at each point. One finds those of rows that are far from tight.
const UPDATES: usize = 2;

/// Moves `x` and `smooth` to the best of `x` and of samples on the diagonal of these `entries`, with
/// μ at this `share`. Says whether the follower can answer there.
pub(super) fn begin(
    smooth: &mut Smooth,
    domain: &Domain,
    x: &mut Vec<f64>,
    share: f64,
    entries: &[usize],
) -> Outcome<bool> {
    let (given, mut lowest) = (x.clone(), f64::INFINITY);
    smooth.leader.beta = KINK / share.sqrt();
    for sample in (0..=SAMPLES).filter(|_| !entries.is_empty()) {
        let mut point = given.clone();
        for &i in entries.iter().filter(|_| sample > 0) {
            let reach = if domain.high[i] - domain.low[i] <= WIDE { WIDE } else { REACH };
            let (low, high) =
                (domain.low[i].max(given[i] - reach), domain.high[i].min(given[i] + reach));
            point[i] = low + (high - low) * sample as f64 / (SAMPLES + 1) as f64;
        }
        if restart(smooth, &point, share)? && smooth.value < lowest {
            (*x, lowest) = (point, smooth.value);
        }
    }
    restart(smooth, x, share)
}

fn restart(smooth: &mut Smooth, x: &[f64], share: f64) -> Outcome<bool> {
    refill(&mut smooth.x, x.iter().zip(&smooth.leader.scale.units).map(|(x, unit)| x * unit));
    let guess = smooth.interior.state.w[..smooth.leader.model.ny].to_vec();
    let Some(mu) = smooth.interior.begin(&smooth.x, &guess, share)? else { return Ok(false) };
    smooth.mu = mu;
    for _ in 0..UPDATES {
        smooth.differentiate()?;
        smooth.leader.constraints.accept();
    }
    smooth.differentiate()
}
