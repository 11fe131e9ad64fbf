//! Tells a call that has read one key's entry whether that has changed since.
//!
//! Only the keys that are being watched are tracked, so no number of writes to others can blur the
//! answer.

use std::hash::Hash;
use std::sync::atomic::Ordering::SeqCst;

use hashbrown::HashTable;
use larder_random::RandomState;

use crate::runtime::sync::{AtomicUsize, Mutex, lock};

const SHARDS: usize = 16;

/// It holds keyed hashes. A collision can only make a call look again.
///
/// With no [`KeyWatch`] open, recording a change takes no lock.
pub(super) struct Changes {
    hasher: RandomState,
    watches: AtomicUsize,
    watched: Box<[Mutex<HashTable<Watched>>; SHARDS]>,
}

struct Watched {
    hash: u64,
    watches: usize,
    changes: u64,
}

impl Changes {
    pub(super) fn new() -> Self {
        Self { hasher: RandomState::new(), watches: AtomicUsize::new(0), watched: Box::default() }
    }

    pub(super) fn watch(&self, key: &impl Hash) -> KeyWatch<'_> {
        let hash = self.hasher.hash_one(key);
        self.watches.fetch_add(1, SeqCst);
        let mut shard = lock(self.shard(hash));
        let entry = shard.entry(hash, |it| it.hash == hash, |it| it.hash);
        let watched = entry.or_insert(Watched { hash, watches: 0, changes: 0 }).into_mut();
        watched.watches += 1;
        KeyWatch { changes: self, hash, seen: watched.changes }
    }

    /// Call once the change is made, so that a watch that this misses began after it.
    #[inline]
    pub(super) fn record(&self, key: &(impl Hash + ?Sized)) {
        if self.watches.load(SeqCst) > 0 {
            self.record_hash(self.hasher.hash_one(key));
        }
    }

    fn record_hash(&self, hash: u64) {
        if let Some(watched) = lock(self.shard(hash)).find_mut(hash, |it| it.hash == hash) {
            watched.changes += 1;
        }
    }

    pub(super) fn record_all(&self) {
        for shard in self.watched.iter() {
            lock(shard).iter_mut().for_each(|watched| watched.changes += 1);
        }
    }

    /// A table takes its bucket from the low bits and its tag from the high ones.
    fn shard(&self, hash: u64) -> &Mutex<HashTable<Watched>> {
        &self.watched[(hash >> 32) as usize % SHARDS]
    }
}

pub(crate) struct KeyWatch<'a> {
    changes: &'a Changes,
    hash: u64,
    seen: u64,
}

impl KeyWatch<'_> {
    pub(super) fn saw_a_change(&self) -> bool {
        let shard = lock(self.changes.shard(self.hash));
        shard.find(self.hash, |it| it.hash == self.hash).is_none_or(|it| it.changes != self.seen)
    }
}

impl Drop for KeyWatch<'_> {
    fn drop(&mut self) {
        let mut shard = lock(self.changes.shard(self.hash));
        if let Ok(mut watched) = shard.find_entry(self.hash, |it| it.hash == self.hash) {
            watched.get_mut().watches -= 1;
            if watched.get().watches == 0 {
                watched.remove();
            }
        }
        if shard.len() + 8 < shard.num_buckets() / 8 {
            shard.shrink_to_fit(|it| it.hash);
        }
        self.changes.watches.fetch_sub(1, SeqCst);
    }
}
