//! Reports a cache's counters through the `metrics` crate.
//!
//! A recorder's counters are shared between threads, so a hit does not touch them. A task passes
//! on what the per-thread counters have gained, once a second.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, Gauge, Label, Unit};

use super::stats::{Count, Counters};
use crate::runtime::{TaskSlot, Tasks, sleep};

const PERIOD: Duration = Duration::from_secs(1);

const REMOVALS: (&str, &str) = ("larder_removals_total", "Entries removed, by cause");
const COUNTERS: [(Count, (&str, &str), Option<&str>); 14] = [
    (Count::Hits, ("larder_hits_total", "Reads of a fresh entry"), None),
    (Count::StaleHits, ("larder_stale_hits_total", "Reads of an entry past its TTL"), None),
    (Count::Misses, ("larder_misses_total", "Reads that had to wait"), None),
    (Count::SharedWaits, ("larder_shared_waits_total", "Misses that joined a load"), None),
    (Count::Loads, ("larder_loads_total", "Calls of the loader"), None),
    (Count::LoadedKeys, ("larder_loaded_keys_total", "Keys that the loader was called for"), None),
    (Count::LoadFailures, ("larder_load_failures_total", "Loads that failed"), None),
    (Count::QueueTimeouts, ("larder_queue_timeouts_total", "Loads that never had a turn"), None),
    (Count::LeaseTimeouts, ("larder_lease_timeouts_total", "Reads that gave up on a lease"), None),
    (Count::StoreErrors, ("larder_store_errors_total", "Failures of the shared store"), None),
    (Count::Expired, REMOVALS, Some("expired")),
    (Count::Evicted, REMOVALS, Some("evicted")),
    (Count::Replaced, REMOVALS, Some("replaced")),
    (Count::Invalidated, REMOVALS, Some("invalidated")),
];

pub(crate) struct Metrics {
    counters: Counters,
    /// Each with the total that it has been given so far.
    totals: [(Count, Counter, AtomicU64); COUNTERS.len()],
    entries: Gauge,
    publisher: TaskSlot,
}

impl Metrics {
    /// Registers with the recorder that is installed now.
    pub(crate) fn register(cache: &str, counters: &mut Counters) -> Arc<Self> {
        let labels = |cause: Option<&'static str>| -> Vec<Label> {
            let cause = cause.map(|cause| Label::new("cause", cause));
            [Label::new("cache", cache.to_owned())].into_iter().chain(cause).collect()
        };
        let totals = COUNTERS.map(|(count, (name, help), cause)| {
            metrics::describe_counter!(name, help);
            (count, metrics::counter!(name, labels(cause)), AtomicU64::new(0))
        });
        let (entries, load_seconds) = ("larder_entries", "larder_load_duration_seconds");
        metrics::describe_gauge!(entries, "Entries held in this process");
        metrics::describe_histogram!(load_seconds, Unit::Seconds, "The time that a load took");
        counters.time_loads_in(metrics::histogram!(load_seconds, labels(None)));
        let entries = metrics::gauge!(entries, labels(None));
        Arc::new(Self {
            counters: counters.clone(),
            totals,
            entries,
            publisher: TaskSlot::default(),
        })
    }

    /// Starts the task that publishes, unless it is running. It ends when `len` has no answer.
    pub(crate) fn keep_publishing<F>(self: &Arc<Self>, tasks: &Tasks, len: impl FnOnce() -> F)
    where
        F: Fn() -> Option<usize> + Send + 'static,
    {
        if let Some(claim) = self.publisher.claim() {
            let (metrics, len) = (Arc::clone(self), len());
            tasks.spawn(async move {
                let _claim = claim;
                while let Some(entries) = len() {
                    metrics.publish(entries);
                    sleep(PERIOD).await;
                }
            });
        }
    }

    pub(crate) fn publish(&self, entries: usize) {
        for (count, counter, published) in &self.totals {
            let total = self.counters.total(*count);
            counter.increment(total.saturating_sub(published.fetch_max(total, Relaxed)));
        }
        self.entries.set(entries as f64);
    }
}
