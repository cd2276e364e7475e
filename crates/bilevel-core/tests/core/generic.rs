//! Functions written once, for `Var`, `f64` and dual numbers.

use crate::support::{agree, assert_close};
use bilevel_core::generic::{self, Real};
use bilevel_core::{Matrix, Var, gradient, hessian_vector};
use num_dual::{Dual64, DualNum, HyperDual64};

fn rosenbrock<T: num_traits::Float>(v: &[T]) -> T {
    (T::one() - v[0]).powi(2) + T::from(100).unwrap() * (v[1] - v[0] * v[0]).powi(2)
}

fn mixture<D: num_dual::DualNum<Primitive = f64>>(v: &[D]) -> D {
    let total: D = v.iter().map(|v| (v.clone() * 0.5).exp()).sum();
    total.ln() * &v[0] + v[1].abs().powf(1.5) + v[0].clone().inv() + D::from(2.0)
}

#[test]
fn a_float_function_runs_on_var_and_f64() {
    let point = [-1.2, 1.0];
    let (value, slopes) = gradient(&point, rosenbrock);
    assert_eq!(value, rosenbrock(&point));
    assert_close("gradient", &slopes, &[-215.6, -88.0], 1e-14);
    assert_close(
        "column",
        &hessian_vector(&point, &[1.0, 0.0], rosenbrock),
        &[1330.0, 480.0],
        1e-14,
    );
}

#[test]
fn a_dual_function_runs_on_var_f64_and_duals() {
    let point = [0.7, -1.3];
    agree("mixture", &point, mixture, mixture);
    assert_close("value", &[gradient(&point, mixture).0], &[mixture(&point)], 1e-15);
}

#[test]
fn float_methods_give_the_values_of_f64() {
    fn all<T: num_traits::Float + num_traits::FloatConst>(a: T, b: T) -> Vec<f64> {
        let unary = [
            T::floor,
            T::ceil,
            T::round,
            T::trunc,
            T::fract,
            T::abs,
            T::signum,
            T::recip,
            T::sqrt,
            T::cbrt,
            T::exp,
            T::exp2,
            T::exp_m1,
            T::ln,
            T::log2,
            T::log10,
            T::ln_1p,
            T::sin,
            T::cos,
            T::tan,
            T::asin,
            T::acos,
            T::atan,
            T::sinh,
            T::cosh,
            T::tanh,
            T::asinh,
            T::atanh,
        ];
        let binary = [T::powf, T::log, T::max, T::min, T::hypot, T::atan2, T::copysign, T::abs_sub];
        let others = [b.acosh(), a.mul_add(b, a), a.clamp(T::zero(), b), T::PI(), T::epsilon()];
        let results = unary.map(|f| f(a)).into_iter().chain(binary.map(|f| f(a, b))).chain(others);
        results.map(|result| result.to_f64().unwrap()).collect()
    }
    let mut found = Vec::new();
    gradient(&[0.6, 1.7], |v| {
        found = all(v[0], v[1]);
        v[0]
    });
    assert_close("methods", &found, &all(0.6, 1.7), 1e-15);
}

#[test]
fn from_is_unambiguous_beside_num_cast() {
    use num_traits::NumCast;
    assert_eq!(Var::from(1.0), <Var as NumCast>::from(1).unwrap());
}

#[cfg(feature = "ndarray")]
#[test]
fn arrays_take_var_as_a_scalar() {
    let scaled = |v: &[Var]| (ndarray::arr1(v) * v[0]).sum();
    assert_eq!(gradient(&[2.0, 3.0], scaled), (10.0, vec![7.0, 2.0]));
}

/// Every operation of the module, on four entries.
fn everything<T: Real>(a: &Matrix, v: &[T]) -> T {
    let (fit, scores) =
        (generic::residual(a, v, &[1.0, -2.0]), generic::matmul(a, &[v, v].concat(), 2));
    let cubes = generic::map(v, |v| (v.powi(3), 3.0 * v * v, 6.0 * v));
    generic::dot(&[2.0, -1.0], &fit) * generic::norm(v)
        + generic::least_squares(&fit, &[0.5, 0.0])
        + generic::logistic_loss(&fit, &[-1.0, 1.0])
        + generic::sum(&generic::softmax_losses(&[scores[0], scores[1], v[0], v[1]], &[1, 0]))
        + generic::dot(&cubes, &scores)
}

/// The same with scalar operations alone.
fn by_hand(v: &[HyperDual64]) -> HyperDual64 {
    let image = [v[0] + v[3] * 2.0, v[2] * -3.0];
    let (fit, norm) =
        ([image[0] - 1.0, image[1] + 2.0], v.iter().map(|v| v * v).sum::<HyperDual64>().sqrt());
    (fit[0] * 2.0 - fit[1]) * norm
        + ((fit[0] - 0.5).powi(2) + fit[1].powi(2)) * 0.5
        + (fit[0].exp() + 1.0).ln()
        + ((-fit[1]).exp() + 1.0).ln()
        + (image[0].exp() + v[0].exp()).ln()
        - v[0]
        + (image[1].exp() + v[1].exp()).ln()
        - image[1]
        + (0..4).map(|i| v[i].powi(3) * image[i % 2]).sum::<HyperDual64>()
}

#[test]
fn vector_code_agrees_on_every_scalar_and_kind_of_matrix() {
    let entries = [(0, 0, 1.0), (0, 3, 2.0), (1, 2, -3.0)];
    let matrices = [
        Matrix::from_triplets(2, 4, &entries).unwrap(),
        Matrix::from_fn(2, 4, |i, j| {
            entries.iter().find(|e| (e.0, e.1) == (i, j)).map_or(0.0, |e| e.2)
        }),
        Matrix::from_operator(
            2,
            4,
            move |v, out| entries.iter().for_each(|&(i, j, a)| out[i] += a * v[j]),
            move |v, out| entries.iter().for_each(|&(i, j, a)| out[j] += a * v[i]),
        ),
    ];
    let (point, along) = ([0.3, -0.8, 0.5, 1.1], [1.0, 0.5, -2.0, 0.7]);
    let duals = [0, 1, 2, 3].map(|i| HyperDual64::new(point[i], along[i], along[i], 0.0));
    let parts = |d: HyperDual64| [d.re, d.eps1, d.eps1eps2];
    let right = parts(by_hand(&duals));
    for a in &matrices {
        assert_close("dual", &parts(everything(a, &duals)), &right, 1e-13);
        assert_close("f64", &[everything(a, &point)], &right[..1], 1e-13);
        let (value, slopes) = gradient(&point, |v| everything(a, v));
        let bends = hessian_vector(&point, &along, |v| everything(a, v));
        assert_close(
            "var",
            &[value, generic::dot(&slopes, &along), generic::dot(&bends, &along)],
            &right,
            1e-13,
        );
        assert!(everything(a, &point[..3].repeat(2)).is_nan());
    }
}

#[test]
fn an_outside_gradient_reaches_first_derivatives_only() {
    let product = |x: &[f64], y: &[f64], dx: &mut [f64], dy: &mut [f64]| {
        (dx[0], dy[0]) = (y[0], x[0]);
        x[0] * y[0]
    };
    let dual = generic::external(&[Dual64::new(2.0, 1.0)], &[Dual64::new(3.0, 10.0)], product);
    assert_eq!((dual.re, dual.eps), (6.0, 23.0));
    assert_eq!(
        gradient(&[2.0, 3.0], |v| generic::external(&v[..1], &v[1..], product)).1,
        [3.0, 2.0]
    );
    assert!(generic::external(&[HyperDual64::from(2.0)], &[3.0.into()], product).re.is_nan());
}
