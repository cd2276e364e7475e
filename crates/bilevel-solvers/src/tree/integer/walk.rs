//! An iterated local search over integer vectors (Lourenço, Martin and Stützle, 2003). It proposes
//! one point at a time and is told its value, so that many searches can share one solve.
//!
//! A descent takes the best *flip*, which moves one entry by 1, or else the best *swap*, which raises
//! one entry and lowers another. Moves are tried in the order of what they gave last, and the first
//! is taken that beats the estimates of the rest: the lazy greedy rule of Minoux (1978). A *kick* of
//! several random moves then leads to the next descent.

use super::rows::{Rows, Step};
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

/// A box of up to this many points is enumerated.
const SMALL: f64 = 32.0;
/// A swap is tried if the product of its two steps' ranks is at most this many times the number of
/// entries: in any descent, and around the best point.
const SWAPS: [usize; 2] = [1, 32];
/// The search ends once this many descents in a row have returned to the best point, unless this
/// share of all moves has changed nothing. Plateaus hide what lies beyond them.
const AGREEMENT: usize = 8;
const LEVEL_SHARE: f64 = 0.1;
/// It also ends after this many kicks in a row that have led to known points only.
const STALE: usize = 200;
/// From this many flips that gain, they are tried together whenever their number has doubled.
const LEAP: usize = 8;
/// A flip that uses less than this share of a budget counts as using that.
const FREE: f64 = 1e-6;
/// The work of listing one move, or of looking up its value.
const MOVE_WORK: usize = 200;

/// How far a search goes from its best point.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Depth {
    Flips,
    /// With the likeliest swaps, and with many.
    Swaps,
    ManySwaps,
    Kicks,
}

#[derive(Clone, Copy)]
struct Move {
    /// The second step of a flip is zero.
    steps: [Step; 2],
    /// The change of the value: predicted while the move waits, and then measured.
    change: f64,
    /// The factor on that by which moves are ranked. It favours flips that use less of a budget.
    weight: f64,
}

impl Move {
    fn rank(&self) -> f64 {
        self.weight * self.change
    }
}

const STAY: Move = Move { steps: [(0, 0.0); 2], change: 0.0, weight: 1.0 };

pub(super) struct Walk {
    bounds: Vec<(f64, f64)>,
    rows: Rows,
    /// The least change of the value that counts.
    resolution: f64,
    random: fastrand::Rng,
    depth: Depth,
    /// The values of all points so far, by their hashes.
    known: HashMap<u64, f64>,
    /// What each entry's last step down and last step up has changed.
    estimates: Vec<[f64; 2]>,
    first: Vec<f64>,
    best: (Vec<f64>, f64),
    /// The descent's point, its hash, and its value once that is known.
    here: Vec<f64>,
    hash: u64,
    value: Option<f64>,
    /// The moves to try, the likeliest last, and whether those are swaps.
    queue: Vec<Move>,
    swaps: bool,
    /// The move that awaits its value, and the best that has lowered it.
    trial: Move,
    leader: Option<Move>,
    /// The flips that have lowered the descent's value, and the point with all of them that fit, if
    /// that awaits its value. It serves a search that is cut short before it has tried the rest.
    gains: Vec<Move>,
    leap: Option<Vec<f64>>,
    /// The points of a small box that are still to be visited.
    unvisited: Option<usize>,
    /// The last descents that returned to the best point, and the last kicks that met nothing new.
    agreeing: usize,
    stale: usize,
    /// The moves that have changed nothing.
    level: usize,
    /// Not yet booked on a meter.
    pub work: usize,
}

fn hash(k: usize, value: f64) -> u64 {
    let mut hasher = DefaultHasher::new();
    (k, value as i64).hash(&mut hasher);
    hasher.finish()
}

impl Walk {
    /// Around the `first` point, which meets the `rows`.
    pub fn new(
        first: Vec<f64>,
        (bounds, rows): (Vec<(f64, f64)>, Rows),
        resolution: f64,
        seed: u64,
    ) -> Self {
        let count: f64 = bounds.iter().map(|(low, high)| high - low + 1.0).product();
        Self {
            bounds,
            rows,
            resolution,
            random: fastrand::Rng::with_seed(seed),
            depth: Depth::Flips,
            known: HashMap::new(),
            estimates: vec![[f64::NEG_INFINITY; 2]; first.len()],
            best: (first.clone(), f64::INFINITY),
            here: first.clone(),
            first,
            hash: 0,
            value: None,
            queue: Vec::new(),
            swaps: false,
            trial: STAY,
            leader: None,
            gains: Vec::new(),
            leap: None,
            unvisited: (count <= SMALL).then_some(count as usize),
            agreeing: 0,
            stale: 0,
            level: 0,
            work: 0,
        }
    }

    /// Begins a search of this `depth` at the best `point`, which has this `value`.
    pub fn begin(&mut self, (point, value): (Vec<f64>, f64), depth: Depth) {
        (self.best, self.depth) = ((point.clone(), value), depth);
        self.jump(point);
        self.tell(value);
    }

    /// Has every point evaluated anew, for when the values have become more accurate.
    pub fn forget_values(&mut self) {
        self.known.clear();
    }

    /// Whether every point has been evaluated.
    pub fn is_exhausted(&self) -> bool {
        self.unvisited == Some(0)
    }

    /// Picks the next [point](Self::point) whose value is wanted, unless the search has ended.
    pub fn propose(&mut self) -> bool {
        while self.leap.is_none() && (self.value.is_none() || self.advance()) {
            self.work += MOVE_WORK;
            let Some(&value) = self.known.get(&self.trial_hash()) else { return true };
            self.learn(value);
        }
        self.leap.is_some()
    }

    pub fn point(&self) -> impl Iterator<Item = f64> {
        let moved =
            |k: usize| self.trial.steps.iter().filter(move |step| step.0 == k).map(|step| step.1);
        let leap = self.leap.as_ref();
        self.here.iter().enumerate().map(move |(k, &value)| {
            leap.map_or_else(|| moved(k).fold(value, |sum, step| sum + step), |leap| leap[k])
        })
    }

    /// Takes the value of that point, which is infinite if it is not feasible.
    pub fn tell(&mut self, value: f64) {
        if let Some(leap) = self.leap.take() {
            if value < self.best.1 - self.resolution {
                self.best = (leap, value);
            }
            return;
        }
        self.known.insert(self.trial_hash(), value);
        self.stale = 0;
        self.level +=
            usize::from(self.value.is_some_and(|own| (value - own).abs() <= self.resolution));
        self.learn(value);
    }

    fn trial_hash(&self) -> u64 {
        let change = |&(k, step): &Step| hash(k, self.here[k]) ^ hash(k, self.here[k] + step);
        self.trial.steps.iter().map(change).fold(self.hash, |all, change| all ^ change)
    }

    fn estimate(&mut self, (k, step): Step) -> &mut f64 {
        &mut self.estimates[k][usize::from(step > 0.0)]
    }

    fn learn(&mut self, value: f64) {
        if value < self.best.1 - self.resolution {
            (self.best, self.agreeing) = ((self.point().collect(), value), 0);
        }
        let Some(own) = self.value else {
            self.value = Some(value);
            return self.list_flips();
        };
        let (change, [first, second]) = (value - own, self.trial.steps);
        let rest = if second.1 == 0.0 { 0.0 } else { *self.estimate(second) };
        if (own + rest).is_finite() {
            *self.estimate(first) = change - rest;
        }
        let measured = Move { change, ..self.trial };
        if change < -self.resolution {
            if self.leader.is_none_or(|leader| measured.rank() < leader.rank()) {
                self.leader = Some(measured);
            }
            self.gains.extend((!self.swaps && self.depth < Depth::Kicks).then_some(measured));
            if self.gains.len() >= LEAP && self.gains.len().is_power_of_two() {
                self.prepare_leap();
            }
        }
    }

    fn prepare_leap(&mut self) {
        let (mut point, mut rows) = (self.here.clone(), self.rows.clone());
        self.gains.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
        for &Move { steps: steps @ [(k, step), _], .. } in &self.gains {
            if point[k] == self.here[k] && rows.allow(steps) {
                point[k] += step;
                rows.shift((k, step));
            }
        }
        self.leap = Some(point);
    }

    /// Goes on to the next trial, and says whether there is one.
    fn advance(&mut self) -> bool {
        loop {
            let bar = self.leader.map_or(f64::INFINITY, |leader| leader.rank());
            if let Some(next) = self.queue.pop_if(|next| next.rank() < bar || self.leader.is_none())
            {
                self.trial = next;
                return true;
            } else if let Some(leader) = self.leader.take() {
                if leader.steps[1].1 == 0.0 && leader.change.is_finite() {
                    *self.estimate((leader.steps[0].0, -leader.steps[0].1)) = -leader.change;
                }
                self.trial = leader;
                self.jump(self.point().collect());
                return true;
            } else if self.swaps || self.depth == Depth::Flips {
                return self.leave_minimum();
            }
            self.list_swaps();
        }
    }

    fn jump(&mut self, point: Vec<f64>) {
        self.hash = point.iter().enumerate().fold(0, |all, (k, &value)| all ^ hash(k, value));
        self.rows.move_to(&point);
        self.gains.clear();
        (self.here, self.value, self.trial, self.leader) = (point, None, STAY, None);
    }

    /// The steps in this `direction` that stay within the bounds, the likeliest first.
    fn steps(&mut self, direction: f64) -> Vec<(Step, f64)> {
        let is_inside = |&k: &usize| {
            (self.bounds[k].0..=self.bounds[k].1).contains(&(self.here[k] + direction))
        };
        let step = |k: usize| ((k, direction), self.estimates[k][usize::from(direction > 0.0)]);
        let mut steps = Vec::from_iter((0..self.here.len()).filter(is_inside).map(step));
        self.random.shuffle(&mut steps);
        steps.sort_by(|a, b| a.1.total_cmp(&b.1));
        self.work += MOVE_WORK * steps.len();
        steps
    }

    fn list(&mut self, mut moves: Vec<Move>, swaps: bool) {
        self.work += MOVE_WORK * moves.len();
        moves.retain(|candidate| self.rows.allow(candidate.steps));
        moves.reverse();
        moves.sort_by(|a, b| b.rank().total_cmp(&a.rank()));
        (self.queue, self.swaps) = (moves, swaps);
    }

    fn list_flips(&mut self) {
        let steps = [self.steps(1.0), self.steps(-1.0)].concat();
        let weight = |step: Step| self.rows.usage(step).clamp(FREE, 1.0).recip();
        let flip = |(step, change): (Step, f64)| Move {
            steps: [step, (step.0, 0.0)],
            change,
            weight: weight(step),
        };
        let flips = steps.into_iter().map(flip).collect();
        self.list(flips, false);
    }

    fn list_swaps(&mut self) {
        let most = SWAPS[usize::from(self.depth == Depth::ManySwaps)] * self.here.len();
        let (ups, downs, mut swaps) = (self.steps(1.0), self.steps(-1.0), Vec::new());
        for (rank, &(down, loss)) in (1..).zip(&downs) {
            let others = ups.iter().take(most / rank).filter(|up| up.0.0 != down.0);
            // An infeasible step may be feasible in a swap, so it counts as untried.
            let finite =
                |estimate: f64| if estimate.is_finite() { estimate } else { f64::MIN / 2.0 };
            swaps.extend(others.map(|&(up, gain)| Move {
                steps: [up, down],
                change: finite(gain) + finite(loss),
                weight: 1.0,
            }));
        }
        self.list(swaps, true);
    }

    /// Goes to the start of the next descent, if there is to be one.
    fn leave_minimum(&mut self) -> bool {
        while let Some(unvisited @ 1..) = &mut self.unvisited {
            *unvisited -= 1;
            let mut rest = *unvisited as f64;
            let digit = |&(low, high): &(f64, f64)| {
                let (value, count) = (rest, high - low + 1.0);
                rest = (value / count).floor();
                low + value % count
            };
            self.jump(self.bounds.iter().map(digit).collect());
            if self.rows.hold() {
                return true;
            }
        }
        self.agreeing = if self.here == self.best.0 { self.agreeing + 1 } else { 0 };
        self.stale += 1;
        let has_plateaus = self.level as f64 > LEVEL_SHARE * self.known.len() as f64;
        let has_ended = (self.agreeing > AGREEMENT && !has_plateaus) || self.stale > STALE;
        if self.depth < Depth::Kicks || self.is_exhausted() || has_ended {
            (self.value, self.queue) = (Some(f64::INFINITY), Vec::new());
            return false;
        }
        self.kick();
        true
    }

    /// Makes random moves from the best point: from two, to enough for forgetting it.
    fn kick(&mut self) {
        let (mut point, len) = (self.best.0.clone(), self.here.len());
        let changed = point.iter().zip(&self.first).filter(|(best, first)| best != first).count();
        let count = (2.0 * (2.0 + changed as f64).powf(self.random.f64())) as usize;
        self.rows.move_to(&point);
        for _ in 0..count {
            let k = self.random.usize(..len);
            let room = |k: usize, step: f64| {
                (self.bounds[k].0..=self.bounds[k].1).contains(&(point[k] + step))
            };
            let step =
                if room(k, 1.0) && (self.random.bool() || !room(k, -1.0)) { 1.0 } else { -1.0 };
            // If the flip alone is not allowed, a random partner makes it a swap.
            let mut partners =
                Vec::from_iter((0..len).filter(|&j| j != k && room(j, -step)).map(|j| (j, -step)));
            self.random.shuffle(&mut partners);
            let mut moves =
                [(k, 0.0)].into_iter().chain(partners).map(|partner| [(k, step), partner]);
            let Some(steps) = moves.find(|&steps| room(k, step) && self.rows.allow(steps)) else {
                continue;
            };
            for step in steps {
                point[step.0] += step.1;
                self.rows.shift(step);
            }
        }
        self.work += MOVE_WORK * count * len / 10;
        self.jump(point);
    }
}
