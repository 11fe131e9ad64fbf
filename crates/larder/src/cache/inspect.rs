use std::borrow::Borrow;
use std::hash::Hash;
use std::time::Duration;

use super::{Cache, CacheSettings};
use crate::flights::outcome_of;
use crate::observe::Stats;

/// Looking at this process's entries and loads. These load nothing, sample nothing, and count as
/// no use of an entry.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The key's value, if it is fresh or stale. This does not keep the entry from being evicted or
    /// going idle; [`get_if_present`](Self::get_if_present) does.
    ///
    /// In front of a shared store, a copy that is no longer trusted, as after `local_ttl`, does not
    /// count here or in [`contains`](Self::contains) and [`values`](Self::values).
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.parts.entries.peek(key)
    }

    /// Whether [`peek`](Self::peek) would return a value.
    #[doc(alias("contains_key", "has"))]
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.parts.entries.inspect(key, |_, standing| standing.is_visible()) == Some(true)
    }

    /// The fresh and stale values. Under FIFO and LRU, the next to be evicted comes first. Loads
    /// and writes wait while they are cloned.
    #[doc(alias = "getAll")]
    pub fn values(&self) -> Vec<V> {
        self.parts.entries.collect(|_, value| value.clone())
    }

    /// The pairs behind [`values`](Self::values), as they are at this call.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// let prices = larder::Cache::pull_through().build_manual()?;
    /// prices.insert_local("tea", 3);
    /// assert_eq!(prices.entries(), [("tea", 3)]);
    /// # Ok(()) }
    /// ```
    #[doc(alias("iter", "keys"))]
    pub fn entries(&self) -> Vec<(K, V)> {
        self.parts.entries.collect(|key, value| (key.clone(), value.clone()))
    }

    /// The number of entries, counting expired and invalidated ones that are not yet freed. For
    /// an exact count, call [`purge_expired`](Self::purge_expired) first.
    #[doc(alias("entry_count", "size"))]
    pub fn len(&self) -> usize {
        self.parts.entries.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of those entries.
    #[doc(alias = "weighted_size")]
    pub fn weight(&self) -> u64 {
        self.parts.entries.weight()
    }

    /// The main settings, with the bounds as they are now.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// let cache: larder::ManualCache<u32, u32> = larder::Cache::builder().build_manual()?;
    /// cache.set_capacity(100)?;
    /// assert_eq!((cache.settings().capacity, cache.settings().ttl), (Some(100), None));
    /// # Ok(()) }
    /// ```
    #[doc(alias("policy", "capacity", "max_capacity", "name"))]
    pub fn settings(&self) -> CacheSettings {
        let (entries, ageing) = (&self.parts.entries, self.parts.entries.lifetimes().ageing());
        let unless_never = |time| Some(time).filter(|&time| time != Duration::MAX);
        CacheSettings {
            name: self.parts.name.to_string(),
            capacity: entries.capacity(),
            max_weight: entries.max_weight(),
            eviction: entries.eviction(),
            ttl: unless_never(ageing.ttl),
            stale_for: unless_never(ageing.stale_for.unwrap_or(ageing.ttl)),
            expire_after_idle: ageing.idle,
            load_timeout: unless_never(self.parts.loads.load_timeout()),
        }
    }

    /// False between [`disable`](Self::disable) and [`enable`](Self::enable).
    pub fn is_enabled(&self) -> bool {
        self.parts.table.is_enabled()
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
        self.parts.counters.are_kept().then(|| self.parts.counters.stats())
    }

    /// The number of loads that are running, background and overtaken ones too. A batch counts
    /// once for each key.
    pub fn loads_in_flight(&self) -> usize {
        self.parts.table.running_count()
    }

    /// Waits for every load that is running at this call, and for none that begins later.
    pub fn wait_for_loads(&self) -> impl Future<Output = ()> + Send + use<K, V, E, L> {
        let (refreshes, flights) = (self.parts.refreshes.running(), self.parts.table.running());
        async move {
            for flight in flights.iter().chain(&refreshes) {
                outcome_of(flight).await;
            }
        }
    }

    /// How the shared store is doing, or `None` without one.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use larder::{Cache, Shared, StoreState};
    ///
    /// let shared = Shared::new("users", larder::store::MemoryStore::new());
    /// let users = Cache::pull_through().shared(shared).build_manual()?;
    /// users.insert(1, 10).await?;
    /// assert_eq!(users.store_state(), Some(StoreState::InUse));
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "shared")]
    pub fn store_state(&self) -> Option<crate::StoreState> {
        self.parts.fleet.as_ref().map(|fleet| fleet.state())
    }
}
