use std::time::Duration;

use larder_fifo::Eviction;

/// A cache's main settings, as [`Cache::settings`](crate::Cache::settings) found them. Each is named
/// for the [`Builder`](crate::Builder) method that sets it, and `None` is no bound.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheSettings {
    /// Its name in metrics, traces and logs.
    pub name: String,
    /// The most entries that it holds.
    pub capacity: Option<usize>,
    /// The most weight that it holds.
    pub max_weight: Option<u64>,
    /// Which entry it gives up when it is full.
    pub eviction: Eviction,
    /// How long a value is fresh, unless it has a TTL of its own.
    pub ttl: Option<Duration>,
    /// How long such a value is then served while it is refreshed.
    pub stale_for: Option<Duration>,
    /// How long an entry stays without a read or a write.
    pub expire_after_idle: Option<Duration>,
    /// When a load is given up.
    pub load_timeout: Option<Duration>,
}
