//! Storing a value, and making room for it.

use std::hash::Hash;

use larder_clock::Tick;

use super::RawCache;
use super::writer::{Edit, Others, Writer};
use crate::entry::Entry;
use crate::eviction::Eviction;
use crate::place::{KeyHash, Place, SHARDS};
use crate::queues::Queue;
use crate::removed::{Cause, Removed};
use crate::room::Size;
use crate::shard::Shard;
use crate::shards::Locked;
use crate::usage::MOST_USES;
use crate::whole::Whole;

/// How many blocks one call reads in vain for an expired entry, before it evicts a live one. A block
/// can be due for an entry that has left, and in a large cache a great many at once.
pub(super) const MOST_BLOCKS_IN_VAIN: usize = 1_024;

/// A cache whose shards have fewer slots than this stays in the processor's cache by itself.
const WARM_FROM: usize = 512;

/// After passing over this many entries, an insert lets another writer go before its thread's next.
const LONG_SEARCH: usize = 256;

/// An entry that needs room.
struct Joining {
    hash: KeyHash,
    queue: Queue,
    weight: u64,
}

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// Stores a value and evicts what no longer fits. A weight of zero counts as one.
    ///
    /// A value that could never fit is itself evicted at once, and displaces only the key's old
    /// value. Under [`Eviction::Adaptive`], a value that replaces one of the same weight takes its
    /// position too.
    pub fn insert(&self, key: K, value: V, deadline: Tick, weight: u64) -> Removed<K, V> {
        let (hash, weight) = (self.hash(&key), weight.max(1));
        // Where uses do not count, starting at the top spares hits the write.
        let uses = if self.eviction.counts_uses() { 0 } else { MOST_USES };
        let entry = Entry::new(key, value, deadline, hash.bits, uses);
        let mut removed = Removed::default();
        let mut part = self.shards.lock(hash.shard);
        if part.shard.slots() >= WARM_FROM && !self.whole.room.has_room_for(Size::of_one(weight)) {
            part.warm(hash, weight);
        }
        match part.shard.find(hash.bits, &entry.key).map(|(slot, _)| slot) {
            Some(slot)
                if self.eviction == Eviction::Adaptive && part.shard.weight(slot) == weight =>
            {
                self.replace(&mut part.shard, slot, entry, weight, &mut removed);
            }
            slot => self.join((part, slot), hash, entry, weight, &mut removed),
        }
        removed
    }

    /// Stores an entry that needs the ledger. `slot` is its key's, for as long as `part` is locked.
    ///
    /// Room comes from what is free, then from the expired, and then from the live.
    #[inline(never)]
    fn join(
        &self,
        (part, mut slot): (Locked<'_, K, V>, Option<usize>),
        hash: KeyHash,
        entry: Entry<K, V>,
        weight: u64,
        removed: &mut Removed<K, V>,
    ) {
        let mut writer = self.upgrade(part).unwrap_or_else(|| {
            let writer = self.writer_of_whole(hash.shard);
            slot = writer.part.shard.slot_of(&entry);
            writer
        });
        let (room, wanted, mut in_vain) = (&self.whole.room, Size::of_one(weight), 0);
        let (old, has_room) = loop {
            if !room.could_hold(weight) {
                return self.refuse(writer, slot, entry, removed);
            }
            let old = slot.map_or(Size::default(), |it| Size::of_one(writer.part.shard.weight(it)));
            if room.trade(old, wanted) {
                break (old, true);
            }
            let alone = writer.part.own.as_ref().filter(|_| writer.whole.is_none());
            match self.shards.agenda.due_now().filter(|_| in_vain < MOST_BLOCKS_IN_VAIN) {
                Some((now, shard)) => {
                    drop(writer);
                    in_vain += usize::from(self.sweep_shard(shard, now, removed) == 0);
                    writer = self.writer(hash.shard);
                }
                None if alone.is_some_and(|own| !Whole::can_make_room(&own.ledger, weight)) => {
                    drop(writer);
                    writer = self.writer_of_whole(hash.shard);
                }
                // Another call may have freed what had expired, since the first try.
                None => break (old, room.trade(old, wanted)),
            }
            slot = writer.part.shard.slot_of(&entry);
        };

        let (others, mut edit) = (writer.others(), self.edit(&mut writer));
        // Until the end it is in no queue, so that it is not evicted to make its own room.
        let queue = match slot {
            None => {
                let fullness = if has_room { room.fullness() } else { 1.0 };
                edit.ledger.admit((hash, &entry.usage), fullness, edit.misses, &mut edit.reach)
            }
            Some(slot) => {
                let queue = edit.reach.shard.held(slot).usage.queue();
                edit.ledger.queues.unlink(queue, Place::new(hash.shard, slot), old.weight);
                queue
            }
        };
        let joining = (!has_room).then_some(Joining { hash, queue, weight });
        let mut passed = 0;
        let slot = match slot {
            None => {
                if let Some(joining) = joining {
                    passed = self.make_room(&mut edit, others, joining, old, removed);
                }
                edit.reach.shard.add(entry, weight)
            }
            Some(slot) => {
                self.replace(edit.reach.shard, slot, entry, weight, removed);
                if let Some(joining) = joining {
                    passed = self.make_room(&mut edit, others, joining, old, removed);
                }
                slot
            }
        };
        edit.ledger.queues.push(queue, Place::new(hash.shard, slot), weight);
        edit.tidy();
        drop(edit);
        self.finish(writer);
        if passed >= LONG_SEARCH && matches!(others, Others::InTheSameLedger) {
            self.whole.give_way();
        }
    }
}

impl<K, V> RawCache<K, V> {
    #[inline(always)]
    fn replace(
        &self,
        shard: &mut Shard<K, V>,
        slot: usize,
        mut entry: Entry<K, V>,
        weight: u64,
        removed: &mut Removed<K, V>,
    ) {
        let usage = shard.replace(slot, &mut entry, weight);
        if self.eviction == Eviction::Adaptive {
            usage.count_overwrite();
        }
        removed.push(entry, Cause::Replaced);
    }

    #[cold]
    fn refuse(
        &self,
        writer: Writer<'_, K, V>,
        slot: Option<usize>,
        entry: Entry<K, V>,
        removed: &mut Removed<K, V>,
    ) {
        if let Some(slot) = slot {
            removed.push(self.remove(writer, slot), Cause::Replaced);
        }
        removed.push(entry, Cause::Evicted);
    }

    /// Evicts until the room that is `freed` can be traded for that of the entry. Returns how many entries
    /// it has passed over, as [`Edit::evict`] counts them.
    fn make_room(
        &self,
        edit: &mut Edit<'_, K, V>,
        others: Others,
        Joining { hash, queue, weight }: Joining,
        mut freed: Size,
        removed: &mut Removed<K, V>,
    ) -> usize {
        let joining_small = if queue == Queue::Small { weight } else { 0 };
        let (mut passed, mut other) = (0, hash.bits as usize);
        loop {
            other = other.wrapping_add(1) % SHARDS;
            let asks = match others {
                Others::InTheSameLedger => false,
                Others::IfFree => self.whole.is_lean(edit.ledger),
                Others::Awaited => true,
            };
            let given = (asks && other != hash.shard).then(|| {
                self.evict_from(other, others, edit.ledger.queues.len(), &mut passed, removed)
            });
            let evicted =
                given.flatten().or_else(|| edit.evict(joining_small, &mut passed, removed));
            freed = freed + evicted.unwrap_or_default();
            if self.whole.room.trade(freed, Size::of_one(weight)) {
                return passed;
            }
        }
    }

    /// Evicts from another shard if that has more than `len` entries, so that all stay about equal.
    #[cold]
    fn evict_from(
        &self,
        shard: usize,
        others: Others,
        len: usize,
        passed: &mut usize,
        removed: &mut Removed<K, V>,
    ) -> Option<Size> {
        let part = match others {
            Others::Awaited => self.shards.lock(shard),
            _ => self.shards.try_lock(shard)?,
        };
        let mut writer = Writer { part, whole: None };
        let mut edit = self.edit(&mut writer);
        let freed = (edit.ledger.queues.len() > len).then(|| edit.evict(0, passed, removed))?;
        edit.tidy();
        freed
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;
    use std::time::Duration;

    use super::*;

    /// What `call` returns on another thread, while this one has the `locks`.
    fn despite<L, R: Send>(locks: L, call: impl FnOnce() -> R + Send) -> R {
        let (done, result) = mpsc::channel();
        thread::scope(|threads| {
            threads.spawn(move || done.send(call()).is_ok());
            let result = result.recv_timeout(Duration::from_secs(60));
            drop(locks);
            result.expect("it waited for a lock")
        })
    }

    #[test]
    fn an_adaptive_overwrite_and_the_counts_do_not_wait_for_the_ledger() {
        let (cache, soon) = (RawCache::new(Eviction::Adaptive, 9, 99), Tick::PAST);
        cache.insert("key", 1, Tick::NEVER, 5);
        let write = || (cache.insert("key", 2, soon, 5).count(), cache.max_weight(), cache.len());
        assert_eq!(despite(cache.whole.lock(), write), (1, 99, 1));
        assert_eq!(cache.next_expiry(), soon);
        assert_eq!(cache.sweep(soon).map(Iterator::count), Some(1));
    }

    #[test]
    fn a_divided_cache_inserts_evicts_and_removes_under_the_lock_of_one_shard() {
        let cache = RawCache::new(Eviction::Adaptive, 10_000, u64::MAX);
        (0..10_000).for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 1));
        let key = (10_000..).find(|key| cache.hash(key).shard == 0).unwrap();
        let insert = |weight| cache.insert(key, (), Tick::NEVER, weight).count();
        let write = || (insert(1), insert(2), cache.remove_if(&key, |_| true).is_some(), insert(1));
        let whole = cache.whole.lock();
        let others: Vec<_> = (1..SHARDS).map(|shard| cache.shards.lock(shard)).collect();
        assert_eq!(despite((whole, others), write), (1, 1, true, 0));
    }

    #[test]
    fn the_shards_stay_about_equal_though_weights_differ() {
        let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 500_000);
        (0..400_000).for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 1 + key % 97));
        for shard in 0..SHARDS {
            let len = cache.shards.lock(shard).own.as_ref().unwrap().ledger.queues.len();
            assert!(len * SHARDS > cache.len() * 2 / 3, "{len} of {}", cache.len());
        }
    }
}
