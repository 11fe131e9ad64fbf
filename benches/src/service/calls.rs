//! Makes calls from many tasks at once, and times them.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

use crate::origin::Key;
use crate::workload::{KEYS, Workload, stretches};

const TASKS: usize = 64;

#[derive(Clone)]
pub(super) enum Call<K> {
    Get(K),
    Insert(K),
}

/// A cache with the loop inside it, so that dynamic dispatch costs once a batch.
pub(super) trait Served<K>: Send + Sync {
    fn serve<'a>(&'a self, calls: &'a [Call<K>]) -> BoxFuture<'a, ()>;

    fn holds(&self, key: &K) -> bool;
}

/// The calls of each task.
type Shares<K> = Vec<Arc<[Call<K>]>>;

enum Script<K> {
    /// The number of the next key that nobody has asked for, and what to do with each.
    NewKeys(u64, fn(K) -> Call<K>),
    /// Each task goes round its share, and has made `position` calls.
    Repeating { shares: Shares<K>, position: u64 },
}

pub(super) struct Calls<K> {
    cache: Arc<dyn Served<K>>,
    script: Script<K>,
    /// The keys that must be held throughout, so that every call finds its key.
    resident: Range<u64>,
    runtime: Runtime,
}

impl<K: Key> Calls<K> {
    /// Keys never seen before, on a cache that the same calls have filled with `held` others.
    pub(super) fn new_keys(
        cache: Arc<dyn Served<K>>,
        held: u64,
        call: fn(K) -> Call<K>,
        workers: usize,
    ) -> Self {
        let calls = Self {
            cache,
            script: Script::NewKeys(held, call),
            resident: 0..0,
            runtime: runtime(workers),
        };
        calls.fill(held, call);
        calls
    }

    /// These calls, on an empty cache.
    pub(super) fn cold(cache: Arc<dyn Served<K>>, calls: Vec<Call<K>>) -> Self {
        let script = Script::Repeating { shares: deal(&calls), position: 0 };
        Self { cache, script, resident: 0..0, runtime: runtime(2) }
    }

    /// These calls, on a cache that holds all their keys.
    pub(super) fn resident(cache: Arc<dyn Served<K>>, calls: Vec<Call<K>>) -> Self {
        let calls = Self { resident: 0..KEYS, ..Self::cold(cache, calls) };
        calls.fill(KEYS, Call::Get);
        calls
    }

    fn fill(&self, keys: u64, call: fn(K) -> Call<K>) {
        self.runtime.block_on(self.cache.serve(&numbered(0..keys, call)));
    }

    fn run(&self, shares: &Shares<K>, position: u64, each: u64) -> Duration {
        let start = Instant::now();
        let spawn = |share: &Arc<[Call<K>]>| {
            let (cache, share) = (Arc::clone(&self.cache), Arc::clone(share));
            self.runtime.spawn(async move {
                for calls in stretches(&share, position, each) {
                    cache.serve(calls).await;
                }
                Instant::now()
            })
        };
        let tasks: Vec<_> = shares.iter().map(spawn).collect();
        let ends =
            tasks.into_iter().map(|task| self.runtime.block_on(task).expect("no task panics"));
        ends.fold(start, Instant::max) - start
    }
}

impl<K: Key> Workload for Calls<K> {
    fn time(&mut self, calls: u64) -> Duration {
        let each = calls.div_ceil(TASKS as u64);
        let made = each * TASKS as u64;
        let (shares, position) = match &mut self.script {
            Script::NewKeys(next, call) => {
                *next += made;
                (deal(&numbered(*next - made..*next, *call)), 0)
            }
            Script::Repeating { shares, position } => {
                *position += each;
                (shares.clone(), *position - each)
            }
        };
        let elapsed = self.run(&shares, position, each);
        let holds = |number| self.cache.holds(&K::numbered(number));
        assert!(self.resident.clone().all(holds), "every key must be resident");
        elapsed.mul_f64(calls as f64 / made as f64)
    }
}

fn runtime(workers: usize) -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(workers).enable_time().build().expect("a runtime can be built")
}

fn numbered<K: Key>(numbers: Range<u64>, call: fn(K) -> Call<K>) -> Vec<Call<K>> {
    numbers.map(|number| call(K::numbered(number))).collect()
}

/// Deals the calls to the tasks in turn.
fn deal<K: Key>(calls: &[Call<K>]) -> Shares<K> {
    assert!(calls.len() >= TASKS, "each task needs a call");
    (0..TASKS).map(|task| calls[task..].iter().step_by(TASKS).cloned().collect()).collect()
}
