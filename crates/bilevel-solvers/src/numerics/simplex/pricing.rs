//! Which variable enters, and which slopes count as zero, without a pass over all variables.

/// The children of a node in the tree of merits: a few vector instructions' worth.
const FAN: usize = 32;

/// A merit for each variable, under two levels of maxima that are brought up to date on demand.
#[derive(Clone, Default)]
pub(super) struct Merits {
    /// The leading bits of positive numbers, which order as those do.
    levels: [Vec<i32>; 3],
    /// The outdated nodes of the upper levels, as flags and as lists.
    flags: [Vec<bool>; 2],
    outdated: [Vec<u32>; 2],
}

fn largest(merits: &[i32]) -> i32 {
    merits.iter().fold(0, |top, &merit| top.max(merit))
}

impl Merits {
    pub fn new(len: usize) -> Self {
        let top = len.div_ceil(FAN * FAN);
        let levels = [FAN * FAN, FAN, 1].map(|nodes| vec![0; top * nodes]);
        let flags = [FAN, 1].map(|nodes| vec![false; top * nodes]);
        Self { levels, flags, ..Self::default() }
    }

    #[inline]
    pub fn set(&mut self, j: usize, merit: f64) {
        let merit = (merit.to_bits() >> 32) as i32;
        if std::mem::replace(&mut self.levels[0][j], merit) != merit {
            self.mark(0, j / FAN);
        }
    }

    #[inline]
    fn mark(&mut self, level: usize, node: usize) {
        if !std::mem::replace(&mut self.flags[level][node], true) {
            self.outdated[level].push(node as u32);
        }
    }

    /// The variable with the largest merit, if that is positive.
    pub fn best(&mut self) -> Option<usize> {
        for level in 0..2 {
            while let Some(node) = self.outdated[level].pop().map(|node| node as usize) {
                self.flags[level][node] = false;
                self.levels[level + 1][node] = largest(&self.levels[level][FAN * node..][..FAN]);
                if level == 0 {
                    self.mark(1, node / FAN);
                }
            }
        }
        let top = Some(largest(&self.levels[2])).filter(|&top| top > 0)?;
        self.levels.iter().rev().try_fold(0, |node, merits| {
            Some(FAN * node + merits[FAN * node..].iter().position(|&merit| merit == top)?)
        })
    }
}

/// How many costs have each binary exponent.
#[derive(Clone)]
pub(super) struct Magnitudes {
    counts: Vec<u32>,
    /// The least and the largest exponent that a nonzero cost has had.
    range: (usize, usize),
}

fn exponent(cost: f64) -> usize {
    (cost.abs().to_bits() >> 52) as usize
}

impl Magnitudes {
    /// For this many costs of zero.
    pub fn new(len: usize) -> Self {
        let mut counts = vec![0; exponent(f64::INFINITY) + 1];
        counts[0] = len as u32;
        Self { range: (counts.len(), 1), counts }
    }

    #[inline]
    pub fn replace(&mut self, old: f64, new: f64) {
        self.counts[exponent(old)] -= 1;
        self.counts[exponent(new)] += 1;
        if let new @ 1.. = exponent(new) {
            self.range = (self.range.0.min(new), self.range.1.max(new));
        }
    }

    /// The median and the largest of the nonzero costs, as powers of two.
    pub fn summary(&self) -> Option<[f64; 2]> {
        let counts = self.counts.get(self.range.0..=self.range.1)?;
        let largest = counts.iter().rposition(|&count| count > 0)?;
        let mut left = i64::from(counts.iter().sum::<u32>().div_ceil(2));
        let median = counts.iter().position(|&count| {
            left -= i64::from(count);
            left <= 0
        })?;
        Some([median, largest].map(|k| f64::from_bits(((self.range.0 + k) as u64) << 52)))
    }
}
