//! Lowering a bound, in steps between which other calls go on.
//!
//! Meanwhile an insert evicts only as much as it adds, so it never takes on the rest of this work.

use std::hash::Hash;

use super::RawCache;
use super::insert::MOST_BLOCKS_IN_VAIN;
use crate::place::SHARDS;
use crate::removed::Removed;

/// A step ends after this many victims, or once it has spared this many entries.
const STEP: usize = 256;
/// It also takes at most one in this many of a ledger's entries, so that shards shrink evenly.
const STEPS_IN_A_LEDGER: usize = 64;

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// Changes the bound on the number of entries, and evicts what no longer fits. Other calls go on
    /// meanwhile.
    pub fn set_capacity(&self, capacity: usize) -> Removed<K, V> {
        let mut removed = Removed::default();
        self.set_capacity_with(capacity, |step| removed.append(step));
        removed
    }

    /// As [`set_capacity`](Self::set_capacity), for the bound on the total weight.
    pub fn set_max_weight(&self, max_weight: u64) -> Removed<K, V> {
        let mut removed = Removed::default();
        self.set_max_weight_with(max_weight, |step| removed.append(step));
        removed
    }

    /// As [`set_capacity`](Self::set_capacity), but it hands over what it removes a few hundred entries
    /// at a time, and so needs no memory for them all. `take` runs under no lock.
    pub fn set_capacity_with(&self, capacity: usize, mut take: impl FnMut(Removed<K, V>)) {
        self.rebound(&|| self.whole.room.len.set_most(capacity as u64), &mut take);
    }

    /// As [`set_capacity_with`](Self::set_capacity_with), for the bound on the total weight.
    pub fn set_max_weight_with(&self, max_weight: u64, mut take: impl FnMut(Removed<K, V>)) {
        self.rebound(&|| self.whole.room.weight.set_most(max_weight), &mut take);
    }

    fn rebound(&self, set: &dyn Fn(), take: &mut dyn FnMut(Removed<K, V>)) {
        let closed = self.close();
        set();
        drop(closed);
        let (mut in_vain, mut shard) = (0, 0);
        while self.whole.room.is_exceeded() {
            let mut step = Removed::default();
            match self.shards.agenda.due_now().filter(|_| in_vain < MOST_BLOCKS_IN_VAIN) {
                Some((now, due)) => {
                    in_vain += usize::from(self.sweep_shard(due, now, &mut step) == 0)
                }
                None => self.evict_a_few(shard, &mut step),
            }
            take(step);
            self.whole.give_way();
            shard = (shard + 1) % SHARDS;
        }
    }

    fn evict_a_few(&self, shard: usize, removed: &mut Removed<K, V>) {
        let (room, mut writer, mut passed) = (&self.whole.room, self.writer(shard), 0);
        let mut edit = self.edit(&mut writer);
        for _ in 0..edit.ledger.queues.len().div_ceil(STEPS_IN_A_LEDGER).min(STEP) {
            if !room.is_exceeded() || passed >= STEP {
                break;
            }
            room.give_back(edit.evict(0, &mut passed, removed).unwrap_or_default());
        }
        edit.tidy();
        drop(edit);
        self.finish(writer);
    }
}

#[cfg(test)]
mod tests {
    use larder_clock::Tick;

    use super::*;
    use crate::eviction::Eviction;

    #[test]
    fn neither_a_step_nor_an_insert_does_all_that_a_lower_bound_asks() {
        for eviction in [Eviction::Fifo, Eviction::S3Fifo, Eviction::Adaptive] {
            let (cache, mut step) = (RawCache::new(eviction, 40_000, u64::MAX), Removed::default());
            (0..40_000).for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 1));
            cache.whole.room.len.set_most(10);
            assert_eq!(cache.insert(40_000, (), Tick::NEVER, 1).count(), 1);
            cache.evict_a_few(0, &mut step);
            assert!((1..=STEP).contains(&step.count()));
        }
    }
}
