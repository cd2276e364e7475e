//! The cores that a solve may use.

use rayon::{Scope, ThreadPool, ThreadPoolBuilder};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

/// How long helpers stay awake for the next job. One that sleeps between matrix products tends to
/// be woken on the caller's own core, where it gains nothing.
const LINGER: Duration = Duration::from_millis(5);

/// Where parallel work runs. No thread is started before some work needs it.
#[derive(Clone, Debug, Default)]
pub enum Threads {
    /// On the calling thread.
    #[default]
    One,
    /// On the calling thread and some helpers.
    Many(Arc<Crew>),
}

/// The helpers of one solve.
#[derive(Debug, Default)]
pub struct Crew {
    /// The threads allowed, if not those of rayon's current pool.
    limit: Option<usize>,
    /// A pool for that limit, if the system lets it start.
    pool: OnceLock<Option<ThreadPool>>,
    signals: Arc<Signals>,
}

#[derive(Debug, Default)]
struct Signals {
    /// How many times work has been shared, and how many helpers are lingering.
    calls: AtomicUsize,
    awake: AtomicUsize,
}

impl Threads {
    /// At most `limit` threads, or else rayon's current pool.
    pub fn new(limit: Option<usize>) -> Self {
        match limit {
            Some(0 | 1) => Self::One,
            _ => Self::Many(Arc::new(Crew { limit, ..Crew::default() })),
        }
    }

    /// How many threads work at once, the calling one included.
    pub fn count(&self) -> usize {
        match self {
            Self::One => 1,
            Self::Many(crew) if crew.limit.is_none() => rayon::current_num_threads(),
            Self::Many(crew) => 1 + crew.pool().map_or(0, ThreadPool::current_num_threads),
        }
    }

    /// Runs `job` on every item, in parallel if that is allowed.
    ///
    /// The calling thread works too, since waking another can take as long as a whole job.
    pub fn for_each<T: Send>(&self, items: impl Iterator<Item = T> + Send, job: impl Fn(T) + Sync) {
        let (Self::Many(crew), helpers @ 1..) = (self, self.count() - 1) else {
            return items.for_each(job);
        };
        let items = Mutex::new(items);
        let next = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work = || std::iter::from_fn(next).for_each(&job);
        match crew.pool() {
            Some(pool) => pool.in_place_scope(|scope| share(scope, helpers, &work)),
            None => rayon::in_place_scope(|scope| share(scope, helpers, &work)),
        }
        // A caller inside a pool shares it with other work, which keeps it busy anyway.
        if rayon::current_thread_index().is_none() {
            crew.keep_awake(helpers);
        }
    }
}

fn share<'s>(scope: &Scope<'s>, helpers: usize, work: &'s (impl Fn() + Sync)) {
    (0..helpers).for_each(|_| scope.spawn(|_| work()));
    work();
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

    fn keep_awake(&self, helpers: usize) {
        self.signals.calls.fetch_add(1, Relaxed);
        while self.signals.awake.load(Relaxed) < helpers {
            self.signals.awake.fetch_add(1, Relaxed);
            let signals = Arc::clone(&self.signals);
            let linger = move || signals.linger();
            match self.pool() {
                Some(pool) => pool.spawn(linger),
                None => rayon::spawn(linger),
            }
        }
    }
}

impl Signals {
    /// Takes the pool's jobs until no work has been shared for a while.
    fn linger(&self) {
        let (mut seen, mut since) = (self.calls.load(Relaxed), Instant::now());
        while since.elapsed() < LINGER {
            rayon::yield_now();
            std::thread::yield_now();
            if self.calls.load(Relaxed) != seen {
                (seen, since) = (self.calls.load(Relaxed), Instant::now());
            }
        }
        self.awake.fetch_sub(1, Relaxed);
    }
}
