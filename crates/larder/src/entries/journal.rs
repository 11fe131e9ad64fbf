//! Remembers recent writes, for loads that learn only later which of them they must yield to.
//!
//! A load's own key is guarded by its flight. The keys that it seeds and the tags that it names
//! are not known when it begins, so it checks them here.

use std::hash::Hash;
use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use hashbrown::HashTable;

use crate::runtime::sync::{AtomicU64, AtomicUsize, Mutex, MutexGuard, lock};

const SHARDS: usize = if cfg!(larder_shuttle) { 2 } else { 16 };
/// Each lane of a shard keeps between this many writes and twice as many. Of 16,384 writes, as many fall
/// to one shard less than once in a trillion times.
const GENERATION: usize = 1_280;

/// What was written. Lanes are kept apart, so that a flood in one does not push out the others.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Key,
    Tag,
    /// A key as another process's broadcast names it.
    #[cfg(feature = "shared")]
    Name,
}

/// It holds keyed hashes. A collision can only drop a value that could have stayed.
///
/// With no [`Watch`] open it records nothing, holds nothing, and takes no lock.
#[derive(Default)]
pub(crate) struct Journal {
    hasher: larder_random::RandomState,
    watches: AtomicUsize,
    /// The number of the latest write.
    latest: AtomicU64,
    /// Anything at all may have been written up to this number.
    floor: AtomicU64,
    /// A bit for each shard that may hold writes, which is changed under its lock.
    in_use: AtomicU64,
    shards: OnceLock<Box<[CachePadded<Mutex<Lanes>>; SHARDS]>>,
}

type Lanes = [Writes; 3];

/// Each is a hash and the number of its last write.
#[derive(Default)]
struct Writes {
    newer: HashTable<(u64, u64)>,
    older: HashTable<(u64, u64)>,
    /// The number of the last write in `older`.
    older_until: u64,
    /// The same for those that were pushed out.
    floor: u64,
}

impl Journal {
    pub(crate) fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Has writes recorded from now until the watch is dropped.
    pub(crate) fn watch(self: &Arc<Self>) -> Watch {
        self.watches.fetch_add(1, SeqCst);
        Watch { journal: Arc::clone(self), since: self.latest.load(SeqCst) }
    }

    /// Call once the write is made, so that a watch that this misses began after it.
    #[inline]
    pub(crate) fn record(&self, lane: Lane, name: &(impl Hash + ?Sized)) {
        if self.watches.load(SeqCst) > 0 {
            self.record_hash(lane, self.hasher.hash_one(name));
        }
    }

    fn record_hash(&self, lane: Lane, hash: u64) {
        let (mut lanes, bit) = (self.shard(shard_of(hash)), 1 << shard_of(hash));
        let number = self.latest.fetch_add(1, SeqCst) + 1;
        if self.in_use.load(SeqCst) & bit == 0 {
            self.in_use.fetch_or(bit, SeqCst);
        }
        // Either this sees that the last watch has ended, or that watch sees the bit.
        if self.watches.load(SeqCst) == 0 {
            return;
        }
        let writes = &mut lanes[lane as usize];
        writes.newer.entry(hash, |it| it.0 == hash, |it| it.0).insert((hash, number));
        if writes.newer.len() >= GENERATION {
            writes.older = mem::take(&mut writes.newer);
            writes.floor = mem::replace(&mut writes.older_until, number);
        }
    }

    /// Counts everything as written, which needs no memory.
    pub(crate) fn record_all(&self) {
        // In this order, so that whoever sees the new number sees the floor.
        self.floor.fetch_max(self.latest.load(SeqCst) + 1, SeqCst);
        self.latest.fetch_add(1, SeqCst);
    }

    fn shard(&self, index: usize) -> MutexGuard<'_, Lanes> {
        lock(&self.shards.get_or_init(Box::default)[index])
    }

    fn last_write(&self, lane: Lane, hash: u64) -> u64 {
        let Writes { newer, older, floor, .. } = &self.shard(shard_of(hash))[lane as usize];
        let last = [newer, older].into_iter().find_map(|table| table.find(hash, |it| it.0 == hash));
        last.map_or(*floor, |it| it.1).max(self.floor.load(SeqCst))
    }
}

/// A table takes its bucket from the low bits and its tag from the high ones.
fn shard_of(hash: u64) -> usize {
    (hash >> 32) as usize % SHARDS
}

pub(crate) struct Watch {
    journal: Arc<Journal>,
    since: u64,
}

impl Watch {
    /// A number that every write changes.
    pub(crate) fn latest_write(&self) -> u64 {
        self.journal.latest.load(SeqCst)
    }

    /// Whether `name` may have been written since the watch began.
    pub(crate) fn saw(&self, lane: Lane, name: &(impl Hash + ?Sized)) -> bool {
        self.latest_write() != self.since
            && self.journal.last_write(lane, self.journal.hasher.hash_one(name)) > self.since
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Journal { watches, in_use, .. } = &*self.journal;
        let mut shards = if watches.fetch_sub(1, SeqCst) == 1 { in_use.load(SeqCst) } else { 0 };
        while shards != 0 {
            let index = shards.trailing_zeros();
            let mut lanes = self.journal.shard(index as usize);
            if watches.load(SeqCst) == 0 {
                *lanes = Lanes::default();
                in_use.fetch_and(!(1 << index), SeqCst);
            }
            shards &= shards - 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_is_pushed_out_still_counts_as_written() {
        let journal = Arc::new(Journal::default());
        let watch = journal.watch();
        for key in 0..5 * SHARDS * GENERATION {
            journal.record(Lane::Key, &key);
            assert!(watch.saw(Lane::Key, &0_usize));
        }
        assert!(!journal.watch().saw(Lane::Key, &0_usize));
        assert!(!watch.saw(Lane::Tag, &0_usize));
        for shard in 0..SHARDS {
            let keys = &journal.shard(shard)[Lane::Key as usize];
            assert!(keys.newer.len() + keys.older.len() <= 2 * GENERATION);
        }
    }

    #[test]
    fn the_last_16_384_writes_are_told_from_all_other_keys_however_many_came_before() {
        let journal = Arc::new(Journal::default());
        let _earlier = journal.watch();
        (0..50_000).for_each(|key| journal.record(Lane::Key, &key));
        let watch = journal.watch();
        (50_000..66_384).for_each(|key| journal.record(Lane::Key, &key));
        assert!(
            (49_000..67_000)
                .all(|key| watch.saw(Lane::Key, &key) == (50_000..66_384).contains(&key))
        );
    }
}
