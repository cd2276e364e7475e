//! Limited-memory BFGS: an inverse Hessian built from recent steps.

use crate::vector::{add_scaled, dot};

/// A pair is used only if its step and its change of gradient are this far from orthogonal.
const MIN_COSINE: f64 = 1e-8;

#[derive(Default)]
struct Pair {
    step: Vec<f64>,
    change: Vec<f64>,
    /// `step · change`, and `change · change`.
    curvature: f64,
    square: f64,
    /// The least curvature that rounding leaves meaningful.
    floor: f64,
    coefficient: f64,
}

pub(super) struct Lbfgs {
    /// Oldest first. Those from `len` on only hold memory.
    pairs: Vec<Pair>,
    len: usize,
    capacity: usize,
}

impl Lbfgs {
    pub fn new(capacity: usize) -> Self {
        Self { pairs: Vec::new(), len: 0, capacity }
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Takes a step and its change of gradient if they curve upwards, leaving spare buffers in
    /// their place. Returns the step length that they suggest.
    pub fn push(&mut self, step: &mut Vec<f64>, change: &mut Vec<f64>) -> Option<f64> {
        let (curvature, square) = (dot(step, change), dot(change, change));
        let floor = MIN_COSINE * (square * dot(step, step)).sqrt();
        (curvature > floor).then(|| {
            if self.len == self.capacity {
                self.pairs.rotate_left(1);
                self.len -= 1;
            } else if self.len == self.pairs.len() {
                self.pairs.push(Pair::default());
            }
            let pair = &mut self.pairs[self.len];
            std::mem::swap(&mut pair.step, step);
            std::mem::swap(&mut pair.change, change);
            (pair.curvature, pair.square, pair.floor) = (curvature, square, floor);
            self.len += 1;
            curvature / square
        })
    }

    /// Removes entry `i` from every pair, so that they describe the remaining face.
    pub fn pin(&mut self, i: usize) {
        for pair in &mut self.pairs[..self.len] {
            pair.curvature -= pair.step[i] * pair.change[i];
            pair.square -= pair.change[i] * pair.change[i];
            (pair.step[i], pair.change[i]) = (0.0, 0.0);
        }
    }

    /// Multiplies `v` by the inverse Hessian that the pairs make of the first guess `guess`.
    pub fn apply(&mut self, v: &mut [f64], guess: impl FnOnce(&mut [f64])) {
        let pairs = &mut self.pairs[..self.len];
        for pair in pairs.iter_mut().rev().filter(|pair| pair.curvature > pair.floor) {
            pair.coefficient = dot(&pair.step, v) / pair.curvature;
            add_scaled(v, -pair.coefficient, &pair.change);
        }
        guess(v);
        for pair in pairs.iter().filter(|pair| pair.curvature > pair.floor) {
            add_scaled(v, pair.coefficient - dot(&pair.change, v) / pair.curvature, &pair.step);
        }
    }
}
