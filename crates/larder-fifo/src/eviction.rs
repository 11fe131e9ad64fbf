/// Which entry a full cache gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// The one written longest ago. Writing a key again moves it to the back; reading does not.
    Fifo,
    /// The one read or written longest ago. Every hit takes a lock that all threads share.
    Lru,
    /// New entries wait in a small queue, and only those that are read again move on to the main
    /// one, so a scan cannot flush the cache. It hits more often than LRU on most workloads, and a
    /// hit on a popular entry writes nothing.
    S3Fifo,
    /// Adapts by itself to loops over more keys than fit, scans, short bursts of reuse, values
    /// that are inserted before they are read, and shifts between them.
    ///
    /// A hit on a popular entry writes nothing, and writing a held key again takes no
    /// lock that all keys share, unless its weight changes. From 8,192 entries on, nor does a new
    /// key or a removal. Which entry goes is not specified.
    ///
    /// ```
    /// use std::time::Duration;
    /// use larder_fifo::{Eviction, FifoCache};
    ///
    /// // A job that walks 400 keys again and again, through a cache of 100.
    /// let hits = |eviction| {
    ///     let cache = FifoCache::new(100, Duration::MAX).with_eviction(eviction);
    ///     let get = |key: &u32| cache.get(key).or_else(|| { cache.insert(*key, ()); None });
    ///     (0..400).cycle().take(4_000).filter_map(|key| get(&key)).count()
    /// };
    /// assert_eq!(hits(Eviction::Lru), 0);
    /// assert!(hits(Eviction::Adaptive) > 700);
    /// ```
    Adaptive,
}

impl Eviction {
    /// Whether hits raise a counter on the entry.
    pub(crate) fn counts_uses(self) -> bool {
        matches!(self, Self::S3Fifo | Self::Adaptive)
    }
}
