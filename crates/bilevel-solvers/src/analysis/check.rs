//! A check of a model by sampling: are its gradients right, and is its follower convex?

use crate::numerics::budget::{Halt, Meter};
use crate::scaled::scale::Scale;
use crate::search::start::sample_point;
use crate::{Fault, Finding};
use bilevel_core::internal::{Evaluator, Level, Model, Threads, Wrt};
use bilevel_core::{Error, Part};

/// The segments that are sampled.
const SAMPLES: usize = 24;
/// The steps of the differences along a segment. A gradient is blamed only if both agree.
const STEPS: [f64; 2] = [1e-4, 1e-5];
/// The relative disagreement that rounding and truncation cannot explain.
const MISMATCH: f64 = 1e-4;

/// Every wrong gradient, and every output that is not convex in y, among these `levels`.
pub(crate) fn sample(
    model: &Model,
    meter: &Meter,
    threads: &Threads,
    levels: &[Level],
) -> Result<Vec<Finding>, Error> {
    meter.lift();
    let [_, scale] = Scale::of(model, meter, threads).map_err(Halt::into_error)?;
    let mut findings: Vec<Finding> = Vec::new();
    for &level in levels {
        let (mut evaluator, mut reported) =
            (Evaluator::new(model, level, threads.clone()), std::collections::HashSet::new());
        for index in 1..=SAMPLES {
            let [from, mut to] = [index, index + SAMPLES].map(|index| {
                let (mut point, mut random) =
                    (sample_point(model, &scale, index), fastrand::Rng::with_seed(!index as u64));
                let prices = Scale::price_units(&scale.lower).take(model.prices(level));
                point.extend(prices.map(|unit| unit * (0.5 + random.f64())));
                point
            });
            let mut faults = wrong_slopes(&mut evaluator, model, &from, &to)?;
            to[..model.nx].copy_from_slice(&from[..model.nx]);
            // Short segments see local bumps that long ones average out.
            let to = between(&from, &to, if index % 2 == 0 { 1.0 } else { 0.1 });
            let wrong = faults.clone();
            faults.extend(
                concavities(&mut evaluator, model, level, &from, &to)?
                    .into_iter()
                    .filter(|bent| wrong.iter().all(|w| w.0 != bent.0)),
            );
            for (output, fault) in
                faults.into_iter().filter(|&(output, fault)| reported.insert((output, fault as u8)))
            {
                let ((part, index), (x, y)) =
                    (model.locate(level, output), from[..model.nx + model.ny].split_at(model.nx));
                findings.push(Finding { fault, part, index, x: x.to_vec(), y: y.to_vec() });
            }
        }
    }
    Ok(findings)
}

fn between(from: &[f64], to: &[f64], share: f64) -> Vec<f64> {
    from.iter().zip(to).map(|(from, to)| from + share * (to - from)).collect()
}

/// Each output's value and its slope along the segment, at this `share` of the way.
fn measure(
    evaluator: &mut Evaluator,
    model: &Model,
    [from, to]: [&[f64]; 2],
    share: f64,
) -> Result<Vec<(f64, f64)>, Error> {
    let point = between(from, to, share);
    let mut slopes = evaluator.record(&point[..model.nx], &point[model.nx..], Wrt::Both)?.to_vec();
    let direction: Vec<f64> = to.iter().zip(from).map(|(to, from)| to - from).collect();
    evaluator.slopes(&direction, &mut slopes);
    Ok(evaluator.values().iter().copied().zip(slopes).collect())
}

fn wrong_slopes(
    evaluator: &mut Evaluator,
    model: &Model,
    from: &[f64],
    to: &[f64],
) -> Result<Vec<(usize, Fault)>, Error> {
    let mut at = |share| measure(evaluator, model, [from, to], STEPS[0] + share);
    let (here, ends) =
        (at(0.0)?, [[at(STEPS[0])?, at(-STEPS[0])?], [at(STEPS[1])?, at(-STEPS[1])?]]);
    let is_wrong = |i: usize| {
        let (value, slope) = here[i];
        let [coarse, fine] = [0, 1].map(|k| (ends[k][0][i].0 - ends[k][1][i].0) / (2.0 * STEPS[k]));
        let noise = 10.0 * (coarse - fine).abs() + 100.0 * f64::EPSILON * value.abs() / STEPS[1];
        (slope - fine).abs() > MISMATCH * slope.abs().max(fine.abs()) + noise
    };
    Ok((0..here.len()).filter(|&i| is_wrong(i)).map(|i| (i, Fault::WrongGradient)).collect())
}

fn concavities(
    evaluator: &mut Evaluator,
    model: &Model,
    level: Level,
    from: &[f64],
    to: &[f64],
) -> Result<Vec<(usize, Fault)>, Error> {
    let (start, end) =
        (measure(evaluator, model, [from, to], 0.0)?, measure(evaluator, model, [from, to], 1.0)?);
    let is_bent = |i: usize| {
        let (fall, noise) = (start[i].1 - end[i].1, 1e-9 * (start[i].1.abs() + end[i].1.abs()));
        fall > noise || (model.locate(level, i).0 == Part::LowerEqualities && -fall > noise)
    };
    Ok((0..start.len()).filter(|&i| is_bent(i)).map(|i| (i, Fault::NotConvex)).collect())
}
