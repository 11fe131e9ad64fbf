use std::hash::Hash;

use hashbrown::HashTable;

const SHARDS: usize = if cfg!(larder_shuttle) { 2 } else { 32 };

/// Spreads keys over independent parts, so that distinct keys seldom meet on a mutex.
pub(crate) struct Shards<T> {
    hasher: larder_random::RandomState,
    parts: Box<[T; SHARDS]>,
}

impl<T> Shards<T> {
    pub(crate) fn new(mut part: impl FnMut() -> T) -> Self {
        Self {
            hasher: larder_random::RandomState::new(),
            parts: Box::new(std::array::from_fn(|_| part())),
        }
    }

    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Picks by the middle bits, since a table uses the low and the high ones.
    #[inline]
    pub(crate) fn of(&self, hash: u64) -> &T {
        &self.parts[(hash >> 32) as usize % SHARDS]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.parts.iter()
    }
}

/// Gives back the memory of a table that a burst of keys has left mostly empty.
#[inline]
pub(crate) fn shrink_if_sparse<T>(table: &mut HashTable<T>, hash: impl Fn(&T) -> u64) {
    if table.num_buckets() > 16 && table.len() < table.num_buckets() / 8 {
        table.shrink_to(table.len() * 2, hash);
    }
}
