use std::hash::Hash;
use std::time::Duration;

use larder_clock::{Clock, Timeline};
use larder_fifo::Eviction;
use larder_freshness::Backoff;

use super::Builder;
use crate::entries::Zone;
use crate::sampler::{Rate, Sampler, Verdict};

/// How long values live. Age counts from the end of the load, or from the insert.
impl<K, V, E> Builder<K, V, E> {
    /// How long a value is fresh. With zero, callers only share running loads.
    #[doc(alias("time_to_live", "freshseconds", "softTTL"))]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.plain.ageing.ttl = ttl;
        self
    }

    /// Works out each value's TTL, in place of [`ttl`](Self::ttl), however it was loaded or inserted.
    /// A TTL from [`Load::set_ttl`](crate::Load::set_ttl) or
    /// [`InsertOptions::ttl`](crate::InsertOptions::ttl) wins over it.
    ///
    /// A value whose TTL is zero, with no stale window, is returned and not kept. In a shared store
    /// the TTL goes with the value. If `ttl_from` panics, that fails the load, or reaches the caller
    /// of the insert.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use std::time::Duration;
    ///
    /// #[derive(Clone)]
    /// struct Token { expires_in: Duration }
    ///
    /// let tokens = larder::Cache::builder()
    ///     .ttl_from(|_, token: &Token| token.expires_in.saturating_sub(Duration::from_secs(30)))
    ///     .build_manual()?;
    /// tokens.get_blocking(&1, || Ok(Token { expires_in: Duration::from_secs(3_600) }))?;
    /// tokens.get_blocking(&2, || Ok(Token { expires_in: Duration::from_secs(10) }))?;
    /// assert!(tokens.contains(&1) && !tokens.contains(&2));
    /// # Ok(()) }
    /// ```
    #[doc(alias("expire_after", "Expiry"))]
    pub fn ttl_from(
        mut self,
        ttl_from: impl Fn(&K, &V) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.ttl_from = Some(Box::new(ttl_from));
        self
    }

    /// How long after its TTL a value is served while it is refreshed.
    #[doc(alias("staleseconds", "hardTTL"))]
    pub fn stale_for(mut self, stale_for: Duration) -> Self {
        self.plain.ageing.stale_for = Some(stale_for);
        self
    }

    /// How long a stale read waits for the refresh before it takes the stale value. Default zero.
    pub fn wait_before_stale(mut self, wait: Duration) -> Self {
        self.plain.ageing.wait_before_stale = wait;
        self
    }

    /// How long after its TTL a value may stand in when a load fails. Default zero.
    ///
    /// After the first failure, readers get the old value at once, and the origin is tried again
    /// in the background with [`backoff`](Self::backoff). A failure that no read has retried for a
    /// minute is forgotten, so the next reader waits for the origin again.
    pub fn stale_if_error(mut self, stale_if_error: Duration) -> Self {
        self.plain.ageing.stale_if_error = stale_if_error;
        self
    }

    /// The pause after a failed refresh, which doubles with each failure up to `longest`, less a
    /// jitter of up to a quarter. Default one second and one minute.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.plain.ageing.backoff = Backoff::new(first, longest);
        self
    }

    /// How long a load's error is returned to readers of its key, in place of another load. Default
    /// zero. It spares a failing origin the keys that have no old value to stand in.
    ///
    /// Any write of the key ends it, and [`refresh`](crate::Cache::refresh) always loads. In front
    /// of a shared store it stays in this process, for as long as a local copy would at most. Up to
    /// 65,536 errors are kept, apart from the capacity.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::ConfigError> {
    /// let cache = larder::Cache::pull_through()
    ///     .error_ttl(std::time::Duration::from_secs(60))
    ///     .record_stats()
    ///     .build(|_: u32| async { Err::<u32, _>("the origin is down") })?;
    /// assert!(cache.get(&1).await.is_err() && cache.get(&1).await.is_err());
    /// assert_eq!(cache.stats().unwrap().loads, 1);
    /// # Ok(()) }
    /// ```
    pub fn error_ttl(mut self, error_ttl: Duration) -> Self {
        self.plain.error_ttl = error_ttl;
        self
    }

    /// A read in the last `share` of a value's TTL, from 0 to 1, starts a background refresh. So a
    /// value that is in use is replaced while still fresh. Default zero.
    pub fn refresh_ahead(mut self, share: f64) -> Self {
        self.plain.ageing.refresh_ahead = share;
        self
    }

    /// Shortens each value's TTL at random by up to `share` of it, from 0 to 1, so that values
    /// loaded together do not expire together. Default zero.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.plain.ageing.ttl_jitter = share;
        self
    }

    /// Removes an entry from this process once it has gone this long without a read or a write.
    ///
    /// So that most hits write nothing, an entry may stay for up to an eighth longer, and at most a
    /// second. With paused time or an injected [`clock`](Self::clock) it is exact.
    #[doc(alias = "time_to_idle")]
    pub fn expire_after_idle(mut self, idle: Duration) -> Self {
        self.plain.ageing.idle = Some(idle).filter(|&idle| idle != Duration::MAX);
        self
    }

    /// Empties the cache at these `(hour, minute)` times, in any order. They are in UTC, unless
    /// [`daily_zone`](Self::daily_zone) says otherwise.
    pub fn evict_daily_at(mut self, times: impl IntoIterator<Item = (u8, u8)>) -> Self {
        self.plain.daily_times = times.into_iter().collect();
        self
    }

    /// The time zone of [`evict_daily_at`](Self::evict_daily_at).
    pub fn daily_zone(mut self, zone: Zone) -> Self {
        self.plain.daily_zone = zone;
        self
    }

    /// The clock by which values age. Timeouts and waits stay on tokio's timers.
    ///
    /// A cache built under paused tokio time follows that without this setting.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Timeline::new(clock));
        self
    }
}

/// How much is kept, and how loads run.
impl<K, V, E> Builder<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The most entries to hold, from 1 up. It reserves nothing. Expired entries make room before
    /// any other is evicted.
    #[doc(alias = "max_capacity")]
    pub fn capacity(mut self, capacity: usize) -> Self {
        (self.plain.capacity, self.plain.is_enabled) = (capacity, true);
        self
    }

    /// As [`capacity`](Self::capacity), for a size from configuration, where zero means off. The cache
    /// is then built [disabled](crate::Cache::disable), with a capacity of one. To switch it on later, call
    /// both [`set_capacity`](crate::Cache::set_capacity) and [`enable`](crate::Cache::enable).
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// let plans = larder::Cache::builder().capacity_or_disabled(0).build_manual()?;
    /// plans.insert_local(1, "a plan");
    /// assert!(plans.is_empty() && !plans.is_enabled());
    /// # Ok(()) }
    /// ```
    pub fn capacity_or_disabled(mut self, capacity: usize) -> Self {
        (self.plain.capacity, self.plain.is_enabled) = (capacity.max(1), capacity > 0);
        self
    }

    /// The most weight to hold, such as bytes, as `weigher` counts it for each entry. A weight of
    /// zero counts as one. A value heavier than `max_weight` is returned but not kept.
    #[doc(alias = "weigher")]
    pub fn max_weight(
        mut self,
        max_weight: u64,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.plain.max_weight = max_weight;
        self.weigher = Some(Box::new(weigher));
        self
    }

    /// Which entry a full cache gives up. Default `Fifo` for `auto_fetch`, and otherwise `Adaptive`.
    #[doc(alias = "eviction_policy")]
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.plain.eviction = eviction;
        self
    }

    /// When a load is given up, and its future dropped. Default 60 seconds.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.plain.load_timeout = timeout;
        self
    }

    /// The most loads to run at once. The others queue, within their `load_timeout`. A loader does
    /// not count while it waits for another load, so nesting cannot deadlock.
    ///
    /// The queue is served in order while all of it can be served in time. Otherwise the loads that
    /// most callers have asked for go first, the newest among equals, and background refreshes last.
    /// The rest get [`Error::Timeout`](crate::Error::Timeout) and never reach the origin.
    pub fn max_concurrent_loads(mut self, loads: usize) -> Self {
        self.plain.max_concurrent_loads = Some(loads);
        self
    }

    /// The most keys in one call of a batch loader. Default no limit.
    pub fn max_batch_size(mut self, keys: usize) -> Self {
        self.plain.max_batch_size = keys;
        self
    }

    /// Gathers the loads that begin within `window` of each other into one call of the batch loader,
    /// whichever callers they came from. A batch leaves when it has
    /// [`max_batch_size`](Self::max_batch_size) keys, or when its first key has waited for `window`.
    /// While it waits for one of [`max_concurrent_loads`](Self::max_concurrent_loads), it goes on
    /// filling. By default only the keys of one `get_many` share a call.
    ///
    /// - A background refresh waits for up to a second, but not until its value would expire, and
    ///   goes with any batch that leaves. Once a caller waits for it, it is held for `window` at most.
    /// - A write beats only its own key. The loader's error reaches all who wait for that batch.
    /// - With a shared store, a batch has the keys whose lease this process got.
    /// - If the loader reads a key whose batch is waiting for that loader, the key is loaded again by
    ///   itself. Only a key that needs itself is an [`Error::Cycle`](crate::Error::Cycle).
    /// - The window is part of `load_timeout`, and is cut to half of that.
    ///
    /// It is an error for a cache whose loader takes one key, and has no effect on a read that brings
    /// its own loader. Each handle from [`with_batch_loader`](crate::Cache::with_batch_loader) has
    /// batches of its own.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares = larder::Cache::pull_through()
    ///     .batch_window(std::time::Duration::from_millis(1))
    ///     .record_stats()
    ///     .build_batched(|keys: Vec<u32>| async move {
    ///         Ok::<_, String>(keys.into_iter().map(|n| (n, n * n)))
    ///     })?;
    /// assert_eq!(tokio::try_join!(squares.get(&2), squares.get(&3))?, (4, 9));
    /// assert_eq!(squares.stats().map(|it| (it.loads, it.loaded_keys)), Some((1, 2)));
    /// # Ok(()) }
    /// ```
    #[doc(alias("DataLoader", "delay", "coalesce"))]
    pub fn batch_window(mut self, window: Duration) -> Self {
        self.plain.batch_window = Some(window);
        self
    }

    /// Asks `sampler` whether the value is still good on every `n`th hit of the cache. That caller
    /// waits for the verdict, and gets the sampler's error if it fails.
    ///
    /// All threads count hits on one counter. A cache has one sampler: the last one set.
    #[doc(alias = "withStepValueSampler")]
    pub fn sample_every<F, Fut>(mut self, n: u64, sampler: F) -> Self
    where
        F: Fn(K, V) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Verdict, E>> + Send + 'static,
    {
        self.sampler = Some(Box::new(Sampler::new(Rate::Every(n), sampler)));
        self
    }

    /// As [`sample_every`](Self::sample_every), on each hit with this probability.
    #[doc(alias = "withRandomValueSampler")]
    pub fn sample_randomly<F, Fut>(mut self, probability: f64, sampler: F) -> Self
    where
        F: Fn(K, V) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Verdict, E>> + Send + 'static,
    {
        self.sampler = Some(Box::new(Sampler::new(Rate::Probability(probability), sampler)));
        self
    }

    /// Shares entries and loads with the other processes that use the same name and store.
    ///
    /// A key's `Serialize` must agree with its `Eq`, and a set in it must be ordered.
    #[cfg(feature = "shared")]
    pub fn shared<C: crate::codec::Codec>(mut self, shared: crate::Shared<C>) -> Self
    where
        K: serde::Serialize,
        V: serde::Serialize + serde::de::DeserializeOwned,
    {
        self.shared = Some(shared.into_settings());
        self
    }
}
