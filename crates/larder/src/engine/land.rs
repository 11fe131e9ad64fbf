//! The end of a flight. Its value is kept only if it is still the key's current flight, checked
//! under the gate that every write takes. That is what makes writes win.

use std::sync::Arc;
use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::State;
use larder_store::StoreError;

use super::call::{Call, Loaded, Returned};
use super::keep::Change;
use super::{Engine, Fault, Key, Value};
use crate::error::{Error, catch, contain};
use crate::flight::{Failure, Flight, Outcome};
use crate::reading::{Reading, Source};
use crate::stored::Terms;

/// What a flight brings back.
pub(crate) struct Arrival<K, V> {
    pub(crate) loaded: Loaded<K, V>,
    pub(crate) source: Source,
    /// A write came first, as the shared store has told.
    pub(crate) refused: bool,
    /// See [`Outcome::good_until`].
    pub(crate) good_until: Tick,
    pub(crate) unshared: Option<Box<StoreError>>,
}

impl<K, V> Arrival<K, V> {
    pub(crate) fn from_store(value: V, terms: Terms<K>, good_until: Tick) -> Self {
        let loaded = Loaded { value: Some(value), terms, notes: None };
        Self { loaded, source: Source::Store, refused: false, good_until, unshared: None }
    }
}

impl<K, V> From<Loaded<K, V>> for Arrival<K, V> {
    #[inline]
    fn from(loaded: Loaded<K, V>) -> Self {
        Self {
            loaded,
            source: Source::Loader,
            refused: false,
            good_until: Tick::NEVER,
            unshared: None,
        }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Ends a flight, unless it has ended, and returns the outcome that `result` makes.
    pub(crate) fn land(
        self: &Arc<Self>,
        flight: &Flight<K, V, E>,
        result: Result<Arrival<K, V>, Error<E>>,
    ) -> Outcome<K, V, E> {
        match result {
            Ok(arrival) => self.land_value(flight, arrival),
            Err(error) => self.land_error(flight, error),
        }
    }

    fn land_value(
        self: &Arc<Self>,
        flight: &Flight<K, V, E>,
        arrival: Arrival<K, V>,
    ) -> Outcome<K, V, E> {
        let Arrival { loaded, source, refused, good_until, unshared } = arrival;
        let (key, to_be_stored) = (flight.key(), loaded.is_to_be_stored() && !refused);
        let Loaded { value, terms, .. } = loaded;
        let born = terms.life.born;
        let prepared = catch(|| match value.as_ref().filter(|_| to_be_stored) {
            Some(value) => self.prepare(key, value.clone(), terms),
            None => Change::removal(),
        });
        let mut change = match prepared {
            Ok(change) => change,
            Err(panic) => return self.land_error(flight, panic),
        };
        let on_refresh = self.config.hooks.on_refresh.as_ref().filter(|_| source == Source::Loader);
        let has_callbacks = on_refresh.is_some() || self.config.hooks.on_removal.is_some();

        let mut gate = self.flights.gate_of(flight);
        let is_first = flight.state().claim_landing();
        let beaten = refused || flight.state().is_beaten();
        let is_current = is_first && gate.is_current(flight);
        // While callbacks run, the flight can no longer be joined but can still be waited for.
        let lingers = is_current && has_callbacks;
        if lingers {
            gate.forget();
        } else if is_first {
            gate.remove(flight);
        }
        let is_stored = is_current && self.apply(key, change.unless(beaten));
        // A load that began during a refresh is an earlier one once that has returned.
        if flight.state().is_refresh {
            self.register.record_key(key);
        }
        drop(gate);

        self.finish(&mut change);
        if is_stored && let (Some(on_refresh), Some(value)) = (on_refresh, &value) {
            contain(|| on_refresh(key, value));
        }
        if lingers {
            self.flights.gate_of(flight).remove(flight);
        }
        let age = if source == Source::Store { self.now().since(born) } else { Duration::ZERO };
        let reading = value.map(|value| Reading { value, age, state: State::Fresh, source });
        let good_until = if beaten { Tick::PAST } else { good_until };
        let outcome = Outcome { result: Ok(reading), good_until, unshared };
        if is_first && flight.is_shared() {
            self.publish_outcome(flight, || outcome.clone());
        }
        outcome
    }

    /// Lands the one flight of a call that was ready at once.
    #[inline(never)]
    pub(super) fn land_call(
        self: &Arc<Self>,
        flight: &Flight<K, V, E>,
        call: &mut Call<K, V, E>,
        returned: Returned<K, V, E>,
    ) -> Outcome<K, V, E> {
        self.land(flight, call.end(self, returned).share_of(self, flight.key()).map(Into::into))
    }

    /// `copy` clones the value, which may panic.
    pub(super) fn publish_outcome(
        &self,
        flight: &Flight<K, V, E>,
        copy: impl FnOnce() -> Outcome<K, V, E>,
    ) {
        let failed = |panic| Outcome::failed(self.failure(flight.key(), panic), false);
        flight.publish(catch(copy).unwrap_or_else(failed));
    }

    #[cold]
    pub(crate) fn land_error(&self, flight: &Flight<K, V, E>, error: Error<E>) -> Outcome<K, V, E> {
        let (key, is_origins_fault) = (flight.key(), !matches!(error, Error::Abandoned { .. }));
        let failure = self.failure(key, error);

        let mut gate = self.flights.gate_of(flight);
        let (is_first, beaten) = (flight.state().claim_landing(), flight.state().is_beaten());
        if is_first && gate.is_current(flight) {
            gate.forget();
            if is_origins_fault && self.entries.peek(key, |_| ()).is_some() {
                let now = self.now();
                self.entries.update(key, |stored| stored.set_back(now, &self.config.lifetimes));
            }
        }
        drop(gate);

        if !is_first || self.tasks.is_closed() {
            failure.dismiss();
        } else if !flight.state().is_awaited.is_set() {
            failure.report();
        }
        if is_first {
            self.flights.gate_of(flight).remove(flight);
            flight.publish(Outcome::failed(Arc::clone(&failure), beaten));
        }
        Outcome::failed(failure, beaten)
    }

    pub(super) fn failure(&self, key: &K, error: Error<E>) -> Arc<Failure<K, E>> {
        Failure::new(key.clone(), error, Arc::clone(&self.config.reporter))
    }

    /// Keeps the shared store's value while the flight goes on to replace it, and tells
    /// the flight's waiters.
    pub(crate) fn copy_in(
        self: &Arc<Self>,
        flight: &Flight<K, V, E>,
        value: V,
        terms: Terms<K>,
        good_until: Tick,
    ) {
        let Ok(mut change) = catch::<_, E>(|| self.prepare(flight.key(), value, terms)) else {
            return;
        };
        let gate = self.flights.gate_of(flight);
        // A refresh leaves a seed or a local insert alone, which may be newer than the store's value.
        let is_local = |held: &_| {
            self.standing(held, self.now())
                .is_some_and(|held| held.trusted && held.version.is_none())
        };
        if gate.is_current(flight)
            && !(flight.state().is_refresh
                && self.entries.peek(flight.key(), is_local) == Some(true))
            && self.apply(flight.key(), &mut change)
            && let Some(copied) = &flight.state().copied
        {
            let _ = copied.set(good_until);
        }
        drop(gate);
        self.finish(&mut change);
    }
}
