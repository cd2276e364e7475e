//! The leader's first-order conditions.
//!
//! The follower's optimality is `-H(x, w) ∈ ∂h(w)`. With multipliers `u` for that and `ν` for the
//! leader's constraints, let `r` be the gradient of `F + ⟨ν, G⟩ - ⟨H, u⟩`. Its part in x must
//! vanish against the leader's prox term. Its part in w, with `u`, must be a slope of the graph of
//! `∂h` near the point: Clarke stationarity of the follower's prox equation.

use crate::numerics::budget::Outcome;
use crate::numerics::vector::{add_scaled, max_abs, refill};
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;

/// Secants tried for a prox term, each shifted by the last one's error.
const SECANTS: usize = 4;

/// Both levels must be recorded at `iterate`, where the follower's KKT map is `field`.
pub(super) fn measure(
    oracle: &mut Oracle,
    iterate: &Iterate,
    field: &[f64],
    radius: f64,
) -> Outcome<f64> {
    let (nx, ny, duals) = (oracle.model.nx, oracle.model.ny, &iterate.duals);
    let (x, w) = iterate.v.split_at(nx);
    let (u, domain) = (&duals.adjoint, oracle.follower_domain());
    let mut gradient = vec![0.0; iterate.v.len()];
    oracle.lagrangian_gradient(&duals.constraints, u, &mut gradient)?;
    let (along_x, r) = gradient.split_at_mut(nx);

    let mut errors: Vec<f64> = (0..w.len())
        .map(|i| {
            let (at_low, at_high) =
                (w[i] - domain.low[i] <= radius, domain.high[i] - w[i] <= radius);
            // A free entry needs r = 0 and a held one u = 0. At the corner between, they must agree in sign.
            match (at_low || at_high, field[i].abs() <= radius) {
                (true, true) if u[i] * r[i] >= 0.0 => 0.0,
                (true, true) => u[i].abs().min(r[i].abs()),
                (true, false) => u[i],
                (false, _) => r[i],
            }
        })
        .collect();

    let mut amounts = Vec::new();
    if !domain.is_box() {
        let (y, grouped) = (&w[..ny], oracle.y.grouped());
        let t =
            duals.penalty.recip().min(radius / max_abs(grouped.iter().map(|&i| u[i])).max(radius));
        let mut base: Vec<f64> = y.iter().zip(field).map(|(y, h)| y - h).collect();
        let (mut a, mut b, mut miss, mut least) =
            (Vec::new(), Vec::new(), Vec::new(), f64::INFINITY);
        for _ in 0..SECANTS {
            a.clone_from(&base);
            refill(&mut b, (0..ny).map(|i| base[i] - t * (r[i] + u[i])));
            oracle.y.prox(1.0, &mut a);
            oracle.y.prox(1.0, &mut b);
            refill(&mut miss, (0..ny).map(|i| (a[i] - b[i]) / t - u[i]));
            let size = max_abs(grouped.iter().map(|&i| miss[i]));
            if size < least || size.is_nan() {
                least = size;
                oracle.y.rises(&a, &b, t, &mut amounts);
            }
            if least <= radius * radius {
                break;
            }
            add_scaled(&mut base, -t, &miss);
        }
        grouped.iter().for_each(|&i| errors[i] = least);
    }
    oracle.add_weight_gradient(&amounts, along_x);
    Ok(max_abs(errors.iter().chain([&oracle.x.residual(x, along_x, &mut Vec::new())])))
}
