//! Union-find, for connected components and for splits into two sides.

/// Disjoint sets, in which each member is on the side of its parent or on the other.
pub(crate) struct Forest(Vec<(usize, bool)>);

impl Forest {
    pub fn new(len: usize) -> Self {
        Self((0..len).map(|k| (k, false)).collect())
    }

    /// The root of `k`, and whether that is on the other side.
    pub fn find(&mut self, mut k: usize) -> (usize, bool) {
        let mut apart = false;
        while self.0[k].0 != k {
            let (parent, step) = self.0[k];
            self.0[k] = (self.0[parent].0, step ^ self.0[parent].1);
            (k, apart) = (self.0[k].0, apart ^ self.0[k].1);
        }
        (k, apart)
    }

    /// Puts two members `apart` or together, and says whether that agrees with the earlier calls.
    pub fn join(&mut self, a: usize, b: usize, apart: bool) -> bool {
        let ((a, first), (b, second)) = (self.find(a), self.find(b));
        if a != b {
            self.0[a] = (b, first ^ second ^ apart);
        }
        a != b || first ^ second == apart
    }

    /// Puts all `members` together, unless two of them are known to be apart.
    pub fn unite(&mut self, members: &[usize]) -> bool {
        let mut roots = Vec::from_iter(members.iter().map(|&k| self.find(k)));
        roots.sort_unstable();
        roots.windows(2).all(|two| two[0].0 != two[1].0 || two[0].1 == two[1].1)
            && members.windows(2).all(|two| self.join(two[0], two[1], false))
    }

    /// The number of each member's set. Sets are numbered in the order of their first members.
    pub fn labels(mut self) -> Vec<u32> {
        let (len, mut unused) = (self.0.len(), 0..);
        let mut numbers = vec![None; len];
        let label = |k: usize| {
            let number = &mut numbers[self.find(k).0];
            *number = number.or_else(|| unused.next());
            *number
        };
        (0..len).filter_map(label).collect()
    }
}
