//! Writes in this process. Each overtakes the key's flight and changes its entry in one step.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::atomic::Ordering::SeqCst;

use super::{Table, Taken};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{Change, InsertOptions, Lane, RemovalCause, Stored, Terms, Watch};
use crate::flights::{Flight, Gate, Kind};

type Spares<K, V, E> = fn(&Flight<K, V, E>) -> bool;

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// The terms of a value that is inserted now, with options that have its own TTL.
    #[inline]
    pub(crate) fn terms(
        &self,
        key: &K,
        options: &InsertOptions,
        copy: Option<LocalCopy>,
    ) -> Terms<K> {
        let life = self.entries.lifetimes().begin(self.entries.now(), options.ttl);
        Terms { tags: self.tags.join_all(&options.tags, key, None), copy, ..Terms::new(life) }
    }

    /// If `watch` has seen another write of the key, their order in the shared store is unknown,
    /// and the key is left empty here.
    #[inline]
    pub(crate) fn insert(&self, key: &K, value: V, mut terms: Terms<K>, watch: Option<&Watch>) {
        let mut change = Change::removal();
        self.entries.prepare(&mut change, key, value, &mut terms);
        let mut gate = self.flights.gate(key);
        gate.forget();
        let is_last = !watch.is_some_and(|watch| watch.saw(Lane::Key, key));
        let applied = self.apply(key, &mut change, is_last);
        self.writes.record(Lane::Key, key);
        drop(gate);
        self.finish(&mut change, applied);
    }

    /// Tells whether there was an entry.
    pub(crate) fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let taken = self.overtake(self.flights.gate(key), key, |_| true);
        self.entries.sweeper().help();
        self.dispose(taken, RemovalCause::Invalidated)
    }

    /// As [`invalidate`](Self::invalidate), and returns the value if it was fresh or stale.
    pub(crate) fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        // Whoever wants the value has missed it if it is gone, which the policy learns from.
        self.entries.touch(key);
        let taken = self.overtake(self.flights.gate(key), key, |_| true);
        let value = taken.entry.as_ref().and_then(|entry| self.entries.visible(entry).cloned());
        self.dispose(taken, RemovalCause::Invalidated);
        value
    }

    /// Overtakes a flight, so that the next read of its key begins another, and has it give up its lease.
    #[cold]
    pub(crate) fn set_aside(&self, flight: &Flight<K, V, E>) {
        flight.state().is_set_aside.set();
        let gate = self.flights.gate_of(flight);
        if gate.is_current(flight) {
            let taken = self.overtake(gate, flight.key(), |_| false);
            self.dispose(taken, RemovalCause::Invalidated);
        } else {
            drop(gate);
        }
        flight.state().wake_waiters();
    }

    /// Overtakes the key's flight, and takes out its entry if `test` holds for it.
    ///
    /// An overtaken `refresh` will not replace the entry that it promised to, so that goes too.
    pub(super) fn overtake<Q: Hash + Eq + ?Sized>(
        &self,
        mut gate: Gate<'_, K, V, E, Q>,
        key: &Q,
        test: impl FnOnce(&Stored<K, V>) -> bool,
    ) -> Taken<K, V>
    where
        K: Borrow<Q>,
    {
        let was_refreshing = gate.current().is_some_and(|it| it.state().kind == Kind::Refresh);
        // The flight runs on for its waiters, but `land` will find that it is not current.
        if !gate.current().is_some_and(Self::survives_removal) {
            gate.forget();
        }
        let entry = self.entries.take_if(key, |stored| was_refreshing || test(stored));
        self.writes.record(Lane::Key, key);
        self.changes.record(key);
        Taken { entry, error: self.take_error(key) }
    }

    /// Tells a flight that its key is being removed. One that has read nothing yet need not be overtaken.
    fn survives_removal(flight: &Flight<K, V, E>) -> bool {
        !flight.state().is_set_aside.is_set() && flight.state().store.survives_removal()
    }

    pub(crate) fn clear(&self) {
        self.clear_if(Self::survives_removal, || true);
    }

    pub(crate) fn set_enabled(&self, enabled: bool) {
        // Enabling counts as a write too, so that a load from the time before seeds nothing.
        if !(enabled && self.is_enabled()) {
            self.clear_if(|_| false, || !self.is_enabled.swap(enabled, SeqCst) || !enabled);
        }
    }

    /// Overtakes the flights that it does not spare, and empties the cache if `test` says so.
    fn clear_if(&self, spares: Spares<K, V, E>, test: impl FnOnce() -> bool) {
        let entries = self.overtake_all(spares, |_| {
            let entries = test().then(|| self.entries.take_all());
            self.changes.record_all();
            entries
        });
        for entry in entries.into_iter().flatten() {
            self.entries.dispose(entry, RemovalCause::Invalidated);
        }
    }

    /// The predicate cannot be asked about a value that is still loading, so every flight is
    /// overtaken. Returns the number of entries removed.
    pub(crate) fn invalidate_if(&self, mut predicate: impl FnMut(&K, &V) -> bool) -> usize {
        let unrefreshed: Vec<_> = self.overtake_all(Self::survives_removal, |refreshing| {
            refreshing.filter_map(|key| self.entries.take_if(key, |_| true)).collect()
        });
        let count = unrefreshed.len();
        for entry in unrefreshed {
            self.entries.dispose(entry, RemovalCause::Invalidated);
        }
        let entries = self.entries.scan();
        count + entries.filter(|(key, value)| predicate(key, value) && self.invalidate(key)).count()
    }

    /// Overtakes the flights that it does not spare, and forgets every error. `then` runs with all
    /// gates locked, and gets the keys that were being refreshed.
    fn overtake_all<R>(
        &self,
        spares: Spares<K, V, E>,
        then: impl FnOnce(&mut dyn Iterator<Item = &K>) -> R,
    ) -> R {
        let (result, errors) = self.flights.forget_if(
            |flight| !spares(flight),
            |flights| {
                let refreshes =
                    flights.iter().filter(|flight| flight.state().kind == Kind::Refresh);
                let result = then(&mut refreshes.map(|flight| flight.key()));
                self.writes.record_all();
                (result, self.errors.as_ref().map(|errors| errors.take_all()))
            },
        );
        if let Some(errors) = errors {
            errors.for_each(|error| self.dispose_of_error(Some(error)));
        }
        result
    }
}
