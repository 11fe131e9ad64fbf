use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use larder_clock::{Clock, Timeline};

use crate::entry::Entry;
use crate::eviction::Eviction;
use crate::raw::RawCache;

/// A concurrent cache with a capacity and a TTL. Share it by reference or in an `Arc`.
///
/// An expired entry is never returned, but keeps its room until that is needed or
/// [`free_expired`](Self::free_expired) is called.
///
/// ```
/// use std::time::Duration;
/// use larder_fifo::{FifoCache, ManualClock};
///
/// let clock = ManualClock::new();
/// let cache = FifoCache::new(100, Duration::from_secs(60)).with_clock(clock.clone());
/// cache.insert("key", 1);
///
/// clock.advance(Duration::from_secs(60));
/// assert_eq!((cache.get("key"), cache.len()), (None, 1));
/// assert_eq!(cache.free_expired(), 1);
/// ```
pub struct FifoCache<K, V> {
    raw: RawCache<K, V>,
    ttl: Duration,
    timeline: Timeline,
}

impl<K: Hash + Eq, V> FifoCache<K, V> {
    /// An empty cache that evicts first in, first out. A `ttl` of `Duration::MAX` means never, and
    /// a `capacity` of zero keeps nothing.
    pub fn new(capacity: usize, ttl: Duration) -> Self {
        Self::with(Eviction::Fifo, capacity, ttl, Timeline::system())
    }

    fn with(eviction: Eviction, capacity: usize, ttl: Duration, timeline: Timeline) -> Self {
        let raw = RawCache::new(eviction, capacity, u64::MAX).with_timeline(timeline.clone());
        Self { raw, ttl, timeline }
    }

    /// Switches to another order of eviction. Any entries are dropped.
    #[must_use]
    pub fn with_eviction(self, eviction: Eviction) -> Self {
        Self::with(eviction, self.raw.capacity(), self.ttl, self.timeline)
    }

    /// Switches to `clock`. Any entries are dropped, since their deadlines were another clock's.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self::with(self.raw.eviction(), self.raw.capacity(), self.ttl, Timeline::new(clock))
    }

    /// The key's value, unless it has expired.
    #[inline]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.raw.read(key, |entry| self.is_live(entry).then(|| entry.value().clone()))?
    }

    /// Whether the key has a value that has not expired. This does not count as a use.
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.raw.peek(key, |entry| self.is_live(entry)) == Some(true)
    }

    /// Stores a value with a full TTL, at the back of its queue. Under [`Eviction::Adaptive`], a key
    /// that is held keeps its position.
    pub fn insert(&self, key: K, value: V) {
        self.raw.insert(key, value, self.timeline.now().plus(self.ttl), 1);
    }

    /// Removes the key's entry, and returns its value unless it had expired.
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        // Whoever wants the value has missed it if it is gone, which the policy learns from.
        self.raw.read(key, |_| ())?;
        let entry = self.raw.remove_if(key, |_| true)?;
        self.is_live(&entry).then(|| entry.into_parts().1)
    }

    /// Removes every entry.
    pub fn clear(&self) {
        drop(self.raw.clear());
    }

    /// Frees the entries that have expired, a few dozen per lock taken, and returns their number.
    pub fn free_expired(&self) -> usize {
        let now = self.timeline.now();
        std::iter::from_fn(|| self.raw.sweep(now)).map(Iterator::count).sum()
    }

    /// Changes the capacity, and evicts what no longer fits.
    pub fn set_capacity(&self, capacity: usize) {
        self.raw.set_capacity_with(capacity, drop);
    }

    /// The number of entries, counting expired ones that are not yet freed.
    pub fn len(&self) -> usize {
        self.raw.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.raw.is_empty()
    }

    /// Copies of the entries that have not expired, as they are at this call, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> + use<K, V>
    where
        K: Clone,
        V: Clone,
    {
        let copy = |entry: &Entry<K, V>| (entry.key().clone(), entry.value().clone());
        self.raw.oldest_first(|entry| self.is_live(entry).then(|| copy(entry))).into_iter()
    }

    #[inline]
    fn is_live(&self, entry: &Entry<K, V>) -> bool {
        self.timeline.is_before(entry.deadline())
    }
}

impl<K, V> fmt::Debug for FifoCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FifoCache").field("ttl", &self.ttl).finish_non_exhaustive()
    }
}
