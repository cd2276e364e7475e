//! The traits of num-traits and num-dual, through which generic functions accept [`Var`].

use super::Var;
use num_dual::{DualNum, DualStruct, Mappable};
use num_traits::{
    Float, FloatConst, FromPrimitive, Inv, Num, NumCast, One, Signed, ToPrimitive, Zero,
};

/// Trait methods that call the inherent method of the same name.
macro_rules! forward {
    ($receiver:ty => $output:ty: $($name:ident $(($($arg:ident: $type:ty),*))?)*) => {$(
        #[inline]
        fn $name(self: $receiver $($(, $arg: $type)*)?) -> $output {
            Var::$name(self.to_owned() $($(, $arg)*)?)
        }
    )*};
}

macro_rules! constants {
    ($Trait:ident: $($name:ident)*) => {$(
        #[inline]
        fn $name() -> Var {
            Var::constant(<f64 as $Trait>::$name())
        }
    )*};
}

impl Zero for Var {
    constants!(Zero: zero);

    fn is_zero(&self) -> bool {
        self.value() == 0.0
    }
}

impl One for Var {
    constants!(One: one);
}

impl Num for Var {
    type FromStrRadixErr = <f64 as Num>::FromStrRadixErr;

    fn from_str_radix(text: &str, radix: u32) -> Result<Var, Self::FromStrRadixErr> {
        f64::from_str_radix(text, radix).map(Var::constant)
    }
}

impl ToPrimitive for Var {
    fn to_i64(&self) -> Option<i64> {
        self.value().to_i64()
    }

    fn to_u64(&self) -> Option<u64> {
        self.value().to_u64()
    }

    fn to_f64(&self) -> Option<f64> {
        Some(self.value())
    }
}

impl FromPrimitive for Var {
    fn from_i64(n: i64) -> Option<Var> {
        NumCast::from(n)
    }

    fn from_u64(n: u64) -> Option<Var> {
        NumCast::from(n)
    }

    fn from_f64(n: f64) -> Option<Var> {
        NumCast::from(n)
    }
}

impl NumCast for Var {
    fn from<T: ToPrimitive>(n: T) -> Option<Var> {
        n.to_f64().map(Var::constant)
    }
}

impl Inv for Var {
    type Output = Var;

    fn inv(self) -> Var {
        self.recip()
    }
}

impl Signed for Var {
    forward!(&Self => Var: abs signum);

    fn abs_sub(&self, other: &Var) -> Var {
        let excess = self - other;
        match self <= other {
            false => excess,
            // A tie takes the derivative of the difference, as in `max`.
            true if excess == 0.0 => excess.with_value(0.0),
            true => Var::constant(0.0),
        }
    }

    fn is_positive(&self) -> bool {
        self.value().is_sign_positive()
    }

    fn is_negative(&self) -> bool {
        self.value().is_sign_negative()
    }
}

impl FloatConst for Var {
    constants!(FloatConst: E FRAC_1_PI FRAC_1_SQRT_2 FRAC_2_PI FRAC_2_SQRT_PI FRAC_PI_2 FRAC_PI_3
        FRAC_PI_4 FRAC_PI_6 FRAC_PI_8 LN_10 LN_2 LOG10_E LOG2_E PI SQRT_2);
}

impl Float for Var {
    constants!(Float: nan infinity neg_infinity neg_zero min_value min_positive_value max_value
        epsilon);
    forward!(Self => bool: is_nan is_infinite is_finite is_normal is_sign_positive
        is_sign_negative);
    forward!(Self => Var: floor ceil round trunc fract abs signum recip sqrt cbrt exp exp2 exp_m1
        ln log2 log10 ln_1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh to_degrees
        to_radians powi(n: i32) powf(n: Var) log(base: Var) max(other: Var) min(other: Var)
        hypot(other: Var) atan2(other: Var) copysign(sign: Var) mul_add(a: Var, b: Var)
        clamp(low: Var, high: Var));
    forward!(Self => (Var, Var): sin_cos);

    fn abs_sub(self, other: Var) -> Var {
        Signed::abs_sub(&self, &other)
    }

    fn classify(self) -> std::num::FpCategory {
        self.value().classify()
    }

    fn integer_decode(self) -> (u64, i16, i8) {
        Float::integer_decode(self.value())
    }
}

impl DualStruct for Var {
    type Real = f64;
    type Inner = f64;

    fn re(&self) -> f64 {
        self.value()
    }

    fn from_inner(inner: &f64) -> Var {
        Var::constant(*inner)
    }
}

impl Mappable<Var> for Var {
    type Output<O> = O;

    fn map_dual<M: Fn(Var) -> O, O>(self, map: M) -> O {
        map(self)
    }
}

#[cfg(feature = "ndarray")]
impl ndarray::ScalarOperand for Var {}

impl DualNum for Var {
    type Primitive = f64;
    type InnerDual = f64;
    const NDERIV: usize = 2;

    forward!(&Self => Var: recip sqrt cbrt exp exp2 exp_m1 ln log2 log10 ln_1p sin cos tan asin acos
        atan sinh cosh tanh asinh acosh atanh powi(n: i32) powf(n: f64) log(base: f64)
        atan2(other: Var) mul_add(a: Var, b: Var));
    forward!(&Self => (Var, Var): sin_cos);

    fn from_re(re: f64) -> Var {
        Var::constant(re)
    }

    fn scale(self, factor: &f64) -> Var {
        self * factor
    }

    fn powd(&self, exponent: Var) -> Var {
        Var::powf(*self, exponent)
    }

    fn sph_j0(&self) -> Var {
        spherical_bessel(*self, 0)
    }

    fn sph_j1(&self) -> Var {
        spherical_bessel(*self, 1)
    }

    fn sph_j2(&self) -> Var {
        spherical_bessel(*self, 2)
    }
}

/// By its power series near zero, where the upward recurrence cancels.
fn spherical_bessel(x: Var, order: i32) -> Var {
    let odd = |k: i32| (2 * k + 1) as f64;
    if x.value().abs() < 1.0 {
        let series = (1..=10).rev().fold(Var::constant(1.0), |rest, k| {
            1.0 - rest * x * x / (2.0 * k as f64 * odd(order + k))
        });
        return series * x.powi(order) / (0..=order).map(odd).product::<f64>();
    }
    let first = (x.cos() / x, x.sin() / x);
    (0..order).fold(first, |(before, now), k| (now, odd(k) * now / x - before)).1
}
