//! A [`Program`] in HiGHS, whose dual simplex method starts each solve from the last basis.

use super::program::Program;
use crate::numerics::budget::{Meter, Outcome};
use crate::numerics::columns::Columns;
use highs::{Col, ColProblem, HighsModelStatus, Sense};
use std::time::Instant;

/// HiGHS's tolerances, in scaled units: as fine as the certificate's.
const TOLERANCE: f64 = 1e-9;
/// HiGHS drops smaller coefficients, and takes no lower setting.
const SMALLEST: f64 = 1e-12;
/// The most rounds of tangents in one solve. Each leaves about a quarter of the error.
const ROUNDS: usize = 40;
/// The boxes, in units, in which a point of an unbounded programme is sought.
const BOXES: [f64; 4] = [1e1, 1e3, 1e5, 1e7];

pub(super) struct Answer {
    /// A lower bound: infinity if there is no point, and minus infinity if none was found.
    pub value: f64,
    /// Where it was found, or a far point if there is no bound.
    pub point: Option<Vec<f64>>,
    /// Whether the value falls without limit. If not, HiGHS may have failed.
    pub ray: bool,
}

impl Answer {
    pub const INFEASIBLE: Self = Self { value: f64::INFINITY, point: None, ray: false };
}

type Ending = Result<(f64, Vec<f64>), HighsModelStatus>;

pub(super) struct Engine<'a> {
    program: &'a Program,
    meter: &'a Meter,
    /// `None` until it is first needed, and after a failure.
    highs: Option<highs::Model>,
    columns: Vec<Col>,
    bounds: Vec<(f64, f64)>,
    /// The time that HiGHS has run, against which it measures its limit.
    seconds: f64,
    failed: bool,
}

impl<'a> Engine<'a> {
    pub fn new(program: &'a Program, meter: &'a Meter) -> Self {
        let (highs, columns, bounds, seconds, failed) = Default::default();
        Self { program, meter, highs, columns, bounds, seconds, failed }
    }

    /// Minimises within `bounds`, until the squares are right to this `accuracy`, or the value
    /// has reached `enough`.
    pub fn minimise(
        &mut self,
        bounds: &[(f64, f64)],
        accuracy: impl Fn(f64) -> f64,
        enough: f64,
    ) -> Outcome<Answer> {
        let (mut answer, mut boxes) =
            (Answer { value: f64::NEG_INFINITY, ..Answer::INFEASIBLE }, BOXES.into_iter());
        for _ in 0..ROUNDS {
            let (value, point) = match self.run(bounds)? {
                Ok(optimum) => optimum,
                Err(HighsModelStatus::Infeasible) => return Ok(Answer::INFEASIBLE),
                Err(status) => {
                    answer.ray = status == HighsModelStatus::Unbounded;
                    let Some(reach) = boxes.next() else { break };
                    let Ok((_, point)) = self.run(&self.boxed(bounds, reach))? else { continue };
                    (f64::NEG_INFINITY, point)
                }
            };
            let accuracy = accuracy(if value.is_finite() { value } else { 0.0 });
            let done =
                value >= enough || (!self.add_tangents(&point, accuracy) && value.is_finite());
            answer = Answer { value, point: Some(point), ray: false };
            if done {
                break;
            }
        }
        Ok(answer)
    }

    /// `bounds`, with x, y and the multipliers within this `reach` of the centre's projection.
    fn boxed(&self, bounds: &[(f64, f64)], reach: f64) -> Vec<(f64, f64)> {
        let mut boxed = bounds.to_vec();
        for (low, high) in &mut boxed[..self.program.units.len()] {
            let centre = 0.0_f64.clamp(*low, *high);
            (*low, *high) = (low.max(centre - reach), high.min(centre + reach));
        }
        boxed
    }

    /// Cuts `point` off where its squares are too low, and says whether it did.
    fn add_tangents(&mut self, point: &[f64], accuracy: f64) -> bool {
        let (squares, mut added) = (&self.program.squares, false);
        let least = (accuracy / squares.len() as f64).max(2.0 * TOLERANCE);
        for &[sum, square] in squares {
            let (at, half) = (point[sum], 0.5 * point[sum] * point[sum]);
            if let Some(highs) = self.highs.as_mut().filter(|_| half - point[square] > least) {
                let row = [(self.columns[square], 1.0), (self.columns[sum], -at)];
                added |= highs.try_add_row(-half.., row).is_ok();
            }
        }
        added
    }

    /// The optimal value and point within `bounds`, or else how HiGHS ended. A basis on which it
    /// has failed would fail it again, so it then starts afresh, and tries once more.
    fn run(&mut self, bounds: &[(f64, f64)]) -> Outcome<Ending> {
        let ending = self.attempt(bounds)?;
        if self.highs.is_some() { Ok(ending) } else { self.attempt(bounds) }
    }

    fn attempt(&mut self, bounds: &[(f64, f64)]) -> Outcome<Ending> {
        self.meter.charge(|counts| &mut counts.upper)?;
        let Some(mut highs) = self.highs.take().or_else(|| self.load()) else {
            return Ok(Err(HighsModelStatus::LoadError));
        };
        for ((&column, old), &new) in self.columns.iter().zip(&mut self.bounds).zip(bounds) {
            if std::mem::replace(old, new) != new {
                highs.change_column_bounds(column, new.0..=new.1);
            }
        }
        if let Some(left) = self.meter.time_left() {
            highs.set_option("time_limit", self.seconds + left.as_secs_f64());
        }
        let (began, solved) = (Instant::now(), highs.try_solve());
        self.seconds += began.elapsed().as_secs_f64();
        self.failed |= solved.is_err();
        let Ok(solved) = solved else { return Ok(Err(HighsModelStatus::SolveError)) };
        let ending = match solved.status() {
            HighsModelStatus::Optimal => Ok((
                self.program.constant + solved.objective_value(),
                solved.get_solution().columns().to_vec(),
            )),
            status => Err(status),
        };
        let sure = matches!(
            ending,
            Ok(_) | Err(HighsModelStatus::Infeasible | HighsModelStatus::Unbounded)
        );
        self.highs = sure.then(|| solved.into());
        Ok(ending)
    }

    fn load(&mut self) -> Option<highs::Model> {
        let (Program { costs, columns, rows, entries, .. }, mut empty) =
            (self.program, ColProblem::new());
        let rows = Vec::from_iter(rows.iter().map(|&(low, high)| empty.add_row(low..=high)));
        // The columns come later, as options only apply to what is added after them.
        let mut highs = empty.try_optimise(Sense::Minimise).ok()?;
        highs.set_option("small_matrix_value", SMALLEST);
        highs.set_option("primal_feasibility_tolerance", TOLERANCE);
        highs.set_option("dual_feasibility_tolerance", TOLERANCE);
        highs.set_option("presolve", "off");
        // This is an error if the program has already run HiGHS on more threads.
        highs.set_option("threads", i32::from(!self.failed));
        let matrix = Columns::new(rows.len(), columns.len(), entries);
        let column = |(j, &(low, high)): (usize, &(f64, f64))| {
            let terms = matrix.column(j).filter(|term| term.1 != 0.0);
            highs
                .try_add_column(costs[j], low..=high, terms.map(|(i, value)| (rows[i], value)))
                .ok()
        };
        self.columns = columns.iter().enumerate().map(column).collect::<Option<_>>()?;
        (self.bounds, self.seconds) = (columns.clone(), 0.0);
        Some(highs)
    }
}
