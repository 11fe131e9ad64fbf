//! Reports a cache's counters through the `metrics` crate.
//!
//! A recorder's counters are shared between threads, so a hit does not touch them. A task passes
//! on what the per-thread counters have gained, once a second.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Label, Unit};

use crate::runtime::Post;
use crate::stats::{Count, Counters};

pub(crate) const PERIOD: Duration = Duration::from_secs(1);

const REMOVALS: (&str, &str) = ("larder_removals_total", "Entries removed, by cause");
const COUNTERS: [(Count, (&str, &str), Option<&str>); 11] = [
    (Count::Hits, ("larder_hits_total", "Reads of a fresh entry"), None),
    (Count::StaleHits, ("larder_stale_hits_total", "Reads of an entry past its TTL"), None),
    (Count::Misses, ("larder_misses_total", "Reads that had to wait"), None),
    (Count::SharedWaits, ("larder_shared_waits_total", "Misses that joined a load"), None),
    (Count::Loads, ("larder_loads_total", "Calls of the loader"), None),
    (Count::LoadFailures, ("larder_load_failures_total", "Loads that failed"), None),
    (Count::StoreErrors, ("larder_store_errors_total", "Failures of the shared store"), None),
    (Count::Expired, REMOVALS, Some("expired")),
    (Count::Evicted, REMOVALS, Some("evicted")),
    (Count::Replaced, REMOVALS, Some("replaced")),
    (Count::Invalidated, REMOVALS, Some("invalidated")),
];

pub(crate) struct Metrics {
    /// Each with the total that it has been given so far.
    counters: [(Count, Counter, AtomicU64); COUNTERS.len()],
    entries: Gauge,
    pub(crate) load_seconds: Histogram,
    pub(crate) post: Post,
}

impl Metrics {
    /// Registers with the recorder that is installed now.
    pub(crate) fn register(cache: &str) -> Self {
        let labels = |cause: Option<&'static str>| -> Vec<Label> {
            let cause = cause.map(|cause| Label::new("cause", cause));
            [Label::new("cache", cache.to_owned())].into_iter().chain(cause).collect()
        };
        let counters = COUNTERS.map(|(count, (name, help), cause)| {
            metrics::describe_counter!(name, help);
            (count, metrics::counter!(name, labels(cause)), AtomicU64::new(0))
        });
        let (entries, load_seconds) = ("larder_entries", "larder_load_duration_seconds");
        metrics::describe_gauge!(entries, "Entries held in this process");
        metrics::describe_histogram!(load_seconds, Unit::Seconds, "The time that a load took");
        Self {
            counters,
            entries: metrics::gauge!(entries, labels(None)),
            load_seconds: metrics::histogram!(load_seconds, labels(None)),
            post: Post::default(),
        }
    }

    pub(crate) fn publish(&self, counters: &Counters, entries: usize) {
        for (count, counter, published) in &self.counters {
            let total = counters.total(*count);
            counter.increment(total.wrapping_sub(published.swap(total, Relaxed)));
        }
        self.entries.set(entries as f64);
    }
}
