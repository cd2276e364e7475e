//! Conjugate gradients, which find flat and downward directions that a residual hides.

use super::budget::Outcome;
use super::vector::{add_scaled, dot};

pub(crate) enum Found {
    /// The step to the lowest point seen.
    Step(Vec<f64>),
    /// A direction that does not curve upwards.
    Bend(Vec<f64>),
}

/// Minimises `⟨gradient, d⟩ + ⟨d, H d⟩ / 2` in at most this many `products` with `H`.
pub(crate) fn minimise(
    gradient: &[f64],
    products: usize,
    mut multiply: impl FnMut(&[f64]) -> Outcome<Vec<f64>>,
) -> Outcome<Found> {
    let mut residual: Vec<f64> = gradient.iter().map(|g| -g).collect();
    let (mut step, mut direction) = (vec![0.0; gradient.len()], residual.clone());
    let (mut square, least) = (dot(gradient, gradient), 1e-28 * dot(gradient, gradient));
    for _ in 0..products {
        if square <= least {
            break;
        }
        let product = multiply(&direction)?;
        let curvature = dot(&direction, &product);
        if curvature < 0.0 || (curvature == 0.0 && step.iter().all(|&entry| entry == 0.0)) {
            return Ok(Found::Bend(direction));
        } else if !curvature.is_normal() {
            break;
        }
        add_scaled(&mut step, square / curvature, &direction);
        add_scaled(&mut residual, -square / curvature, &product);
        let before = std::mem::replace(&mut square, dot(&residual, &residual));
        direction.iter_mut().zip(&residual).for_each(|(d, r)| *d = r + square / before * *d);
    }
    Ok(Found::Step(step))
}
