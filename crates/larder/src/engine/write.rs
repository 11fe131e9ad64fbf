//! Writes in this process. Each overtakes the key's flight and changes its entry in one step.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use larder_store::Version;

use super::{Engine, Fault, Key, Value};
use crate::hooks::RemovalCause;
use crate::journal::Lane;
use crate::options::InsertOptions;
use crate::register::Watch;
use crate::runtime;
use crate::stored::{Stored, Terms};

/// How many members of a struck group are freed at a time.
const PURGE_STEP: usize = 256;

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) fn insert(self: &Arc<Self>, key: &K, value: V, options: &InsertOptions) {
        let mut terms = Terms::plain(self.config.lifetimes.begin(self.now(), options.ttl));
        if options.tags.is_empty() && self.config.tier.is_none() {
            return self.insert_on(key, value, terms, None);
        }
        let watch = self.register.watch();
        terms.tags = watch.join_tags(&options.tags, key);
        terms.copy = self.local_copy(key, &watch, terms.life.born);
        self.insert_on(key, value, terms, Some(&watch).filter(|_| self.config.tier.is_some()));
    }

    /// If `watch` has seen another write of the key, their order in the shared store is unknown,
    /// and the key is left empty here.
    pub(crate) fn insert_on(
        self: &Arc<Self>,
        key: &K,
        value: V,
        terms: Terms<K>,
        watch: Option<&Watch<K>>,
    ) {
        let mut change = self.prepare(key, value, terms);
        let mut gate = self.flights.gate(key);
        gate.forget();
        self.apply(key, change.unless(watch.is_some_and(|watch| watch.saw(Lane::Key, key))));
        self.register.record_key(key);
        drop(gate);
        self.finish(&mut change);
    }

    /// Tells whether there was an entry.
    pub(crate) fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.overtake(key, |_| true)
    }

    /// Overtakes the key's flight, and removes its entry if `is_doomed`.
    ///
    /// An overtaken `refresh` will not replace the entry that it promised to, so that goes too.
    fn overtake<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        is_doomed: impl FnOnce(&Stored<K, V>) -> bool,
    ) -> bool
    where
        K: Borrow<Q>,
    {
        let mut gate = self.flights.gate(key);
        let was_refreshing = gate.current().is_some_and(|flight| flight.state().is_refresh);
        gate.forget();
        let entry = self.entries.remove_if(key, |entry| was_refreshing || is_doomed(entry.value()));
        self.register.record_key(key);
        drop(gate);
        entry.map(|entry| self.dispose(entry, RemovalCause::Invalidated)).is_some()
    }

    /// Invalidates a local copy that the store no longer has, unless it is already replaced.
    pub(super) fn invalidate_version(&self, key: &K, version: Version) {
        let has_version = |stored: &Stored<K, V>| stored.version() == Some(version);
        // What replaced it may be this process's own put, whose answer will tell if it was not.
        let is_putting = self
            .flights
            .gate(key)
            .current()
            .is_some_and(|flight| flight.state().is_putting.is_set());
        if is_putting {
            if let Some(entry) = self.entries.remove_if(key, |entry| has_version(entry.value())) {
                self.dispose(entry, RemovalCause::Replaced);
            }
        } else if self.entries.peek(key, |entry| has_version(entry.value())) == Some(true) {
            self.overtake(key, has_version);
        }
    }

    pub(crate) fn clear(&self) {
        self.clear_and(|| true);
    }

    pub(crate) fn set_enabled(&self, enabled: bool) {
        // Enabling counts as a write too, so that a load from the time before seeds nothing.
        if !(enabled && self.is_enabled()) {
            self.clear_and(|| !self.enabled.swap(enabled, SeqCst) || !enabled);
        }
    }

    /// Overtakes every flight, and empties the cache if `switch` says so.
    fn clear_and(&self, switch: impl FnOnce() -> bool) {
        let entries = self.flights.forget_all(|_| {
            let entries = switch().then(|| self.entries.clear());
            self.register.record_all();
            entries
        });
        entries
            .into_iter()
            .flatten()
            .for_each(|entry| self.dispose(entry, RemovalCause::Invalidated));
    }

    /// The predicate cannot be asked about a value that is still loading, so every flight is
    /// overtaken. Returns the number of entries removed.
    pub(crate) fn invalidate_if(&self, mut predicate: impl FnMut(&K, &V) -> bool) -> usize {
        let unrefreshed: Vec<_> = self.flights.forget_all(|flights| {
            self.register.record_all();
            let refreshes = flights.iter().filter(|flight| flight.state().is_refresh);
            refreshes.filter_map(|flight| self.entries.remove_if(flight.key(), |_| true)).collect()
        });
        let count = unrefreshed.len();
        unrefreshed.into_iter().for_each(|entry| self.dispose(entry, RemovalCause::Invalidated));
        let entries =
            self.entries.scan(|entry| Some((entry.key().clone(), entry.value().value.clone())));
        count + entries.filter(|(key, value)| predicate(key, value) && self.invalidate(key)).count()
    }

    /// From the strike on, no read returns the tag's entries and no flight that is tied to it is
    /// kept. So the entries only have to be freed, and all but the first few are left to a task.
    pub(crate) fn invalidate_tag(self: &Arc<Self>, tag: &str) {
        let mut members = self.register.strike(Lane::Tag, tag);
        let step = if runtime::is_available() { PURGE_STEP } else { usize::MAX };
        if self.purge(&mut members, step) {
            let engine = Arc::clone(self);
            self.tasks.spawn(async move {
                while engine.purge(&mut members, step) {
                    tokio::task::yield_now().await;
                }
            });
        }
    }

    /// Drops every local copy, and keeps those on their way from being stored. Flights stay.
    pub(crate) fn drop_copies(&self) {
        self.purge(&mut self.register.strike_all(Lane::StoreKey), usize::MAX);
    }

    /// The same for one name in the store.
    pub(super) fn drop_copies_named(&self, name: &[u8]) {
        self.purge(&mut self.register.strike(Lane::StoreKey, name), usize::MAX);
    }

    /// Tells whether members may be left.
    fn purge(&self, members: &mut impl Iterator<Item = K>, step: usize) -> bool {
        let free = |key: &K| {
            let gate = self.flights.gate(key);
            let entry = self.entries.remove_if(key, |entry| entry.value().is_struck());
            entry.as_ref().inspect(|_| self.register.record_key(key));
            drop(gate);
            if let Some(entry) = entry {
                self.dispose(entry, RemovalCause::Invalidated);
            }
        };
        members.take(step).inspect(free).count() == step
    }

    /// Invalidates the key that another process wrote, which the store knows as `name`.
    pub(crate) fn invalidate_named(&self, name: &[u8]) {
        let copies = self.register.strike(Lane::StoreKey, name);
        for key in copies.chain(self.register.strike(Lane::Errand, name)) {
            self.overtake(&key, Stored::is_struck);
        }
    }
}
