//! Looking at every entry.

use std::hash::Hash;

use super::RawCache;
use crate::entry::Entry;
use crate::place::SHARDS;
use crate::queues::Queue;

/// How many slots a scan looks at under one lock.
const STEP: usize = if cfg!(larder_shuttle) { 1 } else { 256 };

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// What `pick` makes of each entry at one moment, oldest first. Where there are two queues, the
    /// main one comes before the small one, and a large adaptive cache has a pair for each of its
    /// parts. Writers wait meanwhile, except those that change a value in place.
    pub fn oldest_first<R>(&self, mut pick: impl FnMut(&Entry<K, V>) -> Option<R>) -> Vec<R> {
        let (closed, mut picked) = (self.close(), Vec::new());
        for queue in [Queue::Main, Queue::Small] {
            for shard in 0..if closed.ledger.is_some() { 1 } else { SHARDS } {
                let mut last = None;
                while let Some(place) = match &*closed.ledger {
                    Some(ledger) => ledger.queues.next(queue, last),
                    None => self
                        .shards
                        .read(shard, |it| it.own.as_ref()?.ledger.queues.next(queue, last)),
                } {
                    picked.extend(
                        self.shards.read(place.shard(), |it| pick(it.shard.held(place.slot()))),
                    );
                    last = Some(place);
                }
            }
        }
        picked
    }

    /// What `pick` makes of each entry, lazily and in no order. It holds a lock for a few hundred
    /// entries at a time, and none between items. An entry that stays throughout is seen exactly once.
    pub fn scan<R>(
        &self,
        mut pick: impl FnMut(&Entry<K, V>) -> Option<R>,
    ) -> impl Iterator<Item = R> {
        (0..SHARDS).flat_map(move |shard| {
            let mut picked = Vec::new();
            for hashes in self.hashes_in(shard).chunks(STEP) {
                picked.reserve(hashes.len());
                self.shards.read(shard, |part| {
                    for &hash in hashes {
                        part.shard.with_hash(hash, |entry| picked.extend(pick(entry)));
                    }
                });
            }
            picked
        })
    }

    /// Between steps an entry can change its slot, but not its hash. It only ever moves to a lower
    /// slot, so going downwards misses none.
    fn hashes_in(&self, shard: usize) -> Vec<u32> {
        let slots = self.shards.read(shard, |part| part.shard.slots());
        let mut hashes = Vec::with_capacity(slots);
        for start in (0..slots).step_by(STEP).rev() {
            self.shards.read(shard, |part| {
                let entries = (start..slots.min(start + STEP)).filter_map(|it| part.shard.get(it));
                hashes.extend(entries.map(|entry| entry.hash.get()));
            });
        }
        // Not by the bits that choose a bucket: whoever removed entries in that order would leave
        // the rest crowded at one end of the index.
        hashes.sort_unstable_by_key(|hash| hash.reverse_bits());
        hashes.dedup();
        hashes
    }
}

#[cfg(test)]
mod tests {
    use larder_clock::Tick;

    use super::*;
    use crate::eviction::Eviction;

    #[test]
    fn what_a_scan_has_yet_to_reach_is_spread_over_the_index() {
        let cache = RawCache::new(Eviction::Fifo, usize::MAX, u64::MAX);
        (0..20_000).for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 1));
        let hashes = cache.hashes_in(0);
        let in_upper_half = hashes.iter().rev().take(200).filter(|&&hash| hash >= 1 << 31).count();
        assert!((50..150).contains(&in_upper_half), "{in_upper_half}");
    }
}
