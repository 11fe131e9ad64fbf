//! Storing a value, which is the one call that has two ways to take its locks.

use std::hash::Hash;

use larder_clock::Tick;

use super::RawCache;
use crate::entry::Entry;
use crate::eviction::Eviction;
use crate::place::KeyHash;
use crate::removed::{Cause, Removed};
use crate::sync::if_free;
use crate::usage::MOST_USES;

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// Stores a value and evicts what no longer fits. A weight of zero counts as one.
    ///
    /// A value that could never fit is itself evicted at once, and displaces only the key's old
    /// value. Under [`Eviction::Adaptive`], a value that replaces one of the same weight takes its
    /// position too, and locks only a part of the cache.
    #[inline]
    pub fn insert(&self, key: K, value: V, deadline: Tick, weight: u64) -> Removed<K, V> {
        let (hash, weight) = (self.hash(&key), weight.max(1));
        // Where uses do not count, starting at the top spares hits the write.
        let uses = if self.eviction.counts_uses() { 0 } else { MOST_USES };
        let entry = Entry::new(key, value, deadline, hash.bits, uses);
        let mut removed = Removed::default();
        if self.eviction == Eviction::Adaptive {
            self.insert_shard_first(hash, entry, weight, &mut removed);
        } else {
            self.insert_ledger_first(hash, entry, weight, &mut removed);
        }
        removed
    }

    /// Only the shard can tell whether the ledger is needed. If it is, and is free, the shard need
    /// not be locked and searched a second time.
    #[inline]
    fn insert_shard_first(
        &self,
        hash: KeyHash,
        entry: Entry<K, V>,
        weight: u64,
        removed: &mut Removed<K, V>,
    ) {
        let mut shard = self.shards.lock(hash.shard);
        let slot = shard.find(hash.bits, &entry.key).map(|(slot, _)| slot);
        if let Some(slot) = slot.filter(|&slot| shard.weight(slot) == weight) {
            shard.held(slot).usage.count_overwrite();
            return removed.push(shard.replace(slot, entry, weight), Cause::Replaced);
        }
        let Some(mut ledger) = if_free(self.ledger.try_lock()).filter(|l| l.could_hold(weight))
        else {
            drop(shard);
            return self.insert_ledger_first(hash, entry, weight, removed);
        };
        let stored =
            ledger.store(&mut shard, (hash, slot), entry, weight, &self.shards.misses, removed);
        drop(shard);
        ledger.enqueue(&self.shards, stored, removed);
        ledger.tidy(&self.shards);
    }

    fn insert_ledger_first(
        &self,
        hash: KeyHash,
        entry: Entry<K, V>,
        weight: u64,
        removed: &mut Removed<K, V>,
    ) {
        self.change(|ledger| {
            if !ledger.could_hold(weight) {
                if let Some(old) = self.take_if(ledger, hash, &entry.key, |_| true) {
                    removed.push(old, Cause::Replaced);
                }
                return removed.push(entry, Cause::Evicted);
            }
            let mut shard = self.shards.lock(hash.shard);
            let slot = shard.find(hash.bits, &entry.key).map(|(slot, _)| slot);
            let stored =
                ledger.store(&mut shard, (hash, slot), entry, weight, &self.shards.misses, removed);
            drop(shard);
            ledger.enqueue(&self.shards, stored, removed);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_adaptive_overwrite_and_max_weight_do_not_wait_for_the_ledger() {
        let (cache, soon) = (RawCache::new(Eviction::Adaptive, 9, 99), Tick::PAST);
        cache.insert("key", 1, Tick::NEVER, 5);
        let (done, result) = mpsc::channel();
        thread::scope(|threads| {
            let _ledger = cache.ledger();
            threads
                .spawn(|| done.send((cache.insert("key", 2, soon, 5).count(), cache.max_weight())));
            assert_eq!(result.recv_timeout(Duration::from_secs(60)), Ok((1, 99)));
        });
        assert_eq!(cache.next_expiry(), soon);
        assert_eq!(cache.sweep(soon).map(Iterator::count), Some(1));
    }
}
