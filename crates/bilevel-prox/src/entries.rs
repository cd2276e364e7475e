//! A parameter that is given once for all entries, or for each entry.

use crate::{ProxError, guard};

#[derive(Clone, Debug)]
pub enum Entries<T> {
    All(T),
    Each(Vec<T>),
}

impl<T: Copy> Entries<T> {
    pub fn at(&self, index: usize) -> T {
        match self {
            Self::All(x) => *x,
            Self::Each(entries) => entries[index],
        }
    }

    pub fn get(&self, index: usize) -> Option<T> {
        match self {
            Self::All(x) => Some(*x),
            Self::Each(entries) => entries.get(index).copied(),
        }
    }

    pub fn check(&self, len: usize) -> Result<(), ProxError> {
        match self {
            Self::All(_) => Ok(()),
            Self::Each(entries) => guard::length(entries.len(), len),
        }
    }
}
