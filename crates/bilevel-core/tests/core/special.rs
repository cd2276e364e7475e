//! The values of `Var`'s methods at NaN, infinities and signed zeros, against those of `f64`.

use bilevel_core::{Var, gradient};
use num_dual::DualNum;
use num_traits::{Float, Signed};

const INF: f64 = f64::INFINITY;
const VALUES: [f64; 13] =
    [f64::NAN, INF, -INF, 0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 5e-324, f64::MAX, f64::MIN];

fn table<T: Float + Signed + std::iter::Sum + std::iter::Product>(
    [a, b, c]: [T; 3],
) -> Vec<(&'static str, f64)> {
    let mut rows = Vec::new();
    macro_rules! rows {
        (unary: $($name:ident)*) => { $(rows.push((stringify!($name), Float::$name(a)));)* };
        (tests: $($name:ident)*) => {
            $(rows.push((stringify!($name), if a.$name() { T::one() } else { T::zero() }));)*
        };
        ($($formula:expr),*) => {{ $(rows.push((stringify!($formula), $formula));)* }};
    }
    rows!(unary: floor ceil round trunc fract abs signum recip sqrt cbrt exp exp2 exp_m1 ln log2
        log10 ln_1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh to_degrees to_radians);
    rows!(tests: is_nan is_finite is_infinite is_normal is_subnormal is_sign_positive
        is_sign_negative is_zero is_positive is_negative);
    rows!(-a, a + b, a - b, a * b, a / b, a % b, a.mul_add(b, c), a.sin_cos().0, a.sin_cos().1);
    rows!(a.powi(-1), a.powi(0), a.powi(1), a.powi(2), a.powi(3), a.powf(b), a.log(b));
    rows!(
        a.hypot(b),
        a.atan2(b),
        a.copysign(b),
        [a, b].into_iter().sum(),
        [a, b].into_iter().product()
    );
    rows!(Float::abs_sub(a, b), Signed::abs_sub(&a, &b), Signed::abs(&a), Signed::signum(&a));
    // `f64` may return either of two zeros, and panics at crossed limits.
    if !(a.is_zero() && b.is_zero()) {
        rows!(a.max(b), a.min(b));
    }
    if b <= c {
        rows!(a.clamp(b, c));
    }
    rows.into_iter().map(|(name, value)| (name, value.to_f64().unwrap())).collect()
}

#[test]
fn every_method_gives_the_bits_of_f64() {
    let bits = |value: f64| (!value.is_nan()).then_some(value.to_bits());
    for point in VALUES.iter().flat_map(|&a| VALUES.map(|b| VALUES.map(|c| [a, b, c]))).flatten() {
        let expected = table(point);
        // Each argument is a variable or a constant, as the bits of `mix` say.
        for mix in 0..8 {
            gradient(&point, |v| {
                let pick = |i: usize| if mix >> i & 1 == 1 { v[i] } else { Var::from(point[i]) };
                let found = table([0, 1, 2].map(pick));
                assert_eq!(found.len(), expected.len());
                for ((name, found), (_, expected)) in found.into_iter().zip(&expected) {
                    assert_eq!(bits(found), bits(*expected), "{name} at {point:?} is {found:?}");
                }
                v[0]
            });
        }
    }
}

#[test]
fn spherical_bessel_functions_agree_at_special_values() {
    for x in [f64::NAN, INF, -INF, 0.0, -0.0] {
        let v = Var::from(x);
        let found = [v.sph_j0(), v.sph_j1(), v.sph_j2()].map(Var::value);
        assert_eq!(format!("{found:?}"), format!("{:?}", [x.sph_j0(), x.sph_j1(), x.sph_j2()]));
    }
}

#[test]
fn abs_sub_has_the_slope_of_its_piece() {
    let slopes = |a: f64| gradient(&[a, 1.0], |v| Float::abs_sub(v[0], v[1])).1;
    assert_eq!([0.0, 1.0, 2.0].map(slopes), [[0.0, 0.0], [1.0, -1.0], [1.0, -1.0]]);
}
