//! The time of one prox, by operator and length.

use bilevel_prox::*;
use criterion::{BatchSize, BenchmarkId, Criterion, Throughput};

type Named = Vec<(&'static str, Box<dyn Prox<f64>>)>;

fn random(len: usize, seed: u64) -> Vec<f64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| 2.0 * rng.f64() - 1.0).collect()
}

/// Parameters grow with the length, so that every operator stays active.
fn on_vectors(len: usize) -> Result<Named, ProxError> {
    let size = len as f64;
    let groups = (0..len / 10).map(|g| (10 * g..10 * g + 10).collect()).collect();
    Ok(vec![
        ("L1Norm", Box::new(L1Norm::new(0.3)?)),
        ("L2Norm", Box::new(L2Norm::new(0.3 * size.sqrt())?)),
        ("LInfNorm", Box::new(LInfNorm::new(0.1 * size)?)),
        ("GroupLasso", Box::new(GroupLasso::new(1.0, groups)?)),
        ("TotalVariation", Box::new(TotalVariation::new(0.5)?)),
        ("L1Ball", Box::new(L1Ball::new(0.1 * size)?)),
        ("L2Ball", Box::new(L2Ball::new(0.2 * size.sqrt())?)),
        ("Simplex", Box::new(Simplex::new(1.0)?)),
        ("Hyperplane", Box::new(Hyperplane::new(random(len, 1), 1.0)?)),
        ("SecondOrderCone", Box::new(SecondOrderCone::new())),
    ])
}

fn on_matrices(order: usize) -> Result<Named, ProxError> {
    let len = order * order;
    let rows: Vec<_> = (0..order).map(|i| random(len, i as u64)).collect();
    Ok(vec![
        ("PsdCone", Box::new(PsdCone::new(order)?)),
        ("NuclearNorm", Box::new(NuclearNorm::new(1.0, order, order)?)),
        ("AffineSet", Box::new(AffineSet::new(&rows, vec![1.0; order])?)),
    ])
}

fn measure(criterion: &mut Criterion, name: &str, len: usize, op: &dyn Prox<f64>) {
    let point = random(len, 0);
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(len as u64));
    group.bench_function(BenchmarkId::from_parameter(len), |bencher| {
        bencher.iter_batched_ref(|| point.clone(), |v| op.prox(1.0, v), BatchSize::LargeInput);
    });
}

fn main() -> Result<(), ProxError> {
    let mut criterion = Criterion::default().configure_from_args();
    for len in [100, 10_000] {
        for (name, op) in on_vectors(len)? {
            measure(&mut criterion, name, len, &op);
            let bounded = Bounded::new(op, vec![-0.3; len], vec![0.3; len])?;
            measure(&mut criterion, &format!("Bounded {name}"), len, &bounded);
        }
    }
    for order in [10, 50] {
        for (name, op) in on_matrices(order)? {
            measure(&mut criterion, name, order * order, &op);
        }
    }
    criterion.final_summary();
    Ok(())
}
