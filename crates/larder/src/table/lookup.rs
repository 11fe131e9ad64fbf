//! Asking the state machine about a key, and joining or beginning a flight if it says so.

use std::borrow::Borrow;
use std::hash::Hash;
use std::time::Duration;

use larder_freshness::Decision;

use super::Table;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{Entry, Lane, Standing, is_hit};
use crate::error::Error;
use crate::flights::{Flight, FlightState, Gate, Kind, needing_the_caller};
use crate::nesting::{Errand, LoadHandle, LoadId};
use crate::reading::{Reading, Source};

/// A loader that loses its own seed more often than this is taken to be beating itself.
const LOST_SEEDS: usize = 8;

/// What a read is to do.
pub(crate) enum Lookup<'t, K: Key, V: Value, E: LoadError> {
    Serve(Reading<V>),
    /// Serve the value, and load another meanwhile.
    Refresh(Reading<V>, Begun<'t, K, V, E>),
    Load(Begun<'t, K, V, E>, Expect),
    Join(Flight<K, V, E>, Expect),
    /// The key's flight is out of time, and whoever runs it has stalled. End it, and look again.
    Overdue(Flight<K, V, E>),
    /// Ask the shared store about this copy, and look again.
    Check(LocalCopy),
    /// The caller is the loader that it would wait for.
    Cycle(Expect),
    /// The last load failed, within `error_ttl`.
    Failed(Error<E>),
}

/// What a read that has to wait can expect besides the flight's value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expect {
    Nothing,
    /// The flight has yet to ask the shared store, which may have an old value.
    OldValueFromStore,
    /// The stale value, after this long.
    StaleAfter(Duration),
    /// The old value, if the load fails.
    StandIn,
}

impl Expect {
    pub(crate) fn of(decision: Decision) -> Self {
        match decision {
            Decision::Load => Self::Nothing,
            Decision::Wait(time) => Self::StaleAfter(time),
            _ => Self::StandIn,
        }
    }
}

/// What the shared store has said of the local copy since a read began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Checked {
    NotAsked,
    Good,
    NotGood,
}

impl Checked {
    pub(crate) fn trusts(self, standing: &Standing) -> bool {
        (standing.is_trusted && !standing.predates_lease) || self == Self::Good
    }
}

/// What the key's entry is good for.
enum Found<V> {
    Nothing,
    Hit(Reading<V>, Decision),
    /// Too old to be served at once.
    Old(Expect),
    /// A copy that the flight has to ask the store about.
    Untrusted,
    /// A copy that the reader has to ask the store about.
    Unchecked(LocalCopy),
}

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// Under the gate, the entry and the flight are seen together: a load cannot land between the
    /// two looks, so a miss never starts a second one.
    #[inline]
    pub(crate) fn look_up<Q>(
        &self,
        key: &Q,
        checked: Checked,
        new_flight: impl FnOnce() -> FlightState<K, V, E>,
    ) -> Lookup<'_, K, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let found;
        let mut gate = self.flights.gate(key);
        let current = gate.current();
        if let Some(flight) = current.filter(|flight| flight.state().is_overdue()) {
            return Lookup::Overdue(flight.clone());
        }
        found = self.entries.inspect(key, |entry, it| self.judge(entry, it, current, checked));
        let has_copied = current.is_some_and(|flight| flight.state().store.copied().is_some());
        let (expect, has_entry) = match found.unwrap_or(Found::Nothing) {
            Found::Hit(reading, Decision::ServeAndRefresh) => {
                let begun = self.begin(&mut gate, key.to_owned(), new_flight(), true);
                return Lookup::Refresh(reading, begun);
            }
            Found::Hit(reading, _) => return Lookup::Serve(reading),
            Found::Unchecked(copy) => return Lookup::Check(copy),
            Found::Old(expect) => (Some(expect), true),
            Found::Untrusted => (None, true),
            Found::Nothing => (None, false),
        };
        // With nothing else to offer, a flight whose tag is invalidated is not worth waiting for.
        if let Some(flight) = current.filter(|flight| has_entry || !flight.state().is_beaten()) {
            flight.state().is_awaited.set();
            let unknown = if has_copied { Expect::Nothing } else { Expect::OldValueFromStore };
            return Lookup::Join(flight.clone(), expect.unwrap_or(unknown));
        }
        let expect = expect.unwrap_or(Expect::OldValueFromStore);
        if Errand::current().is_some() && self.would_call_itself(&gate) {
            return Lookup::Cycle(expect);
        }
        if expect == Expect::OldValueFromStore
            && let Some(error) = self.errors.as_ref().and_then(|errors| errors.peek::<K, E, Q>(key))
        {
            return Lookup::Failed(error);
        }
        let state = new_flight();
        state.is_awaited.set();
        Lookup::Load(self.begin(&mut gate, key.to_owned(), state, has_entry), expect)
    }

    fn judge(
        &self,
        entry: &Entry<K, V>,
        standing: Standing,
        flight: Option<&Flight<K, V, E>>,
        checked: Checked,
    ) -> Found<V> {
        self.entries.restart_idle_time(entry);
        if let Some(copy) = standing.copy.filter(|_| !checked.trusts(&standing)) {
            // A flight normally asks the store about an untrusted copy. The reader has to ask when
            // the flight has already done so and is now loading, or when none may start.
            let must_ask = match flight {
                Some(flight) => flight.state().store.copied().is_some(),
                None => standing.decide(false) == Decision::BackOff,
            };
            let may_ask = checked == Checked::NotAsked;
            return if must_ask && may_ask { Found::Unchecked(copy) } else { Found::Untrusted };
        }
        match standing.decide(flight.is_some()) {
            decision if is_hit(decision) => {
                Found::Hit(standing.reading(entry.value().value.clone(), Source::Local), decision)
            }
            decision => Found::Old(Expect::of(decision)),
        }
    }

    /// A loader whose flight can no longer be joined would otherwise begin one after another. One
    /// that only lost its seed to a write needs just the next, which seeds the key again.
    #[cold]
    fn would_call_itself<Q: Eq + ?Sized>(&self, gate: &Gate<'_, K, V, E, Q>) -> bool
    where
        K: Borrow<Q>,
    {
        let may_try_again =
            |flight: &&Flight<K, V, E>| flight.state().seeds_own_key.is_set() && self.is_enabled();
        let tries = needing_the_caller(gate, LoadId::needs_by_itself);
        tries.len() > LOST_SEEDS || !tries.iter().all(may_try_again)
    }

    /// Whether the caller is a loader that one of the key's flights would wait for in any company.
    pub(crate) fn needs_the_caller(&self, key: &K) -> bool {
        !needing_the_caller(&self.flights.gate(key), LoadId::needs_by_itself).is_empty()
    }

    /// Sets aside the key's flights that wait for the caller. If there are any, its own load of the key
    /// has to go alone, since only then can it turn out to need itself.
    pub(crate) fn make_way_for_the_caller(&self, key: &K) -> bool {
        if LoadHandle::current().is_none() {
            return false;
        }
        let gate = self.flights.gate(key);
        let flights: Vec<_> =
            needing_the_caller(&gate, LoadId::needs).into_iter().cloned().collect();
        drop(gate);
        flights.iter().for_each(|flight| self.set_aside(flight));
        !flights.is_empty()
    }

    pub(crate) fn is_current(&self, flight: &Flight<K, V, E>) -> bool {
        self.flights.gate_of(flight).is_current(flight)
    }

    /// Whether a read of the key would find a flight to join.
    #[cfg(feature = "tower")]
    pub(crate) fn is_loading(&self, key: &K) -> bool {
        self.flights.gate(key).current().is_some()
    }

    /// Begins the flight of a `refresh`, which overtakes any other kind, or returns the refresh that
    /// has to end first. `before` runs under the gate.
    pub(crate) fn begin_refresh(
        &self,
        key: &K,
        load: LoadHandle,
        before: impl FnOnce(),
    ) -> Result<Begun<'_, K, V, E>, Flight<K, V, E>> {
        let mut gate = self.flights.gate(key);
        if let Some(earlier) = gate.current().filter(|it| it.state().kind == Kind::Refresh) {
            return Err(earlier.clone());
        }
        before();
        self.writes.record(Lane::Key, key);
        let state = FlightState::new(load, Kind::Refresh);
        state.is_awaited.set();
        Ok(self.begin(&mut gate, key.clone(), state, true))
    }

    /// Begins the key's flight, overtaking any other. The result must outlive the gate.
    #[inline]
    fn begin<Q: Eq + ?Sized>(
        &self,
        gate: &mut Gate<'_, K, V, E, Q>,
        key: K,
        state: FlightState<K, V, E>,
        may_have_entry: bool,
    ) -> Begun<'_, K, V, E>
    where
        K: Borrow<Q>,
    {
        // What invalidates an entry also beats the load that is to replace it.
        if may_have_entry {
            self.entries.holds(&key, |stored| {
                state.tie_to(stored.tags().filter(|_| !stored.is_invalidated()), &key);
                true
            });
        }
        let flight = gate.begin(key, state);
        if !self.is_enabled() {
            gate.forget();
        }
        Begun { table: self, flight: Some(flight) }
    }
}

/// A flight that is in the table and has yet to be launched. Dropping it, as a panic would, fails
/// the flight, so no key is left waiting for a load that never runs.
pub(crate) struct Begun<'t, K: Key, V: Value, E: LoadError> {
    table: &'t Table<K, V, E>,
    flight: Option<Flight<K, V, E>>,
}

impl<K: Key, V: Value, E: LoadError> Begun<'_, K, V, E> {
    #[inline]
    pub(crate) fn flight(&self) -> &Flight<K, V, E> {
        self.flight.as_ref().expect("it is taken only along with this guard")
    }

    /// The caller takes over the duty to land it.
    #[inline]
    pub(crate) fn into_flight(mut self) -> Flight<K, V, E> {
        self.flight.take().expect("it is taken only along with this guard")
    }
}

impl<K: Key, V: Value, E: LoadError> Drop for Begun<'_, K, V, E> {
    #[inline]
    fn drop(&mut self) {
        if let Some(flight) = &self.flight {
            self.table.fail(flight, Error::Abandoned {});
        }
    }
}
