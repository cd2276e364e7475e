//! The sizes of the objectives and constraints around a point.
//!
//! They come from differences over a finite distance. Derivatives alone would vanish at a flat
//! minimum such as that of `y⁴`, and values would count an added constant.

use super::{PROBES, Scale, probe};
use crate::numerics::budget::Outcome;
use crate::scaled::oracle::Oracle;
use bilevel_core::internal::Wrt;

/// The distances tried, in scaled units: the later ones only while some function seems constant.
const REACH: [f64; 2] = [0.25, 2.0];

/// The factors that give each constraint a gradient of norm 1, and each objective a gradient whose
/// entries, with their change over a unit distance, have a mean square of 1.
pub(super) fn measure(oracle: &mut Oracle, point: &[f64]) -> Outcome<[Vec<f64>; 2]> {
    let (nx, domain) = (oracle.model.nx, oracle.x.clone().join(&oracle.y));
    let (mut factors, mut prices) = ([Vec::new(), Vec::new()], Vec::new());
    // The follower only cares about its gradient in y. It comes first, since its factors give the
    // size of the multipliers that a leader may take.
    for ((function, skip), factors) in
        [(&mut oracle.upper, 0), (&mut oracle.lower, nx)].into_iter().zip(&mut factors).rev()
    {
        let mut random = fastrand::Rng::with_seed(1);
        let mut sample = |v: &[f64]| -> Outcome<[Vec<f64>; 2]> {
            let rows =
                function.record(&v[..nx], &[&v[nx..], &prices].concat(), Wrt::Both)?[1..].to_vec();
            let mut gradient = function.differentiate(1.0, &[])[skip..].to_vec();
            gradient[v.len() - skip..].iter_mut().zip(&prices).for_each(|(g, price)| *g *= price);
            Ok([gradient, rows])
        };
        let mut centre = point.to_vec();
        let mut here = sample(&centre)?;
        let square = |v: f64| if v.is_finite() { v * v } else { 0.0 };
        // A slope on a singular bound says nothing about the function's size.
        let trusted = if oracle.scale.margin > 0.0 { 0.0 } else { 1.0 };
        let mut squares =
            [here[0].iter().map(|&g| trusted * square(g)).collect(), vec![0.0; here[1].len()]];
        for (pass, reach) in REACH.into_iter().enumerate() {
            let step = |i: usize, v: f64, by: f64| {
                let (low, high) = (domain.low[i], domain.high[i]);
                let by = by * reach.min(0.5 * (high - low));
                (if (low..=high).contains(&(v + by)) { v + by } else { v - by }).clamp(low, high)
            };
            if pass > 0 || oracle.scale.margin > 0.0 {
                centre = centre
                    .iter()
                    .enumerate()
                    .map(|(i, &v)| step(i, v, 0.5 * super::jitter(&mut random)))
                    .collect();
                here = sample(&centre)?;
                squares[0].iter_mut().zip(&here[0]).for_each(|(total, &g)| *total += square(g));
            }
            for k in 0..PROBES.min(point.len()) {
                let direction = probe(k, point.len(), &mut random);
                let moved: Vec<f64> = centre
                    .iter()
                    .zip(direction)
                    .enumerate()
                    .map(|(i, (&v, by))| step(i, v, by))
                    .collect();
                for (squares, (there, here)) in
                    squares.iter_mut().zip(sample(&moved)?.iter().zip(&here))
                {
                    for (total, (there, here)) in squares.iter_mut().zip(there.iter().zip(here)) {
                        *total += square((there - here) / reach);
                    }
                }
            }
            let felt = squares[0].iter().filter(|&&s| s > 0.0).count().max(1);
            let objective = squares[0].iter().sum::<f64>() / felt as f64;
            let found =
                [objective].into_iter().chain(squares[1].iter().copied()).map(|s| s.sqrt().recip());
            factors.resize(1 + squares[1].len(), f64::INFINITY);
            factors
                .iter_mut()
                .zip(found)
                .filter(|(old, _)| !old.is_normal())
                .for_each(|(old, new)| *old = new);
            if factors.iter().all(|factor| factor.is_normal()) {
                break;
            }
        }
        if factors.iter().any(|factor| !factor.is_normal()) {
            // What no free variable moves is as large as its value, or as its terms in fixed ones.
            function.record(&point[..nx], &point[nx..], Wrt::Both)?;
            function.differentiate(1.0, &[]);
            function.curvature(
                &point.iter().map(|v| v * super::jitter(&mut random)).collect::<Vec<_>>(),
                &[],
            )?;
            for (i, factor) in
                factors.iter_mut().enumerate().filter(|(_, factor)| !factor.is_normal())
            {
                let size = function.values[i].abs().max(function.slopes[i].abs());
                *factor = if i > 0 && size.is_normal() { size.recip() } else { 1.0 };
            }
        }
        if oracle.model.is_priced() {
            prices = Scale::price_units(factors).collect();
        }
    }
    Ok(factors)
}
