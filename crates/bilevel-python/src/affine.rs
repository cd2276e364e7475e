//! Affine maps of a function's columns, each recorded in the cheapest way that its pattern allows.

use crate::arrays::{Csr, Triplet};
use bilevel::{Error, Matrix, Var, dot, matvec, vector};
use std::borrow::Cow;
use std::ops::Range;

/// Up to this many entries, scalar operations cost less than one vector operation.
const FEW: usize = 8;
/// A product takes a whole range of variables while it uses one in this many. That spares a copy.
const SPARSEST_RANGE: usize = 8;

/// The columns, in three segments: x, y, and then the multipliers and the results of operations.
pub type Columns<'a> = [&'a [Var]; 3];

/// The columns of one segment that a part reads.
enum Input {
    Range(Range<usize>),
    List(Vec<usize>),
}

impl Input {
    fn new(columns: Vec<usize>) -> Self {
        let range = columns[0]..columns[0] + columns.len();
        if range.clone().eq(columns.iter().copied()) {
            Self::Range(range)
        } else {
            Self::List(columns)
        }
    }

    fn read<'a>(&self, segment: &'a [Var]) -> Cow<'a, [Var]> {
        match self {
            Self::Range(range) => segment[range.clone()].into(),
            Self::List(columns) => columns.iter().map(|&column| segment[column]).collect(),
        }
    }
}

/// A linear map of one segment.
enum Part {
    Select(Input),
    Sum(Input),
    Dot(Input, Vec<f64>),
    Product(Input, Matrix),
    Scalars(Vec<Triplet>),
}

impl Part {
    /// The `entries` come row after row. A segment of `variables` may be read beyond them.
    fn new(rows: usize, mut entries: Vec<Triplet>, variables: bool) -> Result<Self, Error> {
        let mut columns = Vec::from_iter(entries.iter().map(|entry| entry.1));
        let ones = entries.iter().all(|entry| entry.2 == 1.0);
        let one_each = entries.windows(2).all(|pair| pair[0].0 < pair[1].0);
        Ok(if one_each && ones && entries.len() == rows {
            Self::Select(Input::new(columns))
        } else if one_each || entries.len() <= FEW {
            Self::Scalars(entries)
        } else if rows == 1 && ones {
            Self::Sum(Input::new(columns))
        } else if rows == 1 {
            Self::Dot(Input::new(columns), entries.iter().map(|entry| entry.2).collect())
        } else {
            columns.sort_unstable();
            columns.dedup();
            let range = columns[0]..columns[columns.len() - 1] + 1;
            if variables && range.len() <= SPARSEST_RANGE * columns.len() {
                columns = range.collect();
            }
            for (_, column, _) in &mut entries {
                *column = columns.partition_point(|other| other < column);
            }
            let matrix = Matrix::from_triplets(rows, columns.len(), &entries)?;
            Self::Product(Input::new(columns), matrix)
        })
    }

    /// Adds the image of `segment` to `total`, which is `None` while it is zero.
    fn add<'a>(&self, rows: usize, segment: &'a [Var], total: &mut Option<Cow<'a, [Var]>>) {
        let image = match self {
            Self::Select(input) => input.read(segment),
            Self::Sum(input) => vec![vector::sum(&input.read(segment))].into(),
            Self::Dot(input, factors) => vec![dot(factors, &input.read(segment))].into(),
            Self::Product(input, matrix) => matvec(matrix, &input.read(segment)).into(),
            Self::Scalars(entries) => {
                let total = total.get_or_insert_with(|| zeros(rows)).to_mut();
                return entries.iter().for_each(|&(i, j, factor)| total[i] += segment[j] * factor);
            }
        };
        match total {
            Some(total) => total.to_mut().iter_mut().zip(&*image).for_each(|(sum, &v)| *sum += v),
            None => *total = Some(image),
        }
    }
}

fn zeros<'a>(len: usize) -> Cow<'a, [Var]> {
    vec![Var::from(0.0); len].into()
}

/// `A columns - targets`
pub struct Affine {
    rows: usize,
    parts: Vec<(usize, Part)>,
    /// `None` if all are zero.
    targets: Option<Vec<f64>>,
}

impl Affine {
    /// The columns of `csr` count through the segments, of which two have the lengths `nx` and `ny`.
    pub fn new(csr: &Csr, [nx, ny]: [usize; 2]) -> Result<Self, Error> {
        let (offset, mut parts) = (csr.offset(), Vec::new());
        for (segment, range) in [0..nx, nx..nx + ny, nx + ny..usize::MAX].into_iter().enumerate() {
            let inside = csr.triplets().filter(|entry| range.contains(&entry.1));
            let entries = Vec::from_iter(inside.map(|(i, j, value)| (i, j - range.start, value)));
            if !entries.is_empty() {
                parts.push((segment, Part::new(offset.len(), entries, segment < 2)?));
            }
        }
        let targets = offset.iter().any(|&c| c != 0.0).then(|| offset.iter().map(|c| -c).collect());
        Ok(Self { rows: offset.len(), parts, targets })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    fn linear<'a>(&self, columns: Columns<'a>) -> Cow<'a, [Var]> {
        let mut total = None;
        for (segment, part) in &self.parts {
            part.add(self.rows, columns[*segment], &mut total);
        }
        total.unwrap_or_else(|| zeros(self.rows))
    }

    pub fn apply<'a>(&self, columns: Columns<'a>) -> Cow<'a, [Var]> {
        let mut image = self.linear(columns);
        if let Some(targets) = &self.targets {
            image.to_mut().iter_mut().zip(targets).for_each(|(v, &target)| *v -= target);
        }
        image
    }

    /// The sum of the squared entries of the image, as one step.
    pub fn sum_of_squares(&self, columns: Columns) -> Var {
        match &self.targets {
            Some(targets) => 2.0 * vector::least_squares(&self.linear(columns), targets),
            None => vector::norm_squared(&self.linear(columns)),
        }
    }
}
