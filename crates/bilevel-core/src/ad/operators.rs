//! Arithmetic on [`Var`]: with `f64` on either side, on references, and over iterators.

use super::Var;
use super::tape::{self, Kind, Misuse};
use std::iter::{Product, Sum};
use std::ops::*;

#[inline]
fn add(a: Var, b: Var) -> Var {
    let value = a.value + b.value;
    match (a.is_constant(), b.is_constant()) {
        (_, true) => a.with_value(value),
        (true, _) => b.with_value(value),
        _ => a.combine(b, value, 1.0, 1.0, 0.0),
    }
}

#[inline]
fn sub(a: Var, b: Var) -> Var {
    let value = a.value - b.value;
    if b.is_constant() { a.with_value(value) } else { a.combine(b, value, 1.0, -1.0, 0.0) }
}

#[inline]
fn mul(a: Var, b: Var) -> Var {
    a.combine(b, a.value * b.value, b.value, a.value, 1.0)
}

#[inline]
fn div(a: Var, b: Var) -> Var {
    mul(a, b.recip()).with_value(a.value / b.value)
}

#[inline]
fn rem(a: Var, b: Var) -> Var {
    let value = a.value % b.value;
    a.combine(b, value, 1.0, -((a.value - value) / b.value).round(), 0.0)
}

macro_rules! operator {
    ($Op:ident $op:ident $Assign:ident $assign:ident) => {
        operator!($Op $op: Var, Var; Var, f64; f64, Var;);
        operator!($Assign $assign $op = Var, &Var, f64, &f64);
    };
    ($Op:ident $op:ident: $($left:ty, $right:ty;)*) => {$(
        operator!($Op $op ($left, $right) ($left, &$right) (&$left, $right) (&$left, &$right));
    )*};
    ($Op:ident $op:ident $(($left:ty, $right:ty))*) => {$(
        impl $Op<$right> for $left {
            type Output = Var;
            #[inline]
            fn $op(self, other: $right) -> Var {
                $op(self.to_owned().into(), other.to_owned().into())
            }
        }
    )*};
    ($Assign:ident $assign:ident $op:ident = $($right:ty),*) => {$(
        impl $Assign<$right> for Var {
            #[inline]
            fn $assign(&mut self, other: $right) {
                *self = $op(*self, other.to_owned().into());
            }
        }
    )*};
}

operator!(Add add AddAssign add_assign);
operator!(Sub sub SubAssign sub_assign);
operator!(Mul mul MulAssign mul_assign);
operator!(Div div DivAssign div_assign);
operator!(Rem rem RemAssign rem_assign);

impl Neg for Var {
    type Output = Var;
    #[inline]
    fn neg(self) -> Var {
        self.chain((-self.value, -1.0, 0.0))
    }
}

impl Neg for &Var {
    type Output = Var;
    #[inline]
    fn neg(self) -> Var {
        -*self
    }
}

/// Terms gathered for each sum node. The iterator may record too, so it cannot run while the
/// tape is borrowed.
const CHUNK: usize = 64;

fn sum_node(slots: &[u32], epoch: u32) -> Var {
    let node = tape::with_active(|tape| {
        (tape.epoch == epoch).then(|| {
            let start = tape.terms.len();
            tape.terms.extend_from_slice(slots);
            tape.push_op(Kind::Sum { terms: start..tape.terms.len() }, 1, 0.0)
        })
    });
    node.flatten().unwrap_or_else(|| tape::misuse(Misuse::ForeignVar))
}

impl Sum for Var {
    fn sum<I: Iterator<Item = Var>>(terms: I) -> Var {
        let (mut value, mut slots, mut count, mut epoch) = (0.0, [0; CHUNK], 0, tape::CONSTANT);
        for term in terms {
            value += term.value;
            if term.is_constant() {
                continue;
            }
            if count == CHUNK {
                (slots[0], count) = (sum_node(&slots, epoch).slot, 1);
            }
            epoch = if count == 0 || term.epoch == epoch { term.epoch } else { tape::FOREIGN };
            slots[count] = term.slot;
            count += 1;
        }
        if count == 0 { Var::constant(value) } else { sum_node(&slots[..count], epoch) + value }
    }
}

impl<'a> Sum<&'a Var> for Var {
    fn sum<I: Iterator<Item = &'a Var>>(terms: I) -> Var {
        terms.copied().sum()
    }
}

impl Product for Var {
    fn product<I: Iterator<Item = Var>>(factors: I) -> Var {
        factors.reduce(mul).unwrap_or(Var::constant(1.0))
    }
}

impl<'a> Product<&'a Var> for Var {
    fn product<I: Iterator<Item = &'a Var>>(factors: I) -> Var {
        factors.copied().product()
    }
}
