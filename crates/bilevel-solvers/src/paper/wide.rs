//! Numbers that are not negative, kept as logarithms so that they cannot overflow.

use std::ops::{Add, Div, Mul};

/// Past this, adding or rounding by 1 changes no `f64`.
const INTEGERS: f64 = 9e15;

/// The number whose natural logarithm this is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wide(pub f64);

impl From<f64> for Wide {
    fn from(value: f64) -> Self {
        Self(value.ln())
    }
}

impl Wide {
    /// The number itself, which is infinite if it overflows.
    pub fn value(self) -> f64 {
        self.0.exp()
    }

    pub fn pow(self, exponent: f64) -> Self {
        Self(self.0 * exponent)
    }

    pub fn max(self, other: impl Into<Self>) -> Self {
        Self(self.0.max(other.into().0))
    }

    pub fn min(self, other: impl Into<Self>) -> Self {
        Self(self.0.min(other.into().0))
    }

    /// `⌈self + shift⌉₊`.
    pub fn ceil(self, shift: f64) -> Self {
        let value = self.value();
        if value < INTEGERS { (value + shift).ceil().max(0.0).into() } else { self }
    }

    /// `(log self)₊`.
    pub fn log(self) -> Self {
        self.0.max(0.0).into()
    }
}

impl<T: Into<Wide>> Add<T> for Wide {
    type Output = Self;

    fn add(self, other: T) -> Self {
        let other = other.into();
        let (high, low) = (self.max(other).0, self.min(other).0);
        Self(if low == f64::NEG_INFINITY { high } else { high + (low - high).exp().ln_1p() })
    }
}

#[expect(clippy::suspicious_arithmetic_impl, reason = "logarithms add")]
impl<T: Into<Wide>> Mul<T> for Wide {
    type Output = Self;

    fn mul(self, other: T) -> Self {
        Self(self.0 + other.into().0)
    }
}

impl<T: Into<Wide>> Div<T> for Wide {
    type Output = Self;

    fn div(self, other: T) -> Self {
        self.mul(other.into().pow(-1.0))
    }
}
