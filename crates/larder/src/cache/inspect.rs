use std::borrow::Borrow;
use std::hash::Hash;

use super::Cache;
use crate::stats::Stats;

/// Looking at this process's entries and loads. These load nothing, sample nothing, and count as
/// no use of an entry.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The key's value, if it is fresh or stale.
    ///
    /// In front of a shared store, a copy that is no longer trusted, as after `local_ttl`, does not
    /// count here or in [`contains`](Self::contains) and [`values`](Self::values).
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let engine = &self.engine;
        engine
            .entries
            .peek(key, |entry| engine.is_visible(entry).then(|| entry.value().value.clone()))?
    }

    /// Whether [`peek`](Self::peek) would return a value.
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.engine.entries.peek(key, |entry| self.engine.is_visible(entry)) == Some(true)
    }

    /// The fresh and stale values. Under FIFO and LRU, the next to be evicted comes first. Loads
    /// and writes wait while they are cloned.
    pub fn values(&self) -> Vec<V> {
        let engine = &self.engine;
        engine
            .entries
            .oldest_first(|entry| engine.is_visible(entry).then(|| entry.value().value.clone()))
    }

    /// The number of entries, counting expired and invalidated ones that are not yet freed.
    pub fn len(&self) -> usize {
        self.engine.entries.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.engine.entries.is_empty()
    }

    /// The total weight of those entries.
    pub fn weight(&self) -> u64 {
        self.engine.entries.weight()
    }

    /// False between [`disable`](Self::disable) and [`enable`](Self::enable).
    pub fn is_enabled(&self) -> bool {
        self.engine.is_enabled()
    }

    /// The counts so far, or `None` without [`record_stats`](crate::Builder::record_stats).
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let cache = larder::Cache::pull_through()
    ///     .record_stats()
    ///     .build(|n: u32| async move { Ok::<_, String>(n) })?;
    /// for n in [1, 1, 1] {
    ///     cache.get(&n).await?;
    /// }
    /// let stats = cache.stats().unwrap();
    /// assert_eq!((stats.hits, stats.misses, stats.loads), (2, 1, 1));
    /// # Ok(()) }
    /// ```
    pub fn stats(&self) -> Option<Stats> {
        self.engine.config.counters.as_ref().map(|counters| counters.stats())
    }

    /// The number of loads that are running, background and overtaken ones too. A batch counts
    /// once for each key.
    pub fn loads_in_flight(&self) -> usize {
        self.engine.flights.running_count()
    }

    /// Waits for every load that is running at this call, and for none that begins later.
    pub fn wait_for_loads(&self) -> impl Future<Output = ()> + Send + use<K, V, E, L> {
        self.engine.wait_for_loads()
    }
}
