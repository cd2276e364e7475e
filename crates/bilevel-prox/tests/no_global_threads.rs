//! The matrix operators with faer's global parallelism disabled, so that any use of it panics.
//!
//! That setting is shared by a whole process, so this test has a binary of its own.

use bilevel_prox::*;

#[track_caller]
fn check(op: impl Prox<f64>, mut v: Vec<f64>, prox: &[f64], value: f64) {
    op.prox(1.0, &mut v);
    assert!(v.iter().zip(prox).all(|(a, b)| (a - b).abs() < 1e-11), "{v:?}");
    assert!((op.value(&v) - value).abs() <= 1e-11 * (1.0 + value), "{}", op.value(&v));
}

#[test]
fn matrix_operators_need_no_global_parallelism() -> Result<(), ProxError> {
    faer::disable_global_parallelism();
    // faer changes its algorithms with the size and the shape.
    for n in [2, 150] {
        let size = n as f64;
        // A matrix of ones has one singular value: the root of its number of entries.
        for (rows, cols) in [(n, n), (n, 4 * n), (4 * n, n)] {
            let (len, root) = (rows * cols, ((rows * cols) as f64).sqrt());
            let shrunk = vec![1.0 - 1.0 / root; len];
            check(NuclearNorm::new(1.0, rows, cols)?, vec![1.0; len], &shrunk, root - 1.0);
        }
        // Less the identity, it has the eigenvalue n - 1, and all others are -1.
        let hollow = (0..n * n).map(|k| f64::from(k % (n + 1) != 0)).collect();
        check(PsdCone::new(n)?, hollow, &vec![1.0 - 1.0 / size; n * n], 0.0);

        let ones = vec![vec![1.0; n]; n];
        let quadratic = Quadratic::new(&ones, vec![1.0; n])?;
        check(quadratic, vec![size + 2.0; n], &ones[0], size * size / 2.0 + size);
        check(AffineSet::new(&ones, vec![size; n])?, vec![3.0; n], &ones[0], 0.0);
    }
    Ok(())
}
