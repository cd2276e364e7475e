//! What operators that wrap another have in common.

/// The methods of a wrapper whose domain has the shape of that of its field `op`.
macro_rules! same_domain {
    () => {
        fn diameter(&self, len: usize) -> T {
            self.op.diameter(len)
        }

        fn is_separable(&self) -> bool {
            self.op.is_separable()
        }
    };
}

pub(super) use same_domain;
