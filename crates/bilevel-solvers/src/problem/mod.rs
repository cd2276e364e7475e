//! The problem as methods see it: its structure, its scaling, the oracle, and the monitor of a run.

mod augmented;
pub(crate) mod bilinear;
mod context;
mod decomposition;
mod expansion;
mod function;
mod iterate;
pub(crate) mod kkt;
mod monitor;
mod oracle;
mod pattern;
mod scale;
pub(crate) mod scaling;
pub(crate) mod settings;
mod splitting;
mod start;
mod structure;
mod tolerance;

pub(crate) use augmented::{Augmented, MAX_BETA, violation};
pub(crate) use bilinear::{Bilinear, DUAL, PRIMAL};
pub(crate) use context::{Context, Fit, Survey};
pub(crate) use decomposition::{Decomposition, View};
pub(crate) use expansion::Expansion;
pub(crate) use function::{COLUMNS_PER_EVALUATION, COSTLY, Function, Terms};
pub(crate) use iterate::{Duals, Iterate, Scaled, lower_objective};
pub(crate) use monitor::{Candidate, Monitor, Run, rank};
pub(crate) use oracle::{Moving, Oracle};
pub(crate) use pattern::{Pattern, arrange};
pub(crate) use scale::Scale;
pub(crate) use splitting::{Blocks, Splitting};
pub(crate) use start::{Penalty, Start, sample_around, sample_point, sample_x};
pub(crate) use structure::Structure;
pub(crate) use tolerance::{
    DIVERGENCE, ESCAPE, NEARLY_FEASIBLE, ROUGHLY_FEASIBLE, Tolerance, USABLE,
};
