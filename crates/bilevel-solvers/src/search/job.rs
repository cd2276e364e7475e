//! What all the searches of one call share, whichever problems they are on.

use super::Search;
use super::context::{Context, Survey};
use super::start::Start;
use crate::numerics::budget::Meter;
use crate::report::progress::{UNWATCHED, Watch};
use crate::scaled::iterate::Iterate;
use crate::{Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::Model;

#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    pub tolerance: f64,
    pub watch: &'a Watch,
    pub meter: &'a Meter,
    /// The number of starts, if it is fixed.
    pub starts: Option<usize>,
}

impl<'a> Job<'a> {
    /// For a search whose points are no answers yet, so that nobody hears of them.
    pub fn quiet(self) -> Self {
        Self { watch: &UNWATCHED, ..self }
    }

    /// Likewise, for a single descent.
    pub fn aside(self) -> Self {
        Self { starts: Some(1), ..self.quiet() }
    }

    pub fn survey(self, model: &Model) -> Result<Survey, Error> {
        Survey::of(model, self.meter)
    }

    pub fn context(self, survey: &'a Survey, model: &'a Model<'a>) -> Context<'a> {
        let (Self { tolerance, watch, .. }, Survey { scale, shape, form }) = (self, survey);
        Context { model, scale, shape, form, tolerance, watch }
    }

    /// Does `work` on a `share` of the meter, and counts what that has spent.
    pub fn on<R>(self, share: Meter, work: impl FnOnce(Job) -> R) -> R {
        let result = work(Job { meter: &share, ..self });
        self.meter.absorb(share.evaluations(), share.work());
        result
    }

    /// The best local solution from `first` and further starts, with x taken as continuous.
    pub fn search(self, model: &Model, first: Start) -> Result<Solution, Error> {
        self.on(self.meter.share(1), |job| {
            let survey = job.survey(model)?;
            Search::solve(job.context(&survey, model), job.meter, first, job.starts)
        })
    }

    /// A solution at `iterate` that claims only this `status`, with what three evaluations tell.
    pub fn report(
        self,
        (survey, model): (&Survey, &Model),
        iterate: Iterate,
        status: Status,
    ) -> Result<Solution, Error> {
        let (certificate, objective) = self.on(self.meter.share(1), |job| {
            job.context(survey, model).glance(&iterate, &survey.scale, job.meter)
        })?;
        Solution::new(model, iterate, objective, status, certificate)
    }
}
