//! Seeded random programs, in which any step may reuse any earlier result.

use crate::support::{Dual, agree, random};
use bilevel_core::{Matrix, Var, dot, matvec};
use num_dual::DualNumCopy;

/// The steps whose `Var` form is a vector operation, and whose dual form is a loop.
pub trait Number: DualNumCopy<Primitive = f64> {
    fn dot(a: &[Self], b: &[Self]) -> Self;
    fn matvec(rows: &[Vec<f64>], v: &[Self]) -> Vec<Self>;
}

impl Number for Var {
    fn dot(a: &[Var], b: &[Var]) -> Var {
        dot(a, b)
    }

    fn matvec(rows: &[Vec<f64>], v: &[Var]) -> Vec<Var> {
        matvec(&Matrix::from_fn(rows.len(), v.len(), |i, j| rows[i][j]), v)
    }
}

impl Number for Dual {
    fn dot(a: &[Dual], b: &[Dual]) -> Dual {
        a.iter().zip(b).map(|(a, b)| a * b).sum()
    }

    fn matvec(rows: &[Vec<f64>], v: &[Dual]) -> Vec<Dual> {
        rows.iter().map(|row| row.iter().zip(v).map(|(&a, &v)| v * a).sum()).collect()
    }
}

pub fn program<T: Number>(seed: u64, inputs: &[T]) -> T {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut known = inputs.to_vec();
    for _ in 0..rng.usize(1..40) {
        let [a, b] = [(); 2].map(|()| known[rng.usize(..known.len())]);
        let (c, len) = (2.0 * rng.f64() - 1.0, rng.usize(1..=inputs.len()));
        let [u, v] = [(); 2].map(|()| {
            let source = if rng.bool() { inputs } else { &known };
            &source[rng.usize(..=source.len() - len)..][..len]
        });
        let result = match rng.usize(..14) {
            0 => a + b,
            1 => a - b,
            2 => a * b,
            3 => a / (b * b + 1.0),
            4 => -a * c + 0.5,
            5 => T::from(c),
            6 => a.sin().exp(),
            7 => (a.powi(2) + 0.5).ln(),
            8 => (a.cos() + 2.0).powd(b.tanh()),
            9 => {
                if a > c {
                    a
                } else {
                    b
                }
            }
            10 => u.iter().map(|&u| u.atan() * c).sum(),
            11 => u.iter().map(|&u| v.iter().map(|&v| (u * v).sin()).sum::<T>() * c).sum(),
            12 => T::dot(u, v),
            _ => {
                let image = T::matvec(&[(); 3].map(|()| random(len, rng.u64(..))), u);
                known.extend(image);
                continue;
            }
        };
        // Bounded values keep the comparison well conditioned.
        known.push(if result.re().abs() > 3.0 { result.asinh() } else { result });
    }
    known.iter().rev().step_by(3).map(|&v| v.sin()).sum()
}

#[test]
fn random_programs_agree_with_dual_numbers() {
    for seed in 0..3000 {
        let point = random(1 + seed as usize % 5, seed);
        agree(&format!("program {seed}"), &point, |v| program(seed, v), |v| program(seed, v));
    }
}
