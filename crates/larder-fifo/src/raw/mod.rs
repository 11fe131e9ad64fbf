mod bounds;
mod insert;
mod reshape;
mod visit;
mod writer;

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use larder_clock::{Tick, Timeline};

use crate::entry::Entry;
use crate::eviction::Eviction;
use crate::place::{KeyHash, Place};
use crate::queues::Queue;
use crate::removed::Removed;
use crate::shards::Shards;
use crate::whole::Whole;

/// A bounded concurrent map with a deadline and a weight for each entry, to build caches on.
///
/// Lookups find expired entries too, until [`sweep`](Self::sweep) frees them. It
/// drops nothing itself, but hands back what it removes. Closures run under a lock, so they must
/// be quick and must not call the cache.
///
/// ```
/// use larder_fifo::{Cause, Eviction, RawCache, Tick};
///
/// let cache = RawCache::new(Eviction::Fifo, usize::MAX, 10);
/// cache.insert("a", "six kg", Tick::NEVER, 6);
/// let (entry, cause) = cache.insert("b", "five kg", Tick::NEVER, 5).next().unwrap();
/// assert_eq!((*entry.key(), cause), ("a", Cause::Evicted));
/// assert_eq!(cache.read("b", |entry| entry.value().len()), Some(7));
/// ```
pub struct RawCache<K, V> {
    hasher: larder_random::RandomState,
    eviction: Eviction,
    shards: Shards<K, V>,
    whole: Box<Whole>,
}

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// An empty cache with these bounds on its entries and their total weight. It reserves nothing.
    pub fn new(eviction: Eviction, capacity: usize, max_weight: u64) -> Self {
        Self {
            hasher: larder_random::RandomState::new(),
            eviction,
            shards: Shards::new(),
            whole: Whole::new(eviction, capacity, max_weight),
        }
    }

    /// Lets it tell the time, so that it frees expired entries before it evicts a live one.
    #[must_use]
    pub fn with_timeline(mut self, timeline: Timeline) -> Self {
        self.shards.agenda.timeline = Some(timeline);
        self
    }

    /// Looks at the key's entry, and counts that as a use of it, or else as a miss.
    #[inline(always)]
    pub fn read<Q, R>(&self, key: &Q, read: impl FnOnce(&Entry<K, V>) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        if self.eviction == Eviction::Lru {
            self.move_to_back(key);
        }
        let hash = self.hash(key);
        self.shards.read(
            hash.shard,
            #[inline(always)]
            |part| {
                let Some((_, entry)) = part.shard.find(hash.bits, key) else {
                    self.whole.note_miss(hash, part.own.as_deref());
                    return None;
                };
                entry.usage.count_use();
                Some(read(entry))
            },
        )
    }

    #[inline(never)]
    fn move_to_back<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        let (hash, mut ledger) = (self.hash(key), self.whole.lock());
        let slot = self.shards.read(hash.shard, |part| Some(part.shard.find(hash.bits, key)?.0));
        if let Some((ledger, slot)) = ledger.as_mut().zip(slot) {
            ledger.queues.move_to_back(Queue::Main, Place::new(hash.shard, slot));
        }
    }

    /// Looks at the key's entry, and leaves the order of eviction alone.
    #[inline]
    pub fn peek<Q, R>(&self, key: &Q, read: impl FnOnce(&Entry<K, V>) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (mut read, mut result) = (Some(read), None);
        self.look(key, &mut |entry| result = read.take().map(|read| read(entry)));
        result
    }

    /// One copy of the lookup serves every kind of [`peek`](Self::peek).
    #[inline(never)]
    fn look<Q: Hash + Eq + ?Sized>(&self, key: &Q, look: &mut dyn FnMut(&Entry<K, V>))
    where
        K: Borrow<Q>,
    {
        let hash = self.hash(key);
        self.shards.read(hash.shard, |part| part.shard.find(hash.bits, key).map(|it| look(it.1)));
    }

    /// Changes the key's value in place. Its deadline, weight and position stay.
    pub fn update<Q, R>(&self, key: &Q, update: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hash(key);
        let shard = &mut self.shards.lock(hash.shard).shard;
        let (slot, _) = shard.find(hash.bits, key)?;
        Some(update(&mut shard.held_mut(slot).value))
    }

    /// Removes the key's entry if `condition` holds for it.
    pub fn remove_if<Q>(
        &self,
        key: &Q,
        condition: impl FnOnce(&Entry<K, V>) -> bool,
    ) -> Option<Entry<K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let mut condition = Some(condition);
        self.take_if(key, &mut |entry| condition.take().is_some_and(|it| it(entry)))
    }

    #[inline(never)]
    fn take_if<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        condition: &mut dyn FnMut(&Entry<K, V>) -> bool,
    ) -> Option<Entry<K, V>>
    where
        K: Borrow<Q>,
    {
        let hash = self.hash(key);
        // An absent key disturbs neither readers nor writers.
        self.shards.read(hash.shard, |part| part.shard.find(hash.bits, key).map(|_| ()))?;
        let writer = self.writer(hash.shard);
        let found = writer.part.shard.find(hash.bits, key);
        let (slot, _) = found.filter(|(_, entry)| condition(entry))?;
        Some(self.remove(writer, slot))
    }

    /// Frees a few dozen of the entries that have expired by `now`. Call it until it returns
    /// `None`, when none is left.
    pub fn sweep(&self, now: Tick) -> Option<Removed<K, V>> {
        let (shard, mut removed) = (self.shards.agenda.due_at(now)?, Removed::default());
        self.sweep_shard(shard, now, &mut removed);
        self.whole.give_way();
        Some(removed)
    }

    /// No entry expires before this. A sweep moves it past its `now`.
    pub fn next_expiry(&self) -> Tick {
        self.shards.agenda.next_expiry()
    }

    #[inline]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::new(self.hasher.hash_one(key))
    }
}

impl<K, V> RawCache<K, V> {
    /// The number of entries, counting expired ones.
    pub fn len(&self) -> usize {
        self.whole.room.len.used() as usize
    }

    /// Whether it holds no entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bound on the number of entries.
    pub fn capacity(&self) -> usize {
        self.whole.room.len.most() as usize
    }

    /// The bound on the total weight.
    pub fn max_weight(&self) -> u64 {
        self.whole.room.weight.most()
    }

    /// The total weight of the entries.
    pub fn weight(&self) -> u64 {
        self.whole.room.weight.used()
    }

    /// Which entry it gives up when it is full.
    pub fn eviction(&self) -> Eviction {
        self.eviction
    }
}

impl<K, V> fmt::Debug for RawCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawCache").field("eviction", &self.eviction).finish_non_exhaustive()
    }
}
