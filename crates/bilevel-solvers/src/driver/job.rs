//! The tolerance, observers and budget that all the searches of one call share.

use crate::numerics::{Meter, settle};
use crate::problem::{Context, Iterate, Scale, Start, Structure, Survey};
use crate::report::progress::{UNWATCHED, Watch};
use crate::{Solution, Status, verify};
use bilevel_core::Error;
use bilevel_core::internal::Model;

/// The lower level's solution at some x, with the scaling in which it was verified.
pub(crate) struct Response {
    pub iterate: Iterate,
    pub status: Status,
    pub scale: Scale,
    pub structure: Structure,
}

#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    pub tolerance: f64,
    pub watch: &'a Watch,
    pub meter: &'a Meter,
    /// The number of starts, if it is fixed.
    pub starts: Option<usize>,
    /// What is added to the number of each seeded start, so that another search takes other ones.
    pub seed: usize,
    /// Whether the user gets the result. Only then does a search begin with a feasible point, go on
    /// for long at the evidence of better minima, and look for ties.
    pub is_final: bool,
}

impl<'a> Job<'a> {
    /// An auxiliary job with the default starts.
    pub fn new(tolerance: f64, meter: &'a Meter) -> Self {
        Self { tolerance, watch: &UNWATCHED, meter, starts: None, seed: 0, is_final: false }
    }

    /// This job without observers, for an auxiliary search whose points are not to be reported.
    pub fn unobserved(self) -> Self {
        Self { watch: &UNWATCHED, is_final: false, ..self }
    }

    /// As [`Self::unobserved`], with a single start.
    pub fn single_start(self) -> Self {
        Self { starts: Some(1), ..self.unobserved() }
    }

    pub fn context(self, survey: &'a Survey, model: &'a Model<'a>) -> Context<'a> {
        survey.context(model, self.tolerance, self.watch)
    }

    /// Does `work` on a `share` of the meter, and counts what that has spent.
    pub fn on<R>(self, share: Meter, work: impl FnOnce(Job) -> R) -> R {
        self.meter.spend(share, |meter| work(Job { meter, ..self }))
    }

    /// The best local solution from `first` and further starts, with x taken as continuous.
    pub fn search(self, model: &Model, first: Start) -> Result<Solution, Error> {
        self.on(self.meter.share(1), |job| {
            let survey = Survey::of(model, job.meter)?;
            super::solve(job, job.context(&survey, model), first)
        })
    }

    /// Solves the lower level from the model's starting y. `x` may lie outside its bounds.
    pub fn respond(self, model: &Model, x: &[f64]) -> Result<Response, Error> {
        let model = &model.at_x(x)?;
        let (survey, mut iterate) =
            (Survey::of(model, self.meter)?, Iterate::new(model, &model.start));
        let mut scale = survey.scale.clone();
        let context = self.context(&survey, model);
        let status = verify::lower::solve(context, (&mut iterate, &mut scale), self.meter);
        let status = settle(status)?.unwrap_or_else(|halt| halt);
        Ok(Response { iterate, status, scale, structure: survey.structure })
    }

    /// A solution at `iterate` that claims only this `status`, with a partial certificate.
    pub fn report(
        self,
        (survey, model): (&Survey, &Model),
        iterate: Iterate,
        status: Status,
    ) -> Result<Solution, Error> {
        let (certificate, objective) = self.on(self.meter.share(1), |job| {
            verify::partial(job.context(survey, model), &iterate, job.meter)
        })?;
        Solution::new(model, iterate, objective, status, certificate)
    }
}
