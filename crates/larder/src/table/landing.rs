//! The end of a flight.

use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::State;

use super::{Applied, Table};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{Change, Failed, Lane, NewError, Terms};
use crate::error::{Error, catch, contain};
use crate::flights::{Failure, Flight, Kind, Outcome};
use crate::reading::{Reading, Source};

/// What a flight brings back.
pub(crate) struct Landing<K, V> {
    /// `None` if the batch loader left the key out.
    pub(crate) value: Option<V>,
    pub(crate) terms: Terms<K>,
    /// If not, the value is only returned, and the one before it is removed.
    pub(crate) is_to_be_kept: bool,
    pub(crate) source: Source,
    /// See [`Outcome::good_until`].
    pub(crate) good_until: Tick,
}

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// Ends a flight with a value, unless it has ended.
    pub(crate) fn land(&self, flight: &Flight<K, V, E>, landing: &mut Landing<K, V>) {
        let Landing { value, terms, is_to_be_kept, source, good_until } = landing;
        let (key, state, source, mut change) =
            (flight.key(), flight.state(), *source, Change::removal());
        if let Some(value) = value.as_ref().filter(|_| *is_to_be_kept)
            && let Err(panic) =
                catch(|| self.entries.prepare(&mut change, key, value.clone(), terms))
        {
            return self.fail(flight, panic);
        }
        let on_refresh = self.on_refresh.as_ref().filter(|_| source == Source::Loader);

        let mut gate = self.flights.gate_of(flight);
        let (is_first, is_beaten) = (state.claim_landing(), state.is_beaten());
        // While callbacks run, the flight can no longer be joined but can still be waited for.
        let lingers = on_refresh.is_some() || self.entries.announces_removals();
        // A write has made the flight not current, if one came first. Only then is nothing stored.
        let is_current = is_first
            && if lingers { gate.is_current(flight) && gate.forget() } else { gate.remove(flight) };
        let applied = is_current.then(|| self.apply(key, &mut change, !is_beaten));
        // A load that began during a refresh is an earlier one once that has returned.
        if state.kind == Kind::Refresh {
            self.writes.record(Lane::Key, key);
        }
        drop(gate);

        let is_stored = self.finish(&mut change, applied.unwrap_or(Applied::NOTHING));
        if !is_first {
            return contain(|| *value = None);
        }
        if let Some((on_refresh, value)) = on_refresh.filter(|_| is_stored).zip(value.as_ref()) {
            contain(|| on_refresh(key, value));
        }
        if lingers {
            self.flights.gate_of(flight).remove(flight);
        }
        let (age, freshness) = match source {
            Source::Loader => (Duration::ZERO, State::Fresh),
            _ => {
                let age = self.entries.now().since(terms.life.born);
                (age, self.entries.lifetimes().policy(terms.life.ttl).state(age))
            }
        };
        let reading = value.take().map(|value| Reading { value, age, state: freshness, source });
        let good_until = if is_beaten { Tick::PAST } else { *good_until };
        state.publish(Outcome { result: Ok(reading), good_until });
    }

    /// Ends a flight with an error that the origin may not have caused, unless it has ended.
    #[cold]
    pub(crate) fn fail(&self, flight: &Flight<K, V, E>, error: Error<E>) {
        self.end_in_error(flight, error, None);
    }

    /// As [`fail`](Self::fail), for a loader's own failure, which `error_ttl` keeps. In front of a
    /// shared store, that is trusted as `copy` says.
    #[cold]
    pub(crate) fn fail_load(
        &self,
        flight: &Flight<K, V, E>,
        error: Error<E>,
        copy: Option<LocalCopy>,
    ) {
        let is_to_be_kept =
            !matches!(error, Error::Abandoned { .. }) && !flight.state().is_not_to_be_kept.is_set();
        let errors = self.errors.as_ref().filter(|_| is_to_be_kept);
        let kept = errors.map(|errors| {
            let (key, tags) = (flight.key().clone(), flight.state().tags(flight.key()));
            errors.prepare(Failed::new((key, error.clone()), tags, copy, &self.entries))
        });
        self.end_in_error(flight, error, kept);
    }

    #[cold]
    fn end_in_error(&self, flight: &Flight<K, V, E>, error: Error<E>, mut kept: Option<NewError>) {
        let (key, state) = (flight.key(), flight.state());
        let is_abandoned = matches!(error, Error::Abandoned { .. });
        let failure = Failure::new(key.clone(), error, &self.reporter);

        let mut gate = self.flights.gate_of(flight);
        let (is_first, is_beaten) = (state.claim_landing(), state.is_beaten());
        if is_first && gate.is_current(flight) && gate.forget() && !is_abandoned {
            self.entries.back_off(key);
            // An old value that can stand in has its back-off, and must not be hidden by the error.
            let has_old_value = || {
                state.store.copied().is_some()
                    || self.entries.inspect(key, |_, it| it.is_trusted) == Some(true)
            };
            if let Some((errors, kept)) =
                self.errors.as_ref().zip(kept.as_mut().filter(|_| !has_old_value()))
            {
                errors.apply(kept);
            }
        }
        drop(gate);

        if let Some((errors, kept)) = self.errors.as_ref().zip(kept) {
            errors.finish(kept);
        }
        let has_lost_its_caller = is_abandoned && state.kind == Kind::InCaller;
        if !is_first || has_lost_its_caller || self.tasks.is_closed() {
            failure.dismiss();
        } else if !state.is_awaited.is_set() {
            failure.report();
        }
        if is_first {
            self.flights.gate_of(flight).remove(flight);
            let good_until = if is_beaten { Tick::PAST } else { Tick::NEVER };
            state.publish(Outcome { result: Err(failure), good_until });
        }
    }
}
