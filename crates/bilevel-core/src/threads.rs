//! The cores that a solve may use.

use rayon::{ThreadPool, ThreadPoolBuilder};
use std::sync::{Arc, OnceLock};

/// Where parallel work runs. No thread is started before some work needs it.
#[derive(Clone, Debug, Default)]
pub enum Threads {
    /// On the calling thread.
    #[default]
    One,
    /// On rayon's current pool.
    Ambient,
    /// On a pool of this size, if the system lets it start.
    Own(usize, Arc<OnceLock<Option<ThreadPool>>>),
}

impl Threads {
    /// At most `count` threads, or else rayon's current pool.
    pub fn new(count: Option<usize>) -> Self {
        match count {
            None => Self::Ambient,
            Some(0 | 1) => Self::One,
            Some(count) => Self::Own(count, Arc::default()),
        }
    }

    /// Runs `job` on every item, in parallel if that is allowed.
    pub fn for_each<T: Send>(&self, items: impl Iterator<Item = T> + Send, job: impl Fn(T) + Sync) {
        let job = &job;
        let pool = match self {
            Self::Own(count, pool) => pool.get_or_init(|| start(*count)).as_ref(),
            _ => None,
        };
        match (self, pool) {
            (_, Some(pool)) => pool.scope(|s| items.for_each(|item| s.spawn(move |_| job(item)))),
            (Self::Ambient, _) => {
                rayon::scope(|s| items.for_each(|item| s.spawn(move |_| job(item))))
            }
            _ => items.for_each(job),
        }
    }
}

fn start(count: usize) -> Option<ThreadPool> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    ThreadPoolBuilder::new().num_threads(count.min(cores)).build().ok()
}
