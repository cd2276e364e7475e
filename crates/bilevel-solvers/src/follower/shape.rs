//! What the tapes prove about a problem, and whether sparse factorisations suit its follower.

use super::sparse::Plan;
use bilevel_core::Error;
use bilevel_core::internal::{Degree, Evaluator, Level, Model, Sparse, Threads, Wrt};

/// From this many entries in dense matrices, their products are several times cheaper for each
/// entry than sparse ones, which favours methods that only multiply.
const DENSE: usize = 900;

#[derive(Default)]
pub(crate) struct Shape {
    /// Whether both objectives are quadratic and all rows are linear. Their slopes are then right.
    pub plain: bool,
    /// Whether the follower's problem is a linear programme at each x.
    pub linear: bool,
    /// For a follower with rows and no prox term, whose derivatives are sparse and on the tape.
    pub plan: Option<Plan>,
}

impl Shape {
    pub fn of(model: &Model) -> Result<Self, Error> {
        let record = |level| {
            let mut evaluator = Evaluator::new(model, level, Threads::One);
            let w = [&model.start[model.nx..], &vec![1.0; model.prices(level)]].concat();
            evaluator.record(&model.start[..model.nx], &w, Wrt::Both)?;
            Ok::<_, Error>(evaluator)
        };
        let (mut lower, mut sparse) = (record(Level::Lower)?, Sparse::default());
        let (degrees, boxed) = (lower.degrees(), model.y.groups().len() == 0);
        let plain = boxed
            && Degree::is_plain(&degrees)
            && Degree::is_plain(&record(Level::Upper)?.degrees());
        if model.lower.count() == 0 || !boxed {
            return Ok(Self { plain, ..Self::default() });
        }
        lower.gradient(&[]);
        let read = lower.dense_work() < DENSE && lower.sparse(&mut sparse).is_some();
        let in_x = |k: u32| (k as usize) < model.nx;
        let flat = degrees[0] == Degree::Linear
            || (read && sparse.half.iter().all(|&(i, j, _)| in_x(i) || in_x(j)));
        Ok(Self {
            plain,
            linear: Degree::is_plain(&degrees) && flat,
            plan: read.then(|| Plan::new(model, &sparse, &degrees)).flatten(),
        })
    }
}
