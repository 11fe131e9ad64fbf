//! Remembers recent writes, for loads that learn only later which of them they must yield to.
//!
//! A load's own key is guarded by its flight. The keys that it seeds and the tags that it names
//! are not known when it begins, so it checks them here.

use std::collections::HashMap;
use std::hash::Hash;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::runtime::sync::{AtomicU64, AtomicUsize, Mutex, lock};

/// Each lane keeps between this many writes and twice as many.
const GENERATION: usize = 16_384;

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
    /// The number of the latest write, and of the latest when the lanes were last emptied.
    latest: AtomicU64,
    emptied_at: AtomicU64,
    lanes: Mutex<[Writes; 3]>,
}

#[derive(Default)]
struct Writes {
    newer: HashMap<u64, u64>,
    older: HashMap<u64, u64>,
    /// The number of the last write in `older`.
    older_until: u64,
    /// Anything at all may have been written up to this number.
    floor: u64,
}

impl Journal {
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
        self.write(|lanes, number| {
            let writes = &mut lanes[lane as usize];
            writes.newer.insert(hash, number);
            if writes.newer.len() >= GENERATION {
                writes.older = mem::take(&mut writes.newer);
                writes.floor = writes.floor.max(mem::replace(&mut writes.older_until, number));
            }
        });
    }

    /// Counts everything as written, which needs no memory.
    pub(crate) fn record_all(&self) {
        self.write(|lanes, floor| lanes.fill_with(|| Writes { floor, ..Writes::default() }));
    }

    fn write(&self, write: impl FnOnce(&mut [Writes; 3], u64)) {
        let mut lanes = lock(&self.lanes);
        let number = self.latest.fetch_add(1, SeqCst) + 1;
        // Either this sees that the last watch has ended, or that watch sees the new number.
        if self.watches.load(SeqCst) > 0 {
            write(&mut lanes, number);
        }
    }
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
        if self.journal.latest.load(SeqCst) == self.since {
            return false;
        }
        let hash = self.journal.hasher.hash_one(name);
        let writes = &lock(&self.journal.lanes)[lane as usize];
        let last = writes.newer.get(&hash).or_else(|| writes.older.get(&hash));
        last.copied().unwrap_or(writes.floor) > self.since
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Journal { watches, latest, emptied_at, lanes, .. } = &*self.journal;
        if watches.fetch_sub(1, SeqCst) == 1 && latest.load(SeqCst) != emptied_at.load(SeqCst) {
            let mut lanes = lock(lanes);
            if watches.load(SeqCst) == 0 {
                *lanes = Default::default();
                emptied_at.store(latest.load(SeqCst), SeqCst);
            }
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
        for key in 0..5 * GENERATION {
            journal.record(Lane::Key, &key);
            assert!(watch.saw(Lane::Key, &0_usize));
        }
        assert!(!journal.watch().saw(Lane::Key, &0_usize));
        assert!(!watch.saw(Lane::Tag, &0_usize));
        let keys = &lock(&journal.lanes)[Lane::Key as usize];
        assert!(keys.newer.len() + keys.older.len() <= 2 * GENERATION);
    }
}
