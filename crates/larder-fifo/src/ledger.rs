//! The part of the cache that only writers see, and every change to which entries it holds.
//!
//! Lock order: the ledger, then one shard at a time. Whoever holds a shard may only try for the
//! ledger.

use std::mem;

use larder_clock::Tick;

use crate::entry::Entry;
use crate::eviction::Eviction;
use crate::misses::Misses;
use crate::place::{KeyHash, Place};
use crate::policy::{Arrival, Policy};
use crate::queues::{Queue, Queues};
use crate::removed::{Cause, Removed};
use crate::shard::Shard;
use crate::shards::Shards;

/// Half of what a `Place` can name, since shards do not fill evenly.
const MOST_ENTRIES: usize = 1 << 31;
/// How many blocks one call reads in vain for an expired entry, before it evicts a live one. A block
/// can be due for an entry that has left, and in a large cache a great many at once.
const MOST_BLOCKS_IN_VAIN: usize = 1_024;

/// An entry that is in its shard and in no queue yet, so that it is never evicted to make its own
/// room.
#[must_use]
pub(crate) struct Unqueued {
    place: Place,
    queue: Queue,
    weight: u64,
    /// `None` if it replaced an entry, whose queue it keeps.
    arrival: Option<Arrival>,
}

pub(crate) struct Ledger {
    eviction: Eviction,
    pub(crate) capacity: usize,
    pub(crate) max_weight: u64,
    pub(crate) queues: Queues,
    policy: Policy,
    /// A bit for each shard to compact once the current change is whole.
    sparse: u32,
}

impl Ledger {
    pub(crate) fn new(eviction: Eviction, capacity: usize, max_weight: u64) -> Self {
        let (queues, policy) = (Queues::new(), Policy::new(eviction));
        Self { eviction, capacity, max_weight, queues, policy, sparse: 0 }
    }

    pub(crate) fn reset(&mut self) {
        *self = Self::new(self.eviction, self.capacity, self.max_weight);
    }

    /// Whether an entry of this weight fits once all others are gone.
    #[inline]
    pub(crate) fn could_hold(&self, weight: u64) -> bool {
        self.capacity > 0 && weight <= self.max_weight
    }

    /// The first half of an insert, for which the key's shard is locked. `slot` is the key's, if it
    /// has one.
    #[inline(always)]
    pub(crate) fn store<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        (hash, slot): (KeyHash, Option<usize>),
        entry: Entry<K, V>,
        weight: u64,
        misses: &Misses,
        removed: &mut Removed<K, V>,
    ) -> Unqueued {
        let Some(slot) = slot else {
            let arrival =
                Arrival { hash, fullness: self.fullness_with(weight), len: self.queues.len() + 1 };
            self.policy.mark_new(&entry.usage, arrival, misses);
            let queue = entry.usage.queue();
            let place = Place::new(hash.shard, shard.add(entry, weight));
            return Unqueued { place, queue, weight, arrival: Some(arrival) };
        };
        let (place, queue) = (Place::new(hash.shard, slot), shard.held(slot).usage.queue());
        self.queues.unlink(queue, place, shard.weight(slot));
        if self.eviction == Eviction::Adaptive {
            shard.held(slot).usage.count_overwrite();
        }
        removed.push(shard.replace(slot, entry, weight), Cause::Replaced);
        Unqueued { place, queue, weight, arrival: None }
    }

    /// The second half, for which no shard is locked.
    #[inline]
    pub(crate) fn enqueue<K, V>(
        &mut self,
        shards: &Shards<K, V>,
        Unqueued { place, mut queue, weight, arrival }: Unqueued,
        removed: &mut Removed<K, V>,
    ) {
        if let Some(arrival) = arrival {
            let chosen = self.policy.admit(arrival, &mut self.queues, shards);
            if mem::replace(&mut queue, chosen) != chosen {
                shards.read(place.shard(), |shard| shard.held(place.slot()).usage.set_queue(queue));
            }
        }
        self.make_room(shards, Some((queue, weight, place)), removed);
        self.queues.push(queue, place, weight);
    }

    #[inline]
    fn fullness_with(&self, weight: u64) -> f64 {
        let by_weight = self.queues.weight().saturating_add(weight) as f64 / self.max_weight as f64;
        by_weight.max((self.queues.len() + 1) as f64 / self.capacity as f64)
    }

    #[inline(always)]
    pub(crate) fn take<K, V>(&mut self, shard: &mut Shard<K, V>, place: Place) -> Entry<K, V> {
        let entry = shard.take(place.slot());
        self.queues.unlink(entry.usage.queue(), place, shard.weight(place.slot()));
        self.sparse |= u32::from(shard.is_sparse()) << place.shard();
        entry
    }

    /// Evicts until the entries fit, with one that is about to join this queue with this weight, from
    /// this place.
    #[inline]
    pub(crate) fn make_room<K, V>(
        &mut self,
        shards: &Shards<K, V>,
        joining: Option<(Queue, u64, Place)>,
        removed: &mut Removed<K, V>,
    ) {
        let (entries, weight) = joining.map_or((0, 0), |(_, weight, _)| (1, weight));
        let joining_small = if matches!(joining, Some((Queue::Small, ..))) { weight } else { 0 };
        if !self.has_room(entries, weight)
            && let Some(now) = shards.agenda.now_if_due()
        {
            let (unqueued, mut in_vain) = (joining.map(|(.., place)| place), 0);
            while !self.has_room(entries, weight) && in_vain < MOST_BLOCKS_IN_VAIN {
                let len = self.queues.len();
                if !self.sweep(shards, now, unqueued, removed) {
                    break;
                }
                in_vain += usize::from(self.queues.len() == len);
            }
            if let Some(place) = unqueued {
                let shard = &mut *shards.lock(place.shard());
                shard.calendar.note(place.slot(), shard.held(place.slot()).deadline());
            }
        }
        let mut reprieves = 0;
        while !self.has_room(entries, weight)
            && let Some(place) = self.candidate(joining_small)
        {
            let mut shard = shards.lock(place.shard());
            let usage = &shard.held(place.slot()).usage;
            if reprieves < self.policy.most_reprieves(self.queues.len())
                && self.policy.spares(usage, self.queues.len())
            {
                reprieves += 1;
                let weight = shard.weight(place.slot());
                self.queues.unlink(usage.queue(), place, weight);
                self.queues.push(Queue::Main, place, weight);
                usage.set_queue(Queue::Main);
                continue;
            }
            let entry = self.take(&mut shard, place);
            drop(shard);
            let hash = KeyHash { shard: place.shard(), bits: entry.hash.get() };
            self.policy.evicted(hash, &entry.usage, self.queues.len());
            removed.push(entry, Cause::Evicted);
            reprieves = 0;
        }
    }

    #[inline]
    fn has_room(&self, entries: usize, weight: u64) -> bool {
        self.queues.len() + entries <= self.capacity.min(MOST_ENTRIES)
            && self.queues.weight() <= self.max_weight - weight
    }

    #[inline]
    fn candidate(&self, joining_small: u64) -> Option<Place> {
        let (small, main) = (self.queues.oldest(Queue::Small), self.queues.oldest(Queue::Main));
        match self.policy.queue_to_shorten(&self.queues, joining_small) {
            Queue::Small => small.or(main),
            Queue::Main => main.or(small),
        }
    }

    /// Frees the expired entries of one block, and tells whether any block was due.
    ///
    /// It leaves alone the one that is `unqueued`, which the caller must put on the calendar again. An
    /// overwrite takes no ledger, so that entry can be an expired one at any time.
    pub(crate) fn sweep<K, V>(
        &mut self,
        shards: &Shards<K, V>,
        now: Tick,
        unqueued: Option<Place>,
        removed: &mut Removed<K, V>,
    ) -> bool {
        let (earliest, index) = shards.agenda.first();
        if now < earliest || earliest.is_never() {
            return false;
        }
        let shard = &mut *shards.lock(index);
        let Some(slots) = shard.calendar.take_due(now) else { return true };
        for slot in slots.filter(|&slot| unqueued != Some(Place::new(index, slot))) {
            match shard.get(slot).map(Entry::deadline) {
                Some(deadline) if now < deadline => shard.calendar.note(slot, deadline),
                Some(_) => removed.push(self.take(shard, Place::new(index, slot)), Cause::Expired),
                None => {}
            }
        }
        true
    }

    /// Gives back the memory of shards that removals have left mostly empty.
    #[inline]
    pub(crate) fn tidy<K, V>(&mut self, shards: &Shards<K, V>) {
        while self.sparse != 0 {
            self.compact(shards, self.sparse.trailing_zeros() as usize);
            self.sparse &= self.sparse - 1;
        }
    }

    #[cold]
    fn compact<K, V>(&mut self, shards: &Shards<K, V>, index: usize) {
        let len = shards.write(index, |shard| {
            shard.compact(|from, to, entry| {
                let (from, to) = (Place::new(index, from), Place::new(index, to));
                self.queues.relocate(entry.usage.queue(), from, to);
            })
        });
        self.queues.keep_slots(index, len);
        if self.queues.len() == 0 {
            self.policy = Policy::new(self.eviction);
        }
    }
}
