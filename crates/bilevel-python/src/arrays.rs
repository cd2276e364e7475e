//! Copies of NumPy's arrays, read through the buffer protocol.

use pyo3::buffer::{Element, PyBuffer};
use pyo3::prelude::*;

/// The entries of an array, row after row.
pub struct Array<T>(pub Vec<T>);

impl<T: Element> FromPyObject<'_, '_> for Array<T> {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        PyBuffer::get(&array)?.to_vec(array.py()).map(Self)
    }
}

/// A row, a column and a value.
pub type Triplet = (usize, usize, f64);

/// The map `v ↦ A v + offset`, with A in compressed sparse rows: Python's `Affine`.
#[derive(FromPyObject)]
pub struct Csr {
    indptr: Array<isize>,
    indices: Array<isize>,
    data: Array<f64>,
    offset: Array<f64>,
}

impl Csr {
    pub fn offset(&self) -> &[f64] {
        &self.offset.0
    }

    /// The entries of A, row after row.
    pub fn triplets(&self) -> impl Iterator<Item = Triplet> {
        self.indptr.0.windows(2).enumerate().flat_map(move |(row, ends)| {
            let entry = move |k: usize| (row, self.indices.0[k] as usize, self.data.0[k]);
            (ends[0] as usize..ends[1] as usize).map(entry)
        })
    }
}
