//! Where a run begins, and with which penalty.

use crate::problem::{Iterate, Scale};
use bilevel_core::internal::Model;
use bilevel_prox::Prox;

/// The first penalties of later starts, in turn. Small ones alone would all forget their points.
const PENALTIES: [Penalty; 4] = [
    Penalty { rho: 1.0, solve_lower: false },
    Penalty::MEDIUM,
    Penalty { rho: 100.0, solve_lower: false },
    Penalty { rho: 3.0, solve_lower: true },
];
/// How far later starts lie from the first, in scaled units, where the box is too wide.
const RADII: [f64; 3] = [3.0, 1.0, 10.0];
/// The shares of x that the starts around a minimum draw anew, in turn. Small ones keep most of what
/// is good about it, and large ones leave its basin.
const SHARES: [f64; 5] = [0.1, 1.0, 0.3, 0.5, 0.2];
/// A box wider than this, in scaled units, is too wide to sample uniformly.
const WIDEST: f64 = 100.0;

/// How the penalty begins.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Penalty {
    /// The first ρ, in scaled units.
    pub rho: f64,
    /// Whether y first becomes the lower-level solution.
    pub solve_lower: bool,
}

impl Penalty {
    /// Near the high-point relaxation, which tends to find good minima, and forgets the start.
    pub const TINY: Self = Self { rho: 0.1, solve_lower: false };
    /// Depends a little on the start's x.
    pub const SMALL: Self = Self { rho: 0.5, solve_lower: false };
    /// Descends from the start.
    pub const MEDIUM: Self = Self { rho: 10.0, solve_lower: true };
    /// Stays in even a narrow basin.
    pub const LARGE: Self = Self { rho: 1e3, solve_lower: true };
}

#[derive(Clone)]
pub(crate) struct Start {
    /// In the user's units.
    pub iterate: Iterate,
    /// Without one, the run keeps the iterate's own multipliers and ρ.
    pub penalty: Option<Penalty>,
}

impl Start {
    pub fn with(iterate: Iterate, penalty: Penalty) -> Self {
        Self { iterate, penalty: Some(penalty) }
    }

    /// At seeded point number `index` around a `minimum`. Every other one draws only its `inert`
    /// entries anew, if it has any.
    pub fn around(
        model: &Model,
        scale: &Scale,
        index: usize,
        (minimum, inert): (&[f64], &[usize]),
    ) -> Self {
        let mut point = sample_around(model, scale, index, minimum);
        if !inert.is_empty() && index % 4 == 1 {
            let seeded = sample_point(model, scale, index);
            point.copy_from_slice(minimum);
            inert.iter().for_each(|&i| point[i] = seeded[i]);
        }
        Self::with(Iterate::new(model, &point), Penalty::MEDIUM)
    }

    /// Start number `index`, from 1.
    pub fn sample(model: &Model, scale: &Scale, index: usize, small: bool) -> Self {
        // Among very many minima, the one nearest to a random point is a poor one.
        let penalty = if small || index.is_multiple_of(4) {
            PENALTIES[(index + index / PENALTIES.len()) % PENALTIES.len()]
        } else {
            Penalty::SMALL
        };
        Self::with(Iterate::new(model, &sample_point(model, scale, index)), penalty)
    }
}

/// Seeded point number `index`, in the box or around the first start, in the user's units.
pub(crate) fn sample_point(model: &Model, scale: &Scale, index: usize) -> Vec<f64> {
    let mut point: Vec<f64> = sample(model, scale, index, false).collect();
    model.project(&mut point);
    point
}

/// `centre` with a share of its x taken from that point, or at times all of it.
pub(crate) fn sample_around(
    model: &Model,
    scale: &Scale,
    index: usize,
    centre: &[f64],
) -> Vec<f64> {
    let (mut point, mut random) =
        (sample_point(model, scale, index), fastrand::Rng::with_seed(!index as u64));
    let (share, certain) = (SHARES[index % SHARES.len()], random.usize(..model.nx.max(1)));
    for (i, (entry, &own)) in point.iter_mut().zip(centre).enumerate() {
        if i >= model.nx || (i != certain && random.f64() >= share) {
            *entry = own;
        }
    }
    model.project(&mut point);
    point
}

/// The x of that point, or of one on the `diagonal`.
pub(crate) fn sample_x(model: &Model, scale: &Scale, index: usize, diagonal: bool) -> Vec<f64> {
    let mut x: Vec<f64> = sample(model, scale, index, diagonal).take(model.nx).collect();
    model.x.prox(0.0, &mut x);
    x
}

fn sample(model: &Model, scale: &Scale, index: usize, diagonal: bool) -> impl Iterator<Item = f64> {
    let mut random = fastrand::Rng::with_seed(index as u64);
    let place = move |(i, (&centre, unit)): (usize, (&f64, &f64))| {
        let (low, high) = model.bounds(i);
        let narrow = high - low <= WIDEST * unit;
        let radius = if narrow { f64::INFINITY } else { RADII[index % RADII.len()] * unit };
        let (low, high) = (low.max(centre - radius), high.min(centre + radius));
        // The van der Corput sequence spreads the first variable evenly, which is often all of x.
        let corput = f64::from((index as u32).reverse_bits()) / 2f64.powi(32);
        low + (high - low) * if i == 0 || diagonal { corput } else { random.f64() }
    };
    model.start.iter().zip(&scale.units).enumerate().map(place)
}
