use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

use crate::hooks::RemovalCause;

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
    /// Those of the loads that failed, panicked or timed out.
    pub load_failures: u64,
    /// The time that all the loads took together.
    pub load_time: Duration,
    /// Entries removed as [`RemovalCause::Expired`].
    pub expired: u64,
    /// Entries removed as [`RemovalCause::Evicted`].
    pub evicted: u64,
    /// Entries removed as [`RemovalCause::Replaced`].
    pub replaced: u64,
    /// Entries removed as [`RemovalCause::Invalidated`].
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
    LoadFailures,
    LoadMicros,
    Expired,
    Evicted,
    Replaced,
    Invalidated,
    StoreErrors,
}

impl From<RemovalCause> for Count {
    fn from(cause: RemovalCause) -> Self {
        match cause {
            RemovalCause::Expired => Self::Expired,
            RemovalCause::Evicted => Self::Evicted,
            RemovalCause::Replaced => Self::Replaced,
            RemovalCause::Invalidated => Self::Invalidated,
        }
    }
}

type Row = CachePadded<[AtomicU64; Count::StoreErrors as usize + 1]>;

/// Each thread has its own counters, so counting needs no locked instruction.
pub(crate) struct Counters {
    pub(crate) threads: ThreadLocal<Row>,
    #[cfg(feature = "metrics")]
    pub(crate) load_seconds: Option<metrics::Histogram>,
}

impl Counters {
    #[inline]
    pub(crate) fn add(&self, count: Count, amount: u64) {
        let counter = &self.threads.get().unwrap_or_else(|| self.enrol_thread())[count as usize];
        counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    #[cold]
    #[inline(never)]
    fn enrol_thread(&self) -> &Row {
        self.threads.get_or_default()
    }

    pub(crate) fn add_load(&self, time: Duration, failed: bool) {
        self.add(Count::Loads, 1);
        self.add(Count::LoadFailures, failed.into());
        self.add(Count::LoadMicros, (time.as_nanos() + 500).div_euclid(1_000) as u64);
        #[cfg(feature = "metrics")]
        if let Some(histogram) = &self.load_seconds {
            histogram.record(time);
        }
    }

    pub(crate) fn total(&self, count: Count) -> u64 {
        let threads = self.threads.iter().map(|counters| counters[count as usize].load(Relaxed));
        threads.fold(0, u64::wrapping_add)
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            hits: self.total(Count::Hits),
            stale_hits: self.total(Count::StaleHits),
            misses: self.total(Count::Misses),
            shared_waits: self.total(Count::SharedWaits),
            loads: self.total(Count::Loads),
            load_failures: self.total(Count::LoadFailures),
            load_time: Duration::from_micros(self.total(Count::LoadMicros)),
            expired: self.total(Count::Expired),
            evicted: self.total(Count::Evicted),
            replaced: self.total(Count::Replaced),
            invalidated: self.total(Count::Invalidated),
            store_errors: self.total(Count::StoreErrors),
        }
    }
}
