//! The cores that a solve may use.
//!
//! As in rayon, the allowance belongs to the calling thread, so kernels need no argument for it. It
//! is read only where the work is large, and no thread is started before then.

use rayon::{Scope, ThreadPool, ThreadPoolBuilder};
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The multiply-adds from which work repays waking another thread: about 50 µs.
pub const WORTH_SHARING: usize = 1 << 18;
/// About what it costs to sleep and be woken. A caller waits this long for its helpers first.
const WAKING: Duration = Duration::from_micros(100);

thread_local! {
    static CREW: RefCell<Option<Rc<Crew>>> = const { RefCell::new(None) };
}

/// The helpers of one solve.
struct Crew {
    /// The threads allowed, if not those of rayon's current pool.
    limit: Option<usize>,
    /// A pool for that limit, if the system lets it start.
    pool: OnceCell<Option<ThreadPool>>,
}

impl Crew {
    fn pool(&self) -> Option<&ThreadPool> {
        let start = || {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let helpers = Some(cores.min(self.limit?) - 1).filter(|&helpers| helpers > 0)?;
            ThreadPoolBuilder::new().num_threads(helpers).build().ok()
        };
        self.pool.get_or_init(start).as_ref()
    }

    fn helpers(&self) -> usize {
        match self.limit {
            None => rayon::current_num_threads() - 1,
            Some(_) => self.pool().map_or(0, ThreadPool::current_num_threads),
        }
    }
}

/// Gives this thread its earlier crew back when dropped.
struct Shift(Option<Rc<Crew>>);

impl Drop for Shift {
    fn drop(&mut self) {
        CREW.set(self.0.take());
    }
}

/// Runs `work` here, and lets it use at most `limit` threads, or else rayon's current pool.
pub fn allow<R>(limit: Option<usize>, work: impl FnOnce() -> R) -> R {
    let many = limit.is_none_or(|limit| limit > 1);
    let _shift = Shift(CREW.replace(many.then(|| Rc::new(Crew { limit, pool: OnceCell::new() }))));
    work()
}

/// How many threads would share this much `work`, the calling one included.
pub fn count(work: usize) -> usize {
    match work / (WORTH_SHARING / 2) {
        0 | 1 => 1,
        most => most.min(1 + CREW.with_borrow(|crew| crew.as_deref().map_or(0, Crew::helpers))),
    }
}

/// Runs `job` on every item, side by side if all their `work` repays that. Each job then has one thread.
pub fn for_each<T: Send>(
    work: usize,
    items: impl Iterator<Item = T> + Send,
    job: impl Fn(T) + Sync,
) {
    let helpers @ 1.. = count(work) - 1 else { return items.for_each(job) };
    let (shift, items) = (Shift(CREW.take()), Mutex::new(items));
    let next = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
    let (work, busy) = (|| std::iter::from_fn(next).for_each(&job), AtomicUsize::new(helpers));
    match shift.0.as_deref().and_then(Crew::pool) {
        Some(pool) => pool.in_place_scope(|scope| share(scope, &busy, &work)),
        None => rayon::in_place_scope(|scope| share(scope, &busy, &work)),
    }
}

/// The calling thread works too, since waking another can take as long as a whole job.
fn share<'s>(scope: &Scope<'s>, busy: &'s AtomicUsize, work: &'s (impl Fn() + Sync)) {
    for _ in 0..busy.load(Relaxed) {
        scope.spawn(|_| {
            work();
            busy.fetch_sub(1, Relaxed);
        });
    }
    work();
    let done = Instant::now();
    while busy.load(Relaxed) > 0 && done.elapsed() < WAKING {
        std::thread::yield_now();
    }
}

/// Cuts `entries` into a piece for each thread, and calls `job` with each and its offset. No entry's
/// result may depend on where the cuts fall.
#[inline]
pub fn split<T: Send>(work: usize, entries: &mut [T], job: impl Fn(usize, &mut [T]) + Sync) {
    if work < WORTH_SHARING {
        return job(0, entries);
    }
    let len = entries.len().div_ceil(count(work)).max(1);
    for_each(work, entries.chunks_mut(len).enumerate(), |(k, piece)| job(k * len, piece));
}
