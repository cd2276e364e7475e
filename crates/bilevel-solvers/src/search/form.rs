//! Which form of the penalty suits a problem.

use crate::follower::shape::Shape;
use crate::method::alternating::Split;
use bilevel_core::Error;
use bilevel_core::internal::Model;
use bilevel_prox::Prox;

/// Below this many variables and rows, first-order steps are so cheap that many starts are
/// worth more than fast ones.
const TINY: usize = 60;

pub(crate) fn is_tiny(model: &Model) -> bool {
    model.nx + model.ny + model.lower.count() < TINY
}

pub(crate) enum Form {
    Alternating(Box<Split>),
    Barrier,
    Nested,
    Tangent,
}

impl Form {
    /// `singular` says whether some function is singular on the bounds.
    pub fn of(model: &Model, shape: &Shape, singular: bool) -> Result<Self, Error> {
        let sparse = shape.plan.is_some() && model.x.groups().len() == 0;
        let bounded = model.y.low.iter().chain(&model.y.high).any(|limit| limit.is_finite());
        let free = || !bounded && model.y.diameter(model.ny).is_infinite();
        Ok(
            if sparse
                && shape.plain
                && let Some(split) = Split::of(model)?
            {
                Self::Alternating(Box::new(split))
            } else if sparse && !is_tiny(model) {
                Self::Barrier
            } else if model.lower.count() == 0 && (model.is_weighted() || singular || free()) {
                Self::Nested
            } else {
                Self::Tangent
            },
        )
    }
}
