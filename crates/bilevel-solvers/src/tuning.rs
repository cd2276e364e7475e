//! Overrides of tuning constants from the environment, for experiments.
use std::sync::{LazyLock, atomic::{AtomicUsize, Ordering::Relaxed}};
static KNOBS: LazyLock<Vec<(String, f64)>> = LazyLock::new(|| {
    std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_owned(), v.parse().ok()?))).collect()
});
static COUNTS: [AtomicUsize; 2] = [AtomicUsize::new(0), AtomicUsize::new(0)];
pub fn knob(name: &str, default: f64) -> f64 {
    KNOBS.iter().find(|k| k.0 == name).map_or(default, |k| k.1)
}
pub fn count(i: usize) {
    COUNTS[i].store(COUNTS[i].load(Relaxed) + 1, Relaxed);
}
pub fn counted(i: usize) -> usize {
    COUNTS[i].load(Relaxed)
}
