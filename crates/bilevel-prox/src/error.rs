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
    /// The operator takes vectors of many lengths, but none so short.
    #[error("the operator needs at least {minimum} entries, but got {found}")]
    TooShort {
        /// The least length that the operator takes.
        minimum: usize,
        /// The length that it got.
        found: usize,
    },
    /// A number is out of its range.
    #[error("the {name} must be {expected}, but is {found}")]
    Parameter {
        /// What the number stands for.
        name: &'static str,
        /// The range that it must lie in.
        expected: &'static str,
        /// The number.
        found: f64,
    },
    /// An entry is listed twice among the groups.
    #[error("groups must not overlap, but entry {index} is listed twice")]
    Overlap {
        /// The entry.
        index: usize,
    },
    /// The decomposition of a matrix did not converge.
    #[error("the matrix could not be factorised")]
    Factorisation,
    /// No point satisfies the constraints.
    #[error("the set is empty: {reason}")]
    Empty {
        /// Which constraints conflict.
        reason: &'static str,
    },
    /// The operator has no exact prox together with these bounds.
    #[error("the operator has no exact prox together with these bounds: {advice}")]
    UnsupportedBounds {
        /// What to write instead.
        advice: &'static str,
    },
}
