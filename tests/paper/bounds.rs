//! The theorems' bounds, against their printed formulas in plain arithmetic.

use crate::problems::{assert_near, assert_refused, listed};
use bilevel::paper::{Constants, HypergradientBound, MinimaxBound, PenaltyBound, Residuals};

const D_X: f64 = 3.0;
const D_Y: f64 = 2.0;

/// `log₁₀ N` from `L`, `K`, the numerator's excess and `ε₀²`, which the three theorems share.
fn printed(e: f64, l: f64, k: f64, excess: f64, e_0_squared: f64) -> f64 {
    let (d2, k) = (D_X * D_X + D_Y * D_Y, k.ceil().max(0.0));
    let alpha = (4.0 * e / (D_Y * l)).sqrt().min(1.0);
    let delta = (2.0 + 1.0 / alpha) * d2 * l + (e / D_Y).max(alpha * l / 4.0) * D_Y * D_Y;
    let top = 4.0
        * (0.5 / l).max((D_Y / e).min(4.0 / (alpha * l)))
        * (delta + 2.0 / alpha * (excess + e * D_Y / 4.0 + l * d2));
    let s = e / (2.0 * D_Y);
    let c = top / (((3.0 * l + s).powi(2) / l.min(s) + 3.0 * l + s).powi(-2) * e_0_squared);
    let each = (96.0 * 2f64.sqrt() * (1.0 + (24.0 * l + 4.0 * e / D_Y) / l)).ceil() + 2.0;
    (each
        * (D_Y * l / e).sqrt().max(2.0)
        * ((k + 1.0) * c.ln().max(0.0) + k + 1.0 + 2.0 * k * (k + 1.0).ln()))
    .log10()
}

fn penalty(epsilon: f64, constants: Constants) -> PenaltyBound {
    PenaltyBound {
        epsilon,
        constants,
        x_diameter: D_X,
        y_diameter: D_Y,
        start_excess: 5.0,
        optimal_excess: 0.7,
        lower_range: 11.0,
    }
}

fn minimax(epsilon: f64, smoothness: f64) -> MinimaxBound {
    let (epsilon_0, x_diameter) = (epsilon / 3.0, D_X.hypot(D_Y));
    MinimaxBound {
        epsilon,
        epsilon_0,
        smoothness,
        x_diameter,
        y_diameter: D_Y,
        start_excess: 5.0,
        optimal_excess: 0.7,
    }
}

#[test]
fn theorems_3_5_and_6_match_their_formulas() {
    let plain = Constants::new(1.3, 0.6);
    for e in [0.23f64, 0.011, 1e-5] {
        let spread = |l: f64| 1.0 + 4.0 * (D_Y * l / e).powi(2);
        let l = 1.3 + 1.2 / e;
        let k = 16.0 * (6.0 + e * D_Y / 4.0) * l / (e * e) + 32.0 * spread(l) * e - 1.0;
        assert_near(
            penalty(e, plain).log10_operations().unwrap(),
            printed(e, l, k, 0.7 + 11.0 / e, e.powi(3)),
            1e-11,
        );

        let l = l + 4.0 * (1.7 * 0.4 + 0.81) / e.powi(3);
        let k = 32.0 * (6.0 + e * D_Y / 4.0) * l / (e * e) + 32.0 * e.powi(3) * spread(l) - 1.0;
        let expected = printed(e, l, k, 0.7 + 22.0 / e + 1.7 * 1.7 / e.powi(3), e.powi(5));
        assert_near(
            penalty(e, plain.constraints(0.4, 0.9, 1.7)).log10_operations().unwrap(),
            expected,
            1e-11,
        );

        for l in [0.003, 7.0] {
            let k = 16.0 * (5.0 + e * D_Y / 4.0) * l / (e * e) + 32.0 / 9.0 * spread(l) - 1.0;
            assert_near(
                minimax(e, l).log10_operations().unwrap(),
                printed(e, l, k, 0.7, e * e / 9.0),
                1e-11,
            );
        }
    }
}

#[test]
fn iterations_and_the_value_match_their_formulas() {
    // K = ⌈16 (5 + 0.15) 7 / 0.09 + 32 (1 + 16 · 49 / 0.09) / 9 - 1⌉ = ⌈37384.28⌉.
    assert_eq!(minimax(0.3, 7.0).outer_iterations(), Ok(37386.0));
    assert_near(
        minimax(0.3, 7.0).value_rise().unwrap(),
        0.15 + 0.02 * (1.0 / 7.0 + 112.0 / 0.09),
        1e-12,
    );
    // Here K = 0.
    let brief = MinimaxBound { epsilon_0: 1e-3, start_excess: 0.0, ..minimax(1.0, 0.01) };
    assert_eq!(brief.outer_iterations(), Ok(1.0));

    // With L = 6.1, K = ⌈9564.8 + 8 (1 + 9525.76) - 1⌉.
    let plain = Constants::new(1.3, 0.6);
    assert_eq!(penalty(0.25, plain).outer_iterations(), Ok(85779.0));
    // With L = 70.1, K = ⌈219833.6 + (1 + 1257986.56) / 2 - 1⌉.
    assert_eq!(penalty(0.25, plain.constraints(0.0, 0.5, 1.0)).outer_iterations(), Ok(848828.0));
}

#[test]
fn residual_bounds_match_their_formulas() {
    let plain = Constants::new(1.3, 0.6);
    let check = |found: Residuals, expected: [f64; 7]| {
        for (found, expected) in listed(found).into_iter().zip(expected) {
            assert_near(found, expected, 1e-12 * expected);
        }
    };
    for e in [0.23f64, 0.011, 1e-5] {
        let descent = |l: f64, power| {
            e * (6.0
                + 2.0 * e.powi(power) * (1.0 / l + 4.0 * D_Y * D_Y * l / (e * e))
                + D_Y * e / 4.0)
        };
        let l = 1.3 + 1.2 / e;
        check(penalty(e, plain).residuals().unwrap(), [e, e, 0.0, 0.0, descent(l, 3), 0.0, 0.0]);

        let (l, l_f, l_lower) = (l + 4.0 * (1.7 * 0.4 + 0.81) / e.powi(3), 1.9, 0.8);
        let theorem = penalty(e, plain.constraints(0.4, 0.9, 1.7));
        // The gap's bound is its first argument at the larger margin, and its second at the smaller.
        for g in [0.3, 1e-4] {
            let (r, own, both) = (D_Y / g, e * e + l_lower, e * e + e * l_f + l_lower);
            let expected = [
                e,
                e,
                e * e * r * own / 2.0,
                (e * r * own).powi(2) / 2.0,
                descent(l, 5).max((e * r).powi(2) * l_lower * both / 2.0),
                e * e * r * both / 2.0,
                e * (r * both).powi(2) / 2.0,
            ];
            check(theorem.constrained_residuals(l_f, l_lower, g).unwrap(), expected);
        }
    }
}

#[test]
fn the_bounds_keep_their_orders_far_past_overflow() {
    let plain = Constants::new(1e300, 1e300);
    for (constants, order) in [(plain, 4.0), (plain.constraints(1e300, 1e300, 1e300), 7.0)] {
        // The terms in L², which constants this large would let dominate, have the same orders.
        let at = |epsilon| penalty(epsilon, constants).log10_operations().unwrap();
        assert_near(at(1e-301) - at(1e-300), order, 0.01);
    }
    assert!(minimax(1e-300, 1e300).log10_operations().unwrap().is_finite());
    assert_eq!(minimax(1e-300, 1e300).outer_iterations(), Ok(f64::INFINITY));
    // Here ε³ underflows and L overflows, but the gap's bound is 64e300 ε.
    assert_near(penalty(1e-300, plain).residuals().unwrap().gap, 64.0, 1e-9);
}

#[test]
fn theorem_2_matches_its_formula() {
    // θ is its first argument at the larger ρ, and its second at the smaller.
    for (rho, theta) in [(100.0, 4.01 / 200.0), (1.0, 0.1)] {
        let bound = HypergradientBound {
            epsilon: 0.01,
            rho,
            sigma: 2.0,
            upper_smoothness: 5.0,
            hessian_lipschitz: 7.0,
            sensitivity: 3.0,
            upper_slope: 4.0,
        };
        let expected = 0.07 + 4.0 * (5.0 * theta + 3.5 * rho * theta * theta + 7e-4 / (8.0 * rho));
        assert_near(bound.norm().unwrap(), expected, 1e-13);
        assert_refused(HypergradientBound { sigma: 0.0, ..bound }.norm(), &["sigma"]);
    }
}

#[test]
fn constants_out_of_range_are_errors() {
    assert_refused(penalty(0.5, Constants::new(1.0, 1.0)).log10_operations(), &["epsilon"]);
    assert_refused(penalty(0.1, Constants::new(0.0, 0.0)).log10_operations(), &["constants"]);
    let plain = penalty(0.1, Constants::new(1.0, 1.0));
    let constrained = penalty(0.1, plain.constants.constraints(1.0, 1.0, 1.0));
    assert_refused(plain.constrained_residuals(1.0, 1.0, 1.0), &["Constants::constraints"]);
    assert_refused(constrained.residuals(), &["constrained_residuals"]);
    assert_refused(constrained.constrained_residuals(1.0, -1.0, 1.0), &["lower_slope"]);
    assert_refused(constrained.constrained_residuals(1.0, 1.0, 0.0), &["slater_margin"]);
    assert_refused(minimax(0.1, 0.0).outer_iterations(), &["smoothness"]);
    assert_refused(minimax(-0.1, 1.0).value_rise(), &["epsilon"]);
    assert_refused(
        MinimaxBound { start_excess: f64::NAN, ..minimax(0.1, 1.0) }.log10_operations(),
        &["start_excess"],
    );
}
