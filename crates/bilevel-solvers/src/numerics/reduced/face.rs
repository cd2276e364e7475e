//! The superbasic variables of all blocks, with one column for those that have the same effect.
//!
//! Many origins share a detour, say. Merging their edges shrinks the reduced Hessian, and removes
//! most of its null space.

use super::Reduced;
use crate::numerics::Columns;
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

pub(super) struct Face {
    /// The distinct edges, on the aggregates that count.
    pub w: Columns,
    /// For each edge of each block in turn: its column, and its sign beside that.
    pub members: Vec<(usize, f64)>,
}

/// For keys that are hashes already.
#[derive(Default)]
struct Identity(u64);

impl Hasher for Identity {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.0 = self.0 << 8 | u64::from(byte));
    }
}

/// The finaliser of SplitMix64.
fn mix(k: usize, value: f64) -> u64 {
    let bits = (value.to_bits().rotate_left(32) ^ k as u64).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (bits ^ bits >> 29).wrapping_mul(0x94d0_49bb_1331_11eb)
}

impl Reduced<'_> {
    /// The aggregates with curvature count, and those that are `wanted` too.
    pub(super) fn face(&self, wanted: impl Fn(usize) -> bool) -> Face {
        let hessian = &self.model.centre;
        let counts =
            |k: usize| hessian.diagonal[k] != 0.0 || hessian.coupling.is_some() || wanted(k);
        let (mut w, mut members) = (Columns::empty(self.model.shift.len()), Vec::new());
        let mut known = HashMap::<u64, usize, BuildHasherDefault<Identity>>::default();
        for edge in self.blocks.iter().flat_map(|block| &block.edges) {
            let entries =
                edge.w.iter().map(|&(k, a)| (k as usize, a)).filter(|entry| counts(entry.0));
            // A sum does not depend on the order, and the smaller of the two not on the sign. A
            // collision could only spoil a step, as residuals are computed from the blocks.
            let add = |sums: [u64; 2], (k, a): (usize, f64)| {
                [sums[0].wrapping_add(mix(k, a)), sums[1].wrapping_add(mix(k, -a))]
            };
            let [ahead, back] = entries.clone().fold([0; 2], add);
            let (sign, next) = (if ahead <= back { 1.0 } else { -1.0 }, w.width());
            let column = *known.entry(ahead.min(back)).or_insert(next);
            if column == next {
                w.push(entries.map(|(k, a)| (k, sign * a)));
            }
            members.push((column, sign));
        }
        Face { w, members }
    }
}
