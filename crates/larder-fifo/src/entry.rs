use std::num::NonZero;
use std::{fmt, mem};

use larder_clock::{AtomicTick, Tick};

use crate::usage::Usage;

/// A key and its value in a [`RawCache`](crate::RawCache).
#[repr(C)] // Keeps what a hit reads together, and so usually on one cache line.
pub struct Entry<K, V> {
    /// Kept so that the table can grow, and evict, without running the key's code.
    /// Never zero, so that a slot needs no room to say that it is vacant.
    pub(crate) hash: NonZero<u32>,
    pub(crate) usage: Usage,
    pub(crate) key: K,
    pub(crate) value: V,
    deadline: AtomicTick,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(crate) fn new(key: K, value: V, deadline: Tick, hash: u32, uses: u8) -> Self {
        let hash = NonZero::new(hash).expect("`KeyHash` has no zero");
        Self { key, value, deadline: AtomicTick::new(deadline), hash, usage: Usage::new(uses) }
    }

    /// Swaps all that is not the policy's, with another entry of the same key.
    #[inline]
    pub(crate) fn swap_contents(&mut self, other: &mut Self) {
        mem::swap(&mut self.key, &mut other.key);
        mem::swap(&mut self.value, &mut other.value);
        mem::swap(&mut self.deadline, &mut other.deadline);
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
