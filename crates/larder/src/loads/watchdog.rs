//! One timer for all of a cache's loads.
//!
//! A timer costs about as much as the rest of a miss, and nearly every load ends long before its
//! timeout. So while a watchdog is set, loads and their waiters set none. When it fires, well within
//! the timeout, it marks the flights that are still running as slow, and those set their own.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use crate::runtime::{Tasks, sleep};

const LONGEST_PERIOD: Duration = Duration::from_secs(1);
/// With a shorter period, a watchdog would be late too often to save anything.
const SHORTEST_PERIOD: Duration = Duration::from_millis(10);
/// A cache that loads less than this between watchdogs is not worth a task.
const LOADS_BEFORE_A_WATCHDOG: u32 = 16;

type MarkSlow = Box<dyn FnOnce() + Send>;

pub(super) struct Watchdog {
    period: Duration,
    /// The runtime on which one is set, or zero. Others cannot rely on it, since it may stall.
    runtime: Arc<AtomicU64>,
    unwatched_loads: AtomicU32,
}

impl Watchdog {
    pub(super) fn new(load_timeout: Duration) -> Self {
        let period = (load_timeout / 4).min(LONGEST_PERIOD);
        Self { period, runtime: Arc::default(), unwatched_loads: AtomicU32::new(0) }
    }

    /// Whether a flight that is already in the table is sure to be marked slow in time, by a timer
    /// of this runtime.
    #[inline]
    pub(super) fn is_set_on(&self, runtime: Option<NonZeroU64>) -> bool {
        runtime.is_some_and(|id| id.get() == self.runtime.load(SeqCst))
    }

    /// Call for each load that has to wait. Sets a watchdog if it is time for one.
    #[inline]
    pub(super) fn note_load(
        &self,
        runtime: Option<NonZeroU64>,
        tasks: &Tasks,
        mark_slow: &dyn Fn() -> MarkSlow,
    ) {
        if self.runtime.load(Relaxed) == 0 {
            self.note_unwatched_load(runtime, tasks, mark_slow);
        }
    }

    fn note_unwatched_load(
        &self,
        runtime: Option<NonZeroU64>,
        tasks: &Tasks,
        mark_slow: &dyn Fn() -> MarkSlow,
    ) {
        if self.period >= SHORTEST_PERIOD
            && (self.unwatched_loads.fetch_add(1, Relaxed) + 1)
                .is_multiple_of(LOADS_BEFORE_A_WATCHDOG)
            && let Some(id) = runtime
            && self.runtime.compare_exchange(0, id.get(), SeqCst, SeqCst).is_ok()
        {
            let set = Set { runtime: Arc::clone(&self.runtime), mark_slow: Some(mark_slow()) };
            let period = sleep(self.period);
            tasks.spawn(async move {
                let _set = set;
                period.await;
            });
        }
    }
}

/// Fires when it is dropped: by its timer, with its runtime, or with the cache's last handle.
struct Set {
    runtime: Arc<AtomicU64>,
    mark_slow: Option<MarkSlow>,
}

impl Drop for Set {
    fn drop(&mut self) {
        // In this order, a flight that relied on the watchdog is in the table when that is read.
        self.runtime.store(0, SeqCst);
        if let Some(mark_slow) = self.mark_slow.take() {
            mark_slow();
        }
    }
}
