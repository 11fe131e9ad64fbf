//! Freeing the entries that are dead: expired, or invalidated by a tag.

use std::sync::Arc;

use hashbrown::hash_table::IntoIter;
use larder_clock::Tick;

use super::{Table, Taken};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::{Expiring, Lane, RemovalCause, Stored};
use crate::runtime;
use crate::runtime::sync::lock;

/// How many of a tag's entries the call that invalidates it frees, if a task can free the rest.
const FREED_AT_ONCE: usize = 256;
/// How many are freed in each later step.
const STEP: usize = 64;

/// Some keys of a tag that was invalidated, whose entries have yet to be freed.
pub(super) type Unfreed<K> = IntoIter<K>;

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// From the first line on, no read returns the tag's entries and no flight that is tied to it is
    /// kept. So the entries only have to be freed, and all but the first few are left to the sweeper.
    pub(crate) fn invalidate_tag(self: &Arc<Self>, tag: &str) {
        let mut at_once = if runtime::is_available() { FREED_AT_ONCE } else { usize::MAX };
        let mut unfreed = Vec::new();
        for part in self.tags.invalidate(tag, &self.writes) {
            let (freed, mut keys) = (at_once.min(part.len()), part.into_iter());
            self.free_invalidated(keys.by_ref().take(freed));
            at_once -= freed;
            unfreed.extend((keys.len() > 0).then_some(keys));
        }
        if !unfreed.is_empty() {
            lock(&self.unfreed).append(&mut unfreed);
            self.entries.sweeper().expect(Tick::PAST, Tick::PAST);
        }
        self.entries.sweeper().help();
    }

    /// Frees all that is dead at this call, and counts the entries.
    pub(crate) fn purge(&self) -> usize {
        let now = self.entries.now();
        std::iter::from_fn(|| self.sweep(now)).sum()
    }

    fn free_invalidated(&self, keys: impl Iterator<Item = K>) -> usize {
        let free = |key: &K| {
            let gate = self.flights.gate(key);
            let entry = self.entries.take_if(key, Stored::is_invalidated);
            entry.as_ref().inspect(|_| self.writes.record(Lane::Key, key));
            drop(gate);
            self.dispose(Taken { entry, error: None }, RemovalCause::Invalidated)
        };
        keys.filter(free).count()
    }

    fn take_unfreed(&self) -> Option<Vec<K>> {
        let _table_to_drop_unlocked;
        let mut unfreed = lock(&self.unfreed);
        let keys = unfreed.last_mut()?.take(STEP).collect();
        _table_to_drop_unlocked = unfreed.pop_if(|keys| keys.len() == 0);
        Some(keys)
    }
}

impl<K: Key, V: Value, E: LoadError> Expiring for Table<K, V, E> {
    fn next_due(&self) -> Tick {
        if !lock(&self.unfreed).is_empty() {
            return Tick::PAST;
        }
        let of_errors = self.errors.as_ref().map_or(Tick::NEVER, |errors| errors.next_expiry());
        self.entries.next_expiry().min(of_errors)
    }

    fn sweep(&self, now: Tick) -> Option<usize> {
        let invalidated = self.take_unfreed().map(|keys| self.free_invalidated(keys.into_iter()));
        let had_errors = self.errors.as_ref().is_some_and(|errors| errors.sweep(now));
        let expired = self.entries.sweep(now);
        (had_errors || invalidated.or(expired).is_some())
            .then(|| invalidated.unwrap_or(0) + expired.unwrap_or(0))
    }
}
