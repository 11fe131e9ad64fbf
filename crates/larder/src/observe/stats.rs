use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

/// What a cache has done since it was built, from [`Cache::stats`](crate::Cache::stats).
///
/// Each key that is read counts once, as a hit, a stale hit or a miss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found a fresh entry in this process.
    pub hits: u64,
    /// Reads that found an entry past its TTL that they could be served.
    pub stale_hits: u64,
    /// Reads that had to wait for a load or for the shared store.
    pub misses: u64,
    /// Those of the misses that joined a flight that was already running.
    pub shared_waits: u64,
    /// Calls of a loader that have ended. A batch is one.
    pub loads: u64,
    /// The keys that those calls were for. Divided by `loads`, it is the mean size of a batch.
    pub loaded_keys: u64,
    /// Those of the loads that failed, panicked or timed out.
    pub load_failures: u64,
    /// Loads that never began, because `load_timeout` passed in the queue of `max_concurrent_loads`.
    /// Under `batch_window`, each key is one.
    pub queue_timeouts: u64,
    /// Reads that ended in [`Error::LeaseTimeout`](crate::Error::LeaseTimeout).
    pub lease_timeouts: u64,
    /// The time that all the loads took together.
    pub load_time: Duration,
    /// Entries removed as [`RemovalCause::Expired`](crate::RemovalCause::Expired).
    pub expired: u64,
    /// Entries removed as [`RemovalCause::Evicted`](crate::RemovalCause::Evicted).
    pub evicted: u64,
    /// Entries removed as [`RemovalCause::Replaced`](crate::RemovalCause::Replaced).
    pub replaced: u64,
    /// Entries removed as [`RemovalCause::Invalidated`](crate::RemovalCause::Invalidated).
    pub invalidated: u64,
    /// Failed calls to the shared store, and values that could not be encoded or decoded.
    pub store_errors: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Count {
    Hits,
    StaleHits,
    Misses,
    SharedWaits,
    Loads,
    LoadedKeys,
    LoadFailures,
    QueueTimeouts,
    LeaseTimeouts,
    LoadMicros,
    Expired,
    Evicted,
    Replaced,
    Invalidated,
    StoreErrors,
}

type Row = CachePadded<[AtomicU64; Count::StoreErrors as usize + 1]>;

/// A cache's counters, or nothing if it keeps none. Clones count together.
///
/// Each thread has its own, so counting needs no locked instruction.
#[derive(Clone, Default)]
pub(crate) struct Counters {
    threads: Option<Arc<ThreadLocal<Row>>>,
    #[cfg(feature = "metrics")]
    load_seconds: Option<metrics::Histogram>,
}

impl Counters {
    pub(crate) fn new(are_kept: bool) -> Self {
        Self {
            threads: are_kept.then(Arc::default),
            #[cfg(feature = "metrics")]
            load_seconds: None,
        }
    }

    #[cfg(feature = "metrics")]
    pub(super) fn time_loads_in(&mut self, histogram: metrics::Histogram) {
        self.load_seconds = Some(histogram);
    }

    #[inline]
    pub(crate) fn are_kept(&self) -> bool {
        self.threads.is_some()
    }

    #[inline]
    pub(crate) fn count(&self, count: Count) {
        self.add([(count, 1)]);
    }

    #[inline]
    fn add<const N: usize>(&self, amounts: [(Count, u64); N]) {
        #[cold]
        fn add_thread(threads: &ThreadLocal<Row>) -> &Row {
            threads.get_or_default()
        }
        if let Some(threads) = &self.threads {
            let row = threads.get().unwrap_or_else(|| add_thread(threads));
            for (count, amount) in amounts {
                let counter = &row[count as usize];
                counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
            }
        }
    }

    #[inline]
    pub(crate) fn count_load(&self, keys: usize, time: Duration, has_failed: bool) {
        let (micros, failures) = ((time.as_nanos() as u64 + 500) / 1_000, has_failed.into());
        self.add([
            (Count::Loads, 1),
            (Count::LoadedKeys, keys as u64),
            (Count::LoadFailures, failures),
            (Count::LoadMicros, micros),
        ]);
        #[cfg(feature = "metrics")]
        if let Some(histogram) = &self.load_seconds {
            histogram.record(time);
        }
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        let rows = self.threads.iter().flat_map(|threads| threads.iter());
        rows.map(|row| row[count as usize].load(Relaxed)).fold(0, u64::wrapping_add)
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            hits: self.total(Count::Hits),
            stale_hits: self.total(Count::StaleHits),
            misses: self.total(Count::Misses),
            shared_waits: self.total(Count::SharedWaits),
            loads: self.total(Count::Loads),
            loaded_keys: self.total(Count::LoadedKeys),
            load_failures: self.total(Count::LoadFailures),
            queue_timeouts: self.total(Count::QueueTimeouts),
            lease_timeouts: self.total(Count::LeaseTimeouts),
            load_time: Duration::from_micros(self.total(Count::LoadMicros)),
            expired: self.total(Count::Expired),
            evicted: self.total(Count::Evicted),
            replaced: self.total(Count::Replaced),
            invalidated: self.total(Count::Invalidated),
            store_errors: self.total(Count::StoreErrors),
        }
    }
}
