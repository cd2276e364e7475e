//! The bounds of Theorems 2, 3, 5 and 6, as functions of their constants.
//!
//! A theorem's hypotheses cannot grow, so each is a plain struct whose fields name them.

use super::wide::Wide;
use super::{Constants, scope};
use bilevel_core::Error;

/// Theorem 2: how large the hypergradient can be at an ε-KKT solution.
///
/// ```
/// # use bilevel_solvers::paper::HypergradientBound;
/// let (sigma, sensitivity, upper_slope) = (1.0, 1.0, 1.0);
/// let theorem = HypergradientBound {
///     epsilon: 1e-4, rho: 1e4, sigma, upper_smoothness: 0.0, hessian_lipschitz: 0.0, sensitivity, upper_slope,
/// };
/// assert!((theorem.norm()? - 3e-4).abs() < 1e-15);
/// # Ok::<(), bilevel_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HypergradientBound {
    /// ε, the largest KKT residual.
    pub epsilon: f64,
    /// ρ, the multiplier of the follower's gap.
    pub rho: f64,
    /// σ, the follower's modulus of strong convexity.
    pub sigma: f64,
    /// `L₁`, the Lipschitz constant of `∇f(x, ·)`.
    pub upper_smoothness: f64,
    /// `L₂`, the Lipschitz constant of `∇²f̃(x, ·)`.
    pub hessian_lipschitz: f64,
    /// `C`, the largest norm of the Jacobian of `y*(x)`.
    pub sensitivity: f64,
    /// `C̄`, the largest `‖∇y f‖` within `√(2ε/σ)` of `y*(x)`.
    pub upper_slope: f64,
}

impl HypergradientBound {
    /// The theorem's first and sharper bound on `‖∇Φ(x)‖`. It is infinite if no `f64` holds it.
    ///
    /// # Errors
    /// A constant that is negative or not finite, or an ε, ρ or σ of zero.
    pub fn norm(&self) -> Result<f64, Error> {
        scope::positive([("epsilon", self.epsilon), ("rho", self.rho), ("sigma", self.sigma)])?;
        let [epsilon, rho, sigma] = [self.epsilon, self.rho, self.sigma].map(Wide::from);
        let [l_1, l_2, c, c_bar] = widen([
            ("upper_smoothness", self.upper_smoothness),
            ("hessian_lipschitz", self.hessian_lipschitz),
            ("sensitivity", self.sensitivity),
            ("upper_slope", self.upper_slope),
        ])?;
        let theta = ((epsilon + c_bar) / (rho * sigma)).min((epsilon * 2.0 / sigma).pow(0.5));
        let bend = l_2 * (rho * theta.pow(2.0) + (epsilon / sigma).pow(2.0) / rho) / 2.0;
        Ok(((c * 2.0 + 1.0) * epsilon + (c + 1.0) * (l_1 * theta + bend)).0.exp())
    }
}

/// Theorem 6: the most gradients, and the most proxes, that Algorithm 6 takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MinimaxBound {
    /// ε, the tolerance.
    pub epsilon: f64,
    /// ε₀, the tolerance of the first inner solve.
    pub epsilon_0: f64,
    /// `L_∇h`.
    pub smoothness: f64,
    /// `D_p`, the diameter of the domain of x.
    pub x_diameter: f64,
    /// `D_q`, the diameter of the domain of y.
    pub y_diameter: f64,
    /// `max_y H(x⁰, y) - H*`.
    pub start_excess: f64,
    /// `H* - H_low`.
    pub optimal_excess: f64,
}

impl MinimaxBound {
    /// `log₁₀ N`, which is finite for all valid constants, however large `N` is.
    ///
    /// # Errors
    /// A constant that is negative or not finite, or one outside the ranges of Algorithm 6.
    pub fn log10_operations(&self) -> Result<f64, Error> {
        scope::check_tolerances(self.epsilon, self.epsilon_0)?;
        scope::positive([("smoothness", self.smoothness), ("y_diameter", self.y_diameter)])?;
        let [epsilon, epsilon_0, l, d_q] =
            [self.epsilon, self.epsilon_0, self.smoothness, self.y_diameter].map(Wide::from);
        let [d_p, start, optimal] = widen([
            ("x_diameter", self.x_diameter),
            ("start_excess", self.start_excess),
            ("optimal_excess", self.optimal_excess),
        ])?;
        Ok(Count { epsilon, epsilon_0, l, d_p, d_q, start, optimal, factor: 16.0 }.log10())
    }
}

/// Theorem 3, or Theorem 5 if the constants include those of constraints: the most gradients, and
/// the most proxes, that Algorithm 2 or 4 takes from its initial point.
///
/// ```
/// # use bilevel_solvers::paper::{Constants, PenaltyBound};
/// let theorem = |epsilon| PenaltyBound {
///     epsilon, constants: Constants::new(1.0, 1.0), x_diameter: 2.0, y_diameter: 2.0,
///     start_excess: 1.0, optimal_excess: 1.0, lower_range: 2.0,
/// };
/// // N grows as ε⁻⁴ log(1/ε), here far past the largest f64.
/// let growth = theorem(1e-101).log10_operations()? - theorem(1e-100).log10_operations()?;
/// assert!((growth - 4.0).abs() < 0.01);
/// # Ok::<(), bilevel_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PenaltyBound {
    /// ε, in (0, 1/4].
    pub epsilon: f64,
    /// The Lipschitz constants, not all zero.
    pub constants: Constants,
    /// `D_x`, the diameter of the domain of x.
    pub x_diameter: f64,
    /// `D_y`, the diameter of the domain of y.
    pub y_diameter: f64,
    /// `f(x⁰, y⁰) - f_low`.
    pub start_excess: f64,
    /// `f* - f_low`.
    pub optimal_excess: f64,
    /// `f̃_hi - f̃_low`.
    pub lower_range: f64,
}

impl PenaltyBound {
    /// `log₁₀ N`, which is finite for all valid constants, however large `N` is.
    ///
    /// # Errors
    /// A constant that is negative or not finite, an ε outside (0, 1/4], or a `D_y` or `L_∇h` of zero.
    pub fn log10_operations(&self) -> Result<f64, Error> {
        scope::check_epsilon(self.epsilon)?;
        scope::positive([("y_diameter", self.y_diameter)])?;
        let c = self.constants;
        c.check()?;
        let [epsilon, d_y, l_f, l_lower] =
            [self.epsilon, self.y_diameter, c.upper_smoothness, c.lower_smoothness].map(Wide::from);
        let [l_jacobian, l_g, g_hi] =
            [c.constraint_smoothness, c.constraint_slope, c.constraint_size].map(Wide::from);
        let [d_x, start, optimal, range] = widen([
            ("x_diameter", self.x_diameter),
            ("start_excess", self.start_excess),
            ("optimal_excess", self.optimal_excess),
            ("lower_range", self.lower_range),
        ])?;
        let l = l_f
            + l_lower * 2.0 / epsilon
            + (g_hi * l_jacobian + l_g.pow(2.0)) * 4.0 / epsilon.pow(3.0);
        crate::scaled::settings::require(
            l.0.is_finite(),
            "constants",
            0.0,
            "positive in at least one entry of L_∇h",
        )?;
        // Theorem 5 differs from Theorem 3 in ε₀, and in two factors of 2.
        let (power, twice) = if c.constrained { (2.5, 2.0) } else { (1.5, 1.0) };
        let optimal = optimal + range * twice / epsilon + g_hi.pow(2.0) / epsilon.pow(3.0);
        let (epsilon_0, d_p) = (epsilon.pow(power), (d_x.pow(2.0) + d_y.pow(2.0)).pow(0.5));
        Ok(Count {
            epsilon,
            epsilon_0,
            l,
            d_p,
            d_q: d_y,
            start: start + 1.0,
            optimal,
            factor: 16.0 * twice,
        }
        .log10())
    }
}

fn widen<const N: usize>(values: [(&'static str, f64); N]) -> Result<[Wide; N], Error> {
    scope::nonnegative(values)?;
    Ok(values.map(|(_, value)| value.into()))
}

/// The formula of Theorem 6, of which Theorems 3 and 5 are instances.
struct Count {
    epsilon: Wide,
    epsilon_0: Wide,
    l: Wide,
    d_p: Wide,
    d_q: Wide,
    start: Wide,
    optimal: Wide,
    /// The leading factor in K.
    factor: f64,
}

impl Count {
    fn log10(self) -> f64 {
        let Self { epsilon, epsilon_0, l, d_p, d_q, start, optimal, factor } = self;
        let (ratio, smoothing, sigma_y) = (epsilon / d_q, epsilon * d_q / 4.0, epsilon / d_q / 2.0);
        let alpha = (ratio * 4.0 / l).pow(0.5).min(1.0);
        let delta =
            (alpha.pow(-1.0) + 2.0) * l * d_p.pow(2.0) + ratio.max(alpha * l / 4.0) * d_q.pow(2.0);
        let inexact = epsilon_0.pow(2.0) * 32.0 * ((l / ratio).pow(2.0) * 4.0 + 1.0);
        let k = (((start + smoothing) * l * factor + inexact) / epsilon.pow(2.0)).ceil(-1.0);

        let l_bar = l * 3.0 + sigma_y;
        let eta = (l * 2.0).pow(-1.0).max(ratio.max(alpha * l / 4.0).pow(-1.0));
        let potential = delta + (optimal + smoothing + l * d_p.pow(2.0)) * 2.0 / alpha;
        let c = eta
            * 4.0
            * potential
            * ((l_bar.pow(2.0) / l.min(sigma_y) + l_bar) / epsilon_0).pow(2.0);

        let each = ((ratio * 4.0 / l + 25.0) * (96.0 * 2f64.sqrt())).ceil(2.0);
        let iterations = (k + 1.0) * (c.log() + 1.0) + k * 2.0 * (k + 1.0).log();
        (each * (l / ratio).pow(0.5).max(2.0) * iterations).0 / std::f64::consts::LN_10
    }
}
