//! Remembers recent writes, for loads that learn only later which of them they must yield to.
//!
//! A load's own key is guarded by its flight. The keys that it seeds and the tags that it names
//! are not known when it begins, so it checks them here.

use std::collections::HashMap;
use std::mem;

/// Each lane keeps between this many writes and twice as many.
const GENERATION: usize = 16_384;

/// Kept apart, so that a flood of one kind of write does not push out the others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Key,
    Tag,
    /// A key as a shared store names it in a broadcast.
    StoreKey,
    /// The same, for a flight. A gap in the broadcasts strikes every copy, but a flight has to go on
    /// hearing them. Nothing joins late, so nothing is recorded.
    Errand,
}

/// What was written, as a keyed hash. A collision can only drop a value that could have stayed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Mark(pub(crate) Lane, pub(crate) u64);

#[derive(Default)]
pub(crate) struct Journal {
    /// The number of the latest write.
    latest: u64,
    lanes: [Writes; 4],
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
    pub(crate) fn position(&self) -> u64 {
        self.latest
    }

    pub(crate) fn record(&mut self, Mark(lane, hash): Mark) {
        self.latest += 1;
        let writes = &mut self.lanes[lane as usize];
        writes.newer.insert(hash, self.latest);
        if writes.newer.len() >= GENERATION {
            writes.older = mem::take(&mut writes.newer);
            writes.floor = writes.floor.max(mem::replace(&mut writes.older_until, self.latest));
        }
    }

    /// Counts everything in a lane as written, which needs no memory.
    pub(crate) fn record_all(&mut self, lane: Lane) {
        self.latest += 1;
        self.lanes[lane as usize] = Writes { floor: self.latest, ..Writes::default() };
    }

    pub(crate) fn is_written_since(&self, Mark(lane, hash): Mark, position: u64) -> bool {
        let writes = &self.lanes[lane as usize];
        let last = writes.newer.get(&hash).or_else(|| writes.older.get(&hash));
        last.copied().unwrap_or(writes.floor) > position
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_is_pushed_out_still_counts_as_written() {
        let mut journal = Journal::default();
        for hash in 0..5 * GENERATION as u64 {
            journal.record(Mark(Lane::Key, hash));
            assert!(journal.is_written_since(Mark(Lane::Key, 0), 0));
        }
        assert!(!journal.is_written_since(Mark(Lane::Key, 0), journal.position()));
        assert!(!journal.is_written_since(Mark(Lane::Tag, 0), 0));
        assert!(journal.lanes[0].newer.len() + journal.lanes[0].older.len() <= 2 * GENERATION);
    }
}
