//! Real data for the examples, from the copies that the `smartcore` crate bundles.
#![allow(dead_code, reason = "each program that includes this file uses a part of it")]

use bilevel::Matrix;
use smartcore::dataset::{self, Dataset};

/// Rows of features, each with its target.
#[derive(Clone)]
pub struct Samples {
    pub rows: Vec<Vec<f64>>,
    pub targets: Vec<f64>,
}

/// The progress of diabetes after one year in 442 patients, with 10 features each.
///
/// From Efron, Hastie, Johnstone and Tibshirani, "Least Angle Regression" (2004).
pub fn diabetes() -> Samples {
    Samples::load(dataset::diabetes::load_dataset(), f64::from)
}

/// 569 breast masses with 30 features each, whose diagnoses are given as -1 and 1.
///
/// The Wisconsin diagnostic data of Wolberg, Street and Mangasarian, from the UCI repository.
pub fn breast_cancer() -> Samples {
    Samples::load(dataset::breast_cancer::load_dataset(), |class| 2.0 * f64::from(class) - 1.0)
}

/// 1797 handwritten digits of 8 by 8 pixels, row by row, with the ink scaled to `[0, 1]`.
///
/// "Optical Recognition of Handwritten Digits" by Alpaydin and Kaynak, from the UCI repository.
pub fn digits() -> Samples {
    let mut samples = Samples::load(dataset::digits::load_dataset(), f64::from);
    samples.rows.iter_mut().flatten().for_each(|ink| *ink /= 16.0);
    samples
}

impl Samples {
    fn load<T>(set: Dataset<f32, T>, target: impl Fn(T) -> f64) -> Self {
        let widen = |row: &[f32]| row.iter().copied().map(f64::from).collect();
        let rows = set.data.chunks(set.num_features).map(widen).collect();
        Self { rows, targets: set.target.into_iter().map(target).collect() }
    }

    /// The number of samples.
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// The number of features.
    pub fn width(&self) -> usize {
        self.rows[0].len()
    }

    /// The samples with these indices.
    pub fn select(&self, indices: impl IntoIterator<Item = usize>) -> Self {
        let sample = |i: usize| (self.rows[i].clone(), self.targets[i]);
        let (rows, targets) = indices.into_iter().map(sample).unzip();
        Self { rows, targets }
    }

    /// Disjoint random parts of these sizes.
    pub fn split<const N: usize>(&self, sizes: [usize; N], seed: u64) -> [Self; N] {
        let mut order: Vec<usize> = (0..self.count()).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        let mut rest = order.into_iter();
        sizes.map(|size| self.select(rest.by_ref().take(size)))
    }

    /// The features, one row for each sample.
    pub fn matrix(&self) -> Matrix {
        Matrix::from_fn(self.count(), self.width(), |i, j| self.rows[i][j])
    }

    /// The features and a last column of ones, whose coefficient is an intercept.
    pub fn matrix_with_ones(&self) -> Matrix {
        let entry = |i: usize, j: usize| self.rows[i].get(j).copied().unwrap_or(1.0);
        Matrix::from_fn(self.count(), self.width() + 1, entry)
    }
}

/// Gives each feature mean 0 and variance 1 in the first part, and maps the other parts alike, so
/// that nothing about them leaks into training.
pub fn standardise<const N: usize>(mut parts: [Samples; N]) -> [Samples; N] {
    for j in 0..parts[0].width() {
        let column = || parts[0].rows.iter().map(|row| row[j]);
        let centre = mean(column());
        let spread = mean(column().map(|v| (v - centre).powi(2))).sqrt();
        for row in parts.iter_mut().flat_map(|part| &mut part.rows) {
            row[j] = if spread > 0.0 { (row[j] - centre) / spread } else { 0.0 };
        }
    }
    parts
}

/// The arithmetic mean. Of booleans, it is the share that is true.
pub fn mean(values: impl IntoIterator<Item: Into<f64>>) -> f64 {
    let add = |(sum, count), value| (sum + value, count + 1.0);
    let (sum, count) = values.into_iter().map(Into::<f64>::into).fold((0.0, 0.0), add);
    sum / count
}
