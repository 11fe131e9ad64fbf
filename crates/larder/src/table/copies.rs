//! What the shared store's answers and broadcasts do to entries and flights.

use larder_clock::Tick;
use larder_store::Version;

use super::changes::KeyWatch;
use super::{Applied, Table, Taken};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{Change, Lane, RemovalCause, Standing, Stored, Terms};
use crate::error::catch;
use crate::flights::{Flight, Kind, Outcome};
use crate::reading::Source;

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// Overtakes a flight that was spared that while it waited, and has an answer from before the write.
    pub(crate) fn overtake_late(&self, flight: &Flight<K, V, E>) {
        let mut gate = self.flights.gate_of(flight);
        if gate.is_current(flight) {
            gate.forget();
        }
    }

    /// Keeps the store's value while the flight goes on to replace it, and tells its waiters.
    pub(crate) fn copy_in(
        &self,
        flight: &Flight<K, V, E>,
        value: V,
        mut terms: Terms<K>,
        good_until: Tick,
    ) {
        let (key, mut change) = (flight.key(), Change::removal());
        if catch::<_, E>(|| self.entries.prepare(&mut change, key, value, &mut terms)).is_err() {
            return;
        }
        let mut applied = Applied::NOTHING;
        let gate = self.flights.gate_of(flight);
        // A refresh leaves a seed or a local insert alone, which may be newer than the store's value.
        let is_local =
            |it: Standing| it.is_trusted && it.copy.and_then(|it| it.version()).is_none();
        let is_spared = flight.state().kind == Kind::Refresh
            && self.entries.inspect(key, |_, standing| is_local(standing)) == Some(true);
        if gate.is_current(flight) && !is_spared {
            applied = self.apply(key, &mut change, true);
        }
        if applied.is_stored {
            flight.state().store.set_copied(good_until);
        }
        drop(gate);
        self.finish(&mut change, applied);
        flight.state().wake_waiters();
    }

    /// Ends a flight with the key's entry as it is, and tells whether there is one.
    pub(crate) fn land_with_entry(&self, flight: &Flight<K, V, E>, good_until: Tick) -> bool {
        let (state, found);
        let mut gate = self.flights.gate_of(flight);
        (state, found) = (flight.state(), self.entries.read_if(flight.key(), |_| true));
        let Some((value, standing)) = found else { return false };
        let is_first = state.claim_landing();
        gate.remove(flight);
        drop(gate);
        if is_first {
            let good_until = if state.is_beaten() { Tick::PAST } else { good_until };
            let result = Ok(Some(standing.reading(value, Source::Local)));
            state.publish(Outcome { result, good_until });
        }
        true
    }

    /// Watches one read of the store that no flight guards.
    pub(crate) fn watch_changes(&self, key: &K) -> KeyWatch<'_> {
        self.changes.watch(key)
    }

    /// Keeps what such a read found, unless the entry has changed, or is one to trust anyway and not
    /// the copy that was `held` before the read.
    pub(crate) fn copy_unless_changed(
        &self,
        key: &K,
        (value, terms): (V, Terms<K>),
        held: Option<Version>,
        changes: &KeyWatch<'_>,
    ) {
        let is_held = |it: &Standing| held.is_some() && it.copy.and_then(|it| it.version()) == held;
        let is_trusted =
            || self.entries.inspect(key, |_, it| it.is_visible() && !is_held(&it)) == Some(true);
        self.seed_unless(key, value, terms, || changes.saw_a_change() || is_trusted());
    }

    /// Removes a copy that the store has shown to be out of date, so that no outage revives it.
    pub(crate) fn drop_copy(&self, key: &K, outdated: impl FnOnce(&LocalCopy) -> bool) {
        let entry = self.entries.take_if(key, |stored| stored.copy().is_some_and(outdated));
        self.dispose(Taken { entry, error: None }, RemovalCause::Replaced);
    }

    /// Invalidates a copy that the store no longer has, unless it is already replaced.
    pub(crate) fn invalidate_version(&self, key: &K, version: Version) {
        let has_version = |copy: &LocalCopy| copy.version() == Some(version);
        let is_that_copy = |stored: &Stored<K, V>| stored.copy().is_some_and(has_version);
        let gate = self.flights.gate(key);
        if self.entries.holds(key, is_that_copy) {
            let taken = self.overtake(gate, key, is_that_copy);
            self.dispose(taken, RemovalCause::Invalidated);
        }
    }

    /// Tells the loads that may yet seed a key that another process has written it.
    pub(crate) fn record_broadcast(&self, name: &[u8]) {
        self.writes.record(Lane::Name, name);
    }
}
