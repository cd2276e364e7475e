//! The scalar that closures compute with.

use super::tape::{self, CONSTANT, FOREIGN, Misuse, Node};
use std::cmp::Ordering;
use std::fmt;

/// A number that records how it was computed, so that it can be differentiated.
///
/// Use it as you would an `f64`: it has the same operators and methods, mixes with `f64` on either
/// side, and compares by value. It also implements [`num_traits::Float`] and
/// [`num_dual::DualNum`], so generic functions accept it.
///
/// A `Var` that depends on a closure's arguments belongs to that one call, on that thread. Using
/// it elsewhere is reported as [`Error::ForeignVar`](crate::Error::ForeignVar), or gives NaN where
/// no error can be returned. Constants, made with [`Var::from`], are valid everywhere.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Var {
    pub(super) value: f64,
    pub(super) slot: u32,
    pub(super) epoch: u32,
}

impl Var {
    pub(super) const FOREIGN: Var = Var { value: f64::NAN, slot: 0, epoch: FOREIGN };

    /// A constant. Being inherent, this stays unambiguous when `NumCast` is imported.
    #[inline]
    #[expect(clippy::should_implement_trait, reason = "`From` is implemented too")]
    pub fn from(value: impl Into<Var>) -> Var {
        value.into()
    }

    /// The number itself. What is computed from it counts as a constant.
    #[inline]
    pub fn value(self) -> f64 {
        self.value
    }

    #[inline]
    pub(super) const fn constant(value: f64) -> Var {
        Var { value, slot: 0, epoch: CONSTANT }
    }

    #[inline]
    pub(super) fn is_constant(self) -> bool {
        self.epoch == CONSTANT
    }

    /// A function of `self` with this value, first and second derivative.
    #[inline]
    pub(super) fn chain(self, (value, da, dd): (f64, f64, f64)) -> Var {
        if self.is_constant() {
            return Var::constant(value);
        }
        record(value, self.epoch, Node { a: self.slot, b: self.slot, da, db: 0.0, dd })
    }

    /// A bilinear function of `self` and `other`, with these partial and mixed derivatives.
    #[inline]
    pub(super) fn combine(self, other: Var, value: f64, da: f64, db: f64, dd: f64) -> Var {
        if other.is_constant() {
            self.chain((value, da, 0.0))
        } else if self.is_constant() {
            other.chain((value, db, 0.0))
        } else if self.epoch != other.epoch {
            tape::misuse(Misuse::ForeignVar)
        } else if self.slot == other.slot {
            self.chain((value, da + db, 2.0 * dd))
        } else {
            record(value, self.epoch, Node { a: self.slot, b: other.slot, da, db, dd })
        }
    }

    /// The same derivatives with another value, which needs no node.
    #[inline]
    pub(super) fn with_value(self, value: f64) -> Var {
        Var { value, ..self }
    }
}

#[inline]
fn record(value: f64, epoch: u32, node: Node) -> Var {
    tape::with_active(|tape| (tape.epoch == epoch).then(|| tape.push(value, node)))
        .flatten()
        .unwrap_or_else(|| tape::misuse(Misuse::ForeignVar))
}

impl From<f64> for Var {
    #[inline]
    fn from(value: f64) -> Var {
        Var::constant(value)
    }
}

macro_rules! compare_by_value {
    ($($left:ty, $right:ty;)*) => {$(
        impl PartialEq<$right> for $left {
            #[inline]
            fn eq(&self, other: &$right) -> bool {
                Var::from(*self).value == Var::from(*other).value
            }
        }

        impl PartialOrd<$right> for $left {
            #[inline]
            fn partial_cmp(&self, other: &$right) -> Option<Ordering> {
                Var::from(*self).value.partial_cmp(&Var::from(*other).value)
            }
        }
    )*};
}

// No `f64` on the left: that would break type inference in every crate that depends on this one.
compare_by_value! { Var, Var; Var, f64; }

impl fmt::Debug for Var {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Var").field(&self.value).finish()
    }
}

impl fmt::Display for Var {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value.fmt(f)
    }
}

/// [`Var`] or `f64`: the entries that vector operations accept.
pub trait Scalar: Copy + Into<Var> + sealed::Sealed {}

impl Scalar for Var {}
impl Scalar for f64 {}

mod sealed {
    use super::Var;

    pub trait Sealed: Sized {
        /// The slice itself, if its entries can have derivatives.
        fn as_vars(slice: &[Self]) -> Option<&[Var]>;
    }

    impl Sealed for Var {
        #[inline]
        fn as_vars(slice: &[Var]) -> Option<&[Var]> {
            Some(slice)
        }
    }

    impl Sealed for f64 {
        #[inline]
        fn as_vars(_: &[f64]) -> Option<&[Var]> {
            None
        }
    }
}
