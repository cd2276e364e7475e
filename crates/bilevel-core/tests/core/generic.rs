//! Functions written once, for `Var`, `f64` and dual numbers.

use crate::support::{agree, assert_close};
use bilevel_core::{Var, gradient, hessian_vector};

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
