//! The worker threads of solves, each lent to one caller at a time.
//!
//! A rayon scope ends only once a worker has taken each of its jobs, so in a shared pool it waits
//! for whatever else is queued there. And a caller that is itself a worker runs other jobs of its
//! pool while it waits, which may be entire solves. So each helper here is a pool of one thread
//! that is known to be idle, and the caller waits outside rayon.

use rayon::{ThreadPool, ThreadPoolBuilder};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, TryRecvError, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// About the cost of sleeping and being woken. A caller spins this long before it blocks.
const WAKING: Duration = Duration::from_micros(100);

static IDLE: Mutex<Vec<ThreadPool>> = Mutex::new(Vec::new());
/// The process that those threads belong to. A forked one inherits the pools without them.
static OWNER: AtomicU32 = AtomicU32::new(0);
static BUSY: AtomicUsize = AtomicUsize::new(0);

fn idle() -> MutexGuard<'static, Vec<ThreadPool>> {
    let (mut idle, process) =
        (IDLE.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    if OWNER.swap(process, Relaxed) != process {
        // Dropping them would signal threads that do not exist.
        std::mem::forget(std::mem::take(&mut *idle));
    }
    idle
}

/// Counts some threads as working for a solve, until it is dropped.
pub(super) struct Busy(usize);

impl Busy {
    pub fn new(threads: usize) -> Self {
        BUSY.fetch_add(threads, Relaxed);
        Self(threads)
    }

    /// The callers and the helpers of all solves.
    pub fn total() -> usize {
        BUSY.load(Relaxed)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        BUSY.fetch_sub(self.0, Relaxed);
    }
}

/// Helpers that no one else can use until this is dropped.
pub(super) struct Helpers {
    pools: Vec<ThreadPool>,
    _busy: Busy,
}

impl Helpers {
    /// Takes `count` helpers, or as many as the system can start.
    pub fn take(count: usize) -> Self {
        let (_busy, mut pools) = (Busy::new(count), Vec::with_capacity(count));
        {
            let mut idle = idle();
            let kept = idle.len().saturating_sub(count);
            pools.extend(idle.drain(kept..));
        }
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(1);
            builder.thread_name(|_| "bilevel-helper".into()).build().ok()
        };
        pools.extend(std::iter::from_fn(start).take(count - pools.len()));
        Self { pools, _busy }
    }

    /// Runs `work` on each helper, and here too, since waking another thread can take as long as
    /// a whole job.
    pub fn run(&self, work: &(impl Fn() + Sync)) {
        let (running, ended) = channel();
        in_scopes(&self.pools, work, running, &|| {
            work();
            let done = Instant::now();
            while ended.try_recv() == Err(TryRecvError::Empty) && done.elapsed() < WAKING {
                std::thread::yield_now();
            }
            _ = ended.recv();
        });
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        idle().append(&mut self.pools);
    }
}

/// Starts `work` in each of the `pools`, and then calls `own`. Once all copies of `running` are
/// gone, the scopes have nothing left to wait for.
fn in_scopes(pools: &[ThreadPool], work: &(impl Fn() + Sync), running: Sender<()>, own: &dyn Fn()) {
    let Some((pool, rest)) = pools.split_first() else {
        drop(running);
        return own();
    };
    pool.in_place_scope(|scope| {
        scope.spawn(|_| work());
        // The pool's only thread runs this job after the scope has seen the first one finish.
        let copy = running.clone();
        pool.spawn(move || drop(copy));
        in_scopes(rest, work, running, own);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_helpers_panic_reaches_the_caller() {
        let caller = std::thread::current().id();
        let fail = || Helpers::take(3).run(&|| assert_eq!(std::thread::current().id(), caller));
        assert!(std::panic::catch_unwind(fail).is_err());
        let runs = AtomicUsize::new(0);
        Helpers::take(3).run(&|| _ = runs.fetch_add(1, Relaxed));
        assert_eq!(runs.into_inner(), 4);
    }
}
