//! Why an operator cannot be built or used.

/// Why an operator cannot be built or used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ProxError {
    /// The operator was given a vector of the wrong length.
    #[error("the operator needs {expected} entries, but got {found}")]
    Dimension {
        /// The length that the operator needs.
        expected: usize,
        /// The length that it got.
        found: usize,
    },
}
