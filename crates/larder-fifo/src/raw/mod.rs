mod insert;

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, mem};

use crossbeam_utils::CachePadded;
use larder_clock::{Tick, Timeline};

use crate::entry::Entry;
use crate::eviction::Eviction;
use crate::ledger::Ledger;
use crate::place::{KeyHash, Place, SHARDS};
use crate::queues::Queue;
use crate::removed::Removed;
use crate::shard::Shard;
use crate::shards::Shards;
use crate::sync::{AtomicU64, Mutex, MutexGuard, unpoisoned};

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
    ledger: Box<CachePadded<Mutex<Ledger>>>,
    /// A copy of the ledger's, written under its lock and read without it.
    max_weight: AtomicU64,
}

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// An empty cache with these bounds on its entries and their total weight. It reserves nothing.
    pub fn new(eviction: Eviction, capacity: usize, max_weight: u64) -> Self {
        let ledger = Mutex::new(Ledger::new(eviction, capacity, max_weight));
        Self {
            hasher: larder_random::RandomState::new(),
            eviction,
            shards: Shards::new(),
            ledger: Box::new(ledger.into()),
            max_weight: AtomicU64::new(max_weight),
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
        let found = self.shards.read(
            hash.shard,
            #[inline(always)]
            |shard| {
                let (_, entry) = shard.find(hash.bits, key)?;
                entry.usage.count_use();
                Some(read(entry))
            },
        );
        if found.is_none() {
            self.note_miss(hash);
        }
        found
    }

    #[inline(never)]
    fn note_miss(&self, hash: KeyHash) {
        if self.eviction == Eviction::Adaptive {
            self.shards.misses.note(hash);
        }
    }

    #[inline(never)]
    fn move_to_back<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        let (hash, mut ledger) = (self.hash(key), self.ledger());
        if let Some(slot) =
            self.shards.read(hash.shard, |shard| Some(shard.find(hash.bits, key)?.0))
        {
            ledger.queues.move_to_back(Queue::Main, Place::new(hash.shard, slot));
        }
    }

    /// Looks at the key's entry, and leaves the order of eviction alone.
    #[inline(always)]
    pub fn peek<Q, R>(&self, key: &Q, read: impl FnOnce(&Entry<K, V>) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hash(key);
        self.shards.read(
            hash.shard,
            #[inline(always)]
            |shard| Some(read(shard.find(hash.bits, key)?.1)),
        )
    }

    /// Changes the key's value in place. Its deadline, weight and position stay.
    pub fn update<Q, R>(&self, key: &Q, update: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hash(key);
        self.shards.write(hash.shard, |shard| {
            let (slot, _) = shard.find(hash.bits, key)?;
            Some(update(&mut shard.held_mut(slot).value))
        })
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
        // An absent key disturbs neither readers nor writers.
        self.peek(key, |_| ())?;
        let hash = self.hash(key);
        self.change(|ledger| self.take_if(ledger, hash, key, condition))
    }

    fn take_if<Q: Eq + ?Sized>(
        &self,
        ledger: &mut Ledger,
        hash: KeyHash,
        key: &Q,
        condition: impl FnOnce(&Entry<K, V>) -> bool,
    ) -> Option<Entry<K, V>>
    where
        K: Borrow<Q>,
    {
        self.shards.write(hash.shard, |shard| {
            let (slot, _) = shard.find(hash.bits, key).filter(|(_, entry)| condition(entry))?;
            Some(ledger.take(shard, Place::new(hash.shard, slot)))
        })
    }

    /// Removes every entry, in a time that does not depend on their number.
    pub fn clear(&self) -> impl Iterator<Item = Entry<K, V>> + use<K, V> {
        let mut ledger = self.ledger();
        let shards: Vec<_> = (0..SHARDS).map(|shard| self.shards.write(shard, mem::take)).collect();
        ledger.reset();
        shards.into_iter().flat_map(Shard::into_entries)
    }

    /// Frees a few dozen of the entries that have expired by `now`. Call it until it returns
    /// `None`, when none is left.
    pub fn sweep(&self, now: Tick) -> Option<Removed<K, V>> {
        let mut removed = Removed::default();
        self.change(|ledger| ledger.sweep(&self.shards, now, None, &mut removed)).then_some(removed)
    }

    /// No entry expires before this. A sweep moves it past its `now`.
    pub fn next_expiry(&self) -> Tick {
        self.shards.agenda.first().0
    }

    /// Changes the bound on the number of entries, and evicts what no longer fits.
    pub fn set_capacity(&self, capacity: usize) -> Removed<K, V> {
        self.rebound(|ledger| ledger.capacity = capacity)
    }

    /// Changes the bound on the total weight, and evicts what no longer fits.
    pub fn set_max_weight(&self, max_weight: u64) -> Removed<K, V> {
        self.rebound(|ledger| {
            ledger.max_weight = max_weight;
            self.max_weight.store(max_weight, Relaxed);
        })
    }

    fn rebound(&self, set: impl FnOnce(&mut Ledger)) -> Removed<K, V> {
        let mut removed = Removed::default();
        self.change(|ledger| {
            set(ledger);
            ledger.make_room(&self.shards, None, &mut removed);
        });
        removed
    }

    /// What `pick` makes of each entry at one moment, oldest first. Where there are two queues, the
    /// main one comes before the small one. Writers wait meanwhile, except those that change a value
    /// in place.
    pub fn oldest_first<R>(&self, mut pick: impl FnMut(&Entry<K, V>) -> Option<R>) -> Vec<R> {
        let mut picked = Vec::new();
        let ledger = self.ledger();
        for place in
            [Queue::Main, Queue::Small].into_iter().flat_map(|q| ledger.queues.oldest_first(q))
        {
            picked.extend(self.shards.read(place.shard(), |shard| pick(shard.get(place.slot())?)));
        }
        picked
    }

    /// What `pick` makes of each entry, lazily and in no order. It locks a part of the cache at a
    /// time, and holds no lock between items. An entry that stays throughout is seen exactly once.
    pub fn scan<R>(
        &self,
        mut pick: impl FnMut(&Entry<K, V>) -> Option<R>,
    ) -> impl Iterator<Item = R> {
        (0..SHARDS).flat_map(move |shard| {
            self.shards
                .read(shard, |shard| shard.entries().filter_map(&mut pick).collect::<Vec<_>>())
        })
    }

    #[inline]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::new(self.hasher.hash_one(key))
    }

    #[inline]
    fn change<R>(&self, change: impl FnOnce(&mut Ledger) -> R) -> R {
        let mut ledger = self.ledger();
        let result = change(&mut ledger);
        ledger.tidy(&self.shards);
        result
    }
}

impl<K, V> RawCache<K, V> {
    /// The number of entries, counting expired ones.
    pub fn len(&self) -> usize {
        self.ledger().queues.len()
    }

    /// Whether it holds no entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bound on the number of entries.
    pub fn capacity(&self) -> usize {
        self.ledger().capacity
    }

    /// The bound on the total weight.
    pub fn max_weight(&self) -> u64 {
        self.max_weight.load(Relaxed)
    }

    /// The total weight of the entries.
    pub fn weight(&self) -> u64 {
        self.ledger().queues.weight()
    }

    /// Which entry it gives up when it is full.
    pub fn eviction(&self) -> Eviction {
        self.eviction
    }

    #[inline]
    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        unpoisoned(self.ledger.lock())
    }
}

impl<K, V> fmt::Debug for RawCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawCache").field("eviction", &self.eviction).finish_non_exhaustive()
    }
}
