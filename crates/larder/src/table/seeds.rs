//! Storing a value that was read some time ago, with no flight to guard it.

use larder_clock::Tick;

use super::{Applied, Table, Taken};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::{Change, Lane, RemovalCause, Stored, Terms, Watch};

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// Stores the value, unless `watch` has seen its key written.
    pub(crate) fn seed(&self, key: &K, value: V, terms: Terms<K>, watch: &Watch) {
        self.seed_unless(key, value, terms, || watch.saw(Lane::Key, key));
    }

    pub(super) fn seed_unless(
        &self,
        key: &K,
        value: V,
        mut terms: Terms<K>,
        is_late: impl FnOnce() -> bool,
    ) {
        let mut change = Change::removal();
        self.entries.prepare(&mut change, key, value, &mut terms);
        let mut applied = Applied::NOTHING;
        let gate = self.flights.gate(key);
        // An entry that is invalidated but not yet freed is a write that the journal has yet to get.
        if change.has_value() && !is_late() && !self.entries.holds(key, Stored::is_invalidated) {
            applied = self.apply(key, &mut change, true);
        }
        drop(gate);
        self.finish(&mut change, applied);
    }

    /// Tags a seed that was `born` then. A value that replaced it at the same tick gets the tag too,
    /// which can only cost a load.
    pub(crate) fn tag_seed(&self, key: &K, born: Tick, tag: &str, watch: &Watch) {
        let mut tag = Some(self.tags.join(tag, key, Some(watch)));
        let gate = self.flights.gate(key);
        self.entries.add_tag(key, born, &mut tag);
        self.changes.record(key);
        let entry = self.entries.take_if(key, Stored::is_invalidated);
        drop(gate);
        self.dispose(Taken { entry, error: None }, RemovalCause::Invalidated);
    }
}
