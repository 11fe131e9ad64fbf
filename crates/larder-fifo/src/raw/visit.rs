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
                        picked.extend(part.shard.with_hash(hash).filter_map(&mut pick));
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
        hashes.sort_unstable();
        hashes.dedup();
        hashes
    }
}
