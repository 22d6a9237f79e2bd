//! A slice of data that stands for many, and how to choose among such things and work through them.

use parking_lot::Mutex;

use crate::codec::chooser::Class;
use crate::threads::cores;

/// What the slow coders are given at a time.
pub const SLICE: u64 = 128 << 10;
const MAX_THREADS: usize = 8;

pub struct Sample {
    pub data: Vec<u8>,
    /// Unless it is of a pack: the start of its file, and its offset in that file.
    pub origin: Option<(Vec<u8>, u64)>,
    pub class: Class,
    pub is_whole_chunk: bool,
    pub limit: Limit,
}

/// What the chunk of a sample cannot afford, though the sample could.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    None,
    /// Under `tight`: the slowest model.
    NoSlowModel,
    /// More than `small`, for the edge of a file.
    Edge,
    /// More than what is quick to read at random.
    RandomReads,
}

/// An item, and how much of some total is put down to it.
pub struct Weighted<T> {
    pub item: T,
    pub weight: f64,
}

pub fn total_weight<T>(items: &[Weighted<T>]) -> f64 {
    items.iter().map(|item| item.weight).sum()
}

/// The weighted mean of `measure`, from the items under `count` evenly spaced points; or from all, if there are no more.
pub fn sampled_mean<T: Sync>(
    items: &[Weighted<T>],
    count: usize,
    measure: impl Fn(&T) -> f64 + Sync,
) -> f64 {
    let total = total_weight(items);
    let points_before = |weight: f64| (weight / total * count as f64).round();
    let mut picked = Vec::new();
    let mut before = 0.0;
    for Weighted { item, weight } in items {
        let points = points_before(before + weight) - points_before(before);
        let share = if items.len() <= count { weight / total } else { points / count as f64 };
        if share > 0.0 {
            picked.push(Weighted { item, weight: share });
        }
        before += weight;
    }
    in_parallel(&picked, |picked| measure(picked.item) * picked.weight).iter().sum()
}

/// The results are in the order of the items.
pub fn in_parallel<T: Sync, R: Send + Default>(
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let mut results: Vec<_> = items.iter().map(|_| R::default()).collect();
    let queue = Mutex::new(items.iter().zip(&mut results));
    let next = || queue.lock().next();
    let serve = || {
        while let Some((item, result)) = next() {
            *result = work(item);
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..cores().min(MAX_THREADS).min(items.len()) {
            // A thread that cannot be started leaves its share to the others.
            let _ = std::thread::Builder::new().spawn_scoped(scope, serve);
        }
        serve();
    });
    results
}
