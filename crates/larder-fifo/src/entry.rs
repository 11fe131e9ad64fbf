use std::fmt;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use larder_clock::{AtomicTick, Tick};

use crate::queues::Queue;

/// S3-FIFO stops counting here, so that a popular entry's hits write nothing.
pub(crate) const MOST_USES: u8 = 3;

/// A key and its value in a [`RawCache`](crate::RawCache).
#[repr(C)] // Keeps what a hit reads together, and so usually on one cache line.
pub struct Entry<K, V> {
    /// Kept so that the table can grow, and evict, without running the key's code.
    pub(crate) hash: u32,
    pub(crate) uses: AtomicU8,
    pub(crate) queue: Queue,
    pub(crate) key: K,
    pub(crate) value: V,
    deadline: AtomicTick,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(crate) fn new(key: K, value: V, deadline: Tick, hash: u32, uses: u8) -> Self {
        let (deadline, uses) = (AtomicTick::new(deadline), AtomicU8::new(uses));
        Self { key, value, deadline, hash, uses, queue: Queue::Main }
    }

    /// Racing increments may be lost, which costs a little accuracy and saves a locked instruction.
    #[inline]
    pub(crate) fn count_use(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MOST_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The value.
    #[inline]
    pub fn value(&self) -> &V {
        &self.value
    }

    /// When it expires.
    #[inline]
    pub fn deadline(&self) -> Tick {
        self.deadline.load()
    }

    /// Moves the deadline to `deadline`, if that is later.
    #[inline]
    pub fn postpone(&self, deadline: Tick) {
        self.deadline.postpone(deadline);
    }

    /// The key and the value.
    pub fn into_parts(self) -> (K, V) {
        (self.key, self.value)
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Entry<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entry = f.debug_struct("Entry");
        entry.field("key", &self.key).field("value", &self.value).finish_non_exhaustive()
    }
}
