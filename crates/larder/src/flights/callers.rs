//! Coming to wait for a flight: counting its callers, and recording it if the caller is a loader.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use larder_queue::Ticket;

use super::{Flight, Gate};
use crate::bounds::{Key, LoadError, Value};
use crate::error::Error;
use crate::nesting::{Awaited, Dependency, LoadHandle, LoadId, raise_demand};

impl<K: Key, V: Value, E: LoadError> Awaited for Flight<K, V, E> {
    fn load(&self) -> Option<LoadId> {
        (!self.state().has_landed()).then_some(self.state().load.or_batch().id)
    }

    fn add_callers(&self, callers: u32) {
        let state = self.state();
        state.callers.store(state.callers.load(Relaxed).saturating_add(callers), Relaxed);
        if let Some(ticket) = state.load.ticket() {
            ticket.add_callers(callers);
        }
    }

    fn awaits_lease_beside(&self, other: &Ticket) -> bool {
        let is_beside = self.state().load.ticket().is_some_and(|it| it.shares_queue_with(other));
        is_beside && self.state().store.awaits_lease()
    }
}

/// Call before waiting for a flight that was found running. Fails if that waits for the caller.
#[inline]
pub(crate) fn depend_on<K: Key, V: Value, E: LoadError>(
    flight: &Flight<K, V, E>,
) -> Result<Option<Box<Dependency>>, Error<E>> {
    let (state, waiter) = (flight.state(), LoadHandle::current());
    let before = state.callers.load(Relaxed);
    flight.add_callers(waiter.as_ref().map_or(1, |waiter| waiter.callers_of(&state.load)));
    pass_on(state.load.or_batch().id, before, state.callers.load(Relaxed));
    let Some(waiter) = waiter else { return Ok(None) };
    Dependency::new(waiter, &state.load, Arc::new(flight.clone())).map(Some).ok_or(Error::Cycle {})
}

/// The same for the caller that began it. It waits for nothing yet, so it can be in no cycle.
/// The queue hears of this caller when the load asks for its turn.
#[inline]
pub(crate) fn depend_on_new<K: Key, V: Value, E: LoadError>(
    flight: &Flight<K, V, E>,
) -> Option<Box<Dependency>> {
    let (state, waiter) = (flight.state(), LoadHandle::current());
    let callers = waiter.as_ref().map_or(1, |waiter| waiter.callers_of(&state.load));
    state.callers.store(callers, Relaxed);
    Dependency::new(waiter?, &state.load, Arc::new(flight.clone()))
}

/// A load's callers also wait for whatever it waits for. That is told only when their number has
/// doubled, since it takes a lock that all caches share.
fn pass_on(load: LoadId, before: u32, after: u32) {
    let told = |callers: u32| callers.checked_ilog2().map_or(0, |bits| 1_u32 << bits);
    if told(after) > told(before) {
        raise_demand(load, told(before), told(after));
    }
}

/// Whether the flight would wait for the caller even if no load had been put in a batch with others.
pub(crate) fn is_own_cycle<K, V, E>(flight: &Flight<K, V, E>) -> bool {
    let load = flight.state().load.or_batch().id;
    LoadHandle::current().is_some_and(|caller| load.needs_by_itself(caller.id))
}

/// Those of a key's flights that wait for the caller, or run it. None, unless it is a loader.
pub(crate) fn needing_the_caller<'a, K, V, E, Q>(
    gate: &'a Gate<'_, K, V, E, Q>,
    needs: fn(LoadId, LoadId) -> bool,
) -> Vec<&'a Flight<K, V, E>>
where
    K: std::borrow::Borrow<Q>,
    Q: Eq + ?Sized,
{
    let Some(caller) = LoadHandle::current() else { return Vec::new() };
    gate.running().filter(|flight| needs(flight.state().load.or_batch().id, caller.id)).collect()
}
