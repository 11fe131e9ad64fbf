//! Beginning a flight, and running its load: in place if it is ready at once, and otherwise as a
//! task of its own, which no caller can stop or delay.

use std::borrow::Borrow;
use std::slice;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use larder_lock::Gate;
use tracing::{Instrument, Span};

use super::call::{Call, Origin, Returned};
use super::{Engine, Fault, Key, Value};
use crate::cycle::LoadId;
use crate::error::{Error, contain};
use crate::flight::{Flight, Outcome, Ticket};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A caller is waiting.
    Foreground,
    /// A caller was served an old value.
    Background,
}

/// A flight, and its outcome if that was ready at once.
type Led<K, V, E> = (Flight<K, V, E>, Option<Outcome<K, V, E>>);

/// A flight that is in the table and has yet to be launched. Dropping it, as a panic would, fails
/// the flight, so no key is left waiting for a load that never runs.
pub(super) struct Begun<'e, K: Key, V: Value, E: Fault> {
    engine: &'e Arc<Engine<K, V, E>>,
    pub(super) flight: Option<Flight<K, V, E>>,
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Begins the key's flight, overtaking any other. The result must outlive the gate.
    #[inline(always)]
    pub(super) fn begin<Q: Eq + ?Sized>(
        self: &Arc<Self>,
        gate: &mut Gate<'_, K, Outcome<K, V, E>, Ticket<K>, Q>,
        key: K,
        ticket: Ticket<K>,
        may_have_entry: bool,
    ) -> Begun<'_, K, V, E>
    where
        K: Borrow<Q>,
    {
        // What invalidates an entry also beats the load that is to replace it.
        if may_have_entry {
            self.entries.peek::<K, _>(&key, |entry| ticket.tie_to(entry.value().live_tags(), &key));
        }
        let flight = gate.begin(key, ticket);
        if !self.is_enabled() {
            gate.forget();
        }
        Begun { engine: self, flight: Some(flight) }
    }
}

impl<K: Key, V: Value, E: Fault> Begun<'_, K, V, E> {
    #[inline(always)]
    pub(super) fn flight(&self) -> &Flight<K, V, E> {
        self.flight.as_ref().expect("it is taken only along with this guard")
    }

    /// The caller takes over the duty to land it.
    #[inline(always)]
    pub(super) fn into_flight(mut self) -> Flight<K, V, E> {
        self.flight.take().expect("it is taken only along with this guard")
    }

    #[inline(never)]
    pub(super) fn launch(self, origin: Origin<'_, K, V, E>, purpose: Purpose) -> Flight<K, V, E> {
        let mut job = Job::new(self.engine, vec![self.flight().clone()]);
        let flight = self.into_flight();
        // A caller's own loader may borrow from the caller, so only its future can be sent away.
        if !matches!(origin, Origin::Own) {
            job.call = Some(Call::begin(&job.engine, &job.flights, origin));
        }
        job.launch(purpose);
        flight
    }

    /// Launches a flight that the caller waits for.
    pub(super) fn lead(self, origin: Origin<'_, K, V, E>) -> Led<K, V, E> {
        let engine = self.engine;
        // A nested load always gets a task, so that the stack does not grow with the nesting.
        if engine.config.tier.is_some()
            || engine.config.limit.is_some()
            || LoadId::current().is_some()
        {
            return (self.launch(origin, Purpose::Foreground), None);
        }
        let outcome = self
            .poll_once(origin, |flight, call, returned| engine.land_call(flight, call, returned));
        (self.into_flight(), outcome)
    }

    /// Calls the loader and polls it in place. If it is ready, `land` has to end the flight, and
    /// otherwise a task will.
    #[inline(always)]
    pub(super) fn poll_once<T>(
        &self,
        origin: Origin<'_, K, V, E>,
        land: impl FnOnce(&Flight<K, V, E>, &mut Call<K, V, E>, Returned<K, V, E>) -> T,
    ) -> Option<T> {
        let (engine, flight) = (self.engine, self.flight());
        let span = engine.config.tracer.load(flight.key(), 1);
        let entered = span.enter();
        let began = engine.start_timing();
        let mut call = Call::begin(engine, slice::from_ref(flight), origin);
        call.began = began;
        if let Poll::Ready(returned) = call.poll(&mut Context::from_waker(Waker::noop())) {
            return Some(land(flight, &mut call, returned));
        }
        drop(entered);
        let mut job = Job::new(engine, vec![flight.clone()]);
        job.call = Some(call);
        job.spawn(span.or_current());
        None
    }
}

impl<K: Key, V: Value, E: Fault> Drop for Begun<'_, K, V, E> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(flight) = &self.flight {
            self.engine.land_error(flight, Error::Abandoned {});
        }
    }
}

/// The flights of one load, and the duty to land them. Dropping it, as the end of its runtime
/// does, fails those that have not landed.
pub(crate) struct Job<K, V, E> {
    pub(crate) engine: Arc<Engine<K, V, E>>,
    pub(crate) flights: Vec<Flight<K, V, E>>,
    /// `None` if the cache's own loader has yet to be called.
    pub(crate) call: Option<Call<K, V, E>>,
    /// A destructor cannot ask for the bounds that landing needs.
    abandon: fn(&Self, &Flight<K, V, E>),
}

impl<K: Key, V: Value, E: Fault> Job<K, V, E> {
    pub(super) fn new(engine: &Arc<Engine<K, V, E>>, flights: Vec<Flight<K, V, E>>) -> Self {
        let abandon =
            |job: &Self, flight: &_| _ = job.engine.land_error(flight, Error::Abandoned {});
        Self { engine: Arc::clone(engine), flights, call: None, abandon }
    }

    pub(super) fn launch(self, purpose: Purpose) {
        let (tracer, first) = (&self.engine.config.tracer, self.flights[0].key());
        let span = match purpose {
            Purpose::Foreground => tracer.load(first, self.flights.len()).or_current(),
            Purpose::Background => tracer.refresh(first, self.flights.len()),
        };
        self.spawn(span);
    }

    fn spawn(self, span: Span) {
        Arc::clone(&self.engine).tasks.spawn(self.run().map(drop).instrument(span));
    }

    /// Tells whether it went through the shared store.
    pub(super) async fn run(mut self) -> bool {
        if let Some(tier) = self.engine.config.tier.clone().filter(|_| self.engine.is_enabled()) {
            tier.fetch(self).await;
            return true;
        }
        let mut ended = self.engine.load(&self.flights, self.call.take()).await;
        for flight in &self.flights {
            let loaded = ended.share_of(&self.engine, flight.key());
            let outcome = self.engine.land(flight, loaded.map(Into::into));
            contain(|| drop(outcome));
        }
        false
    }
}

impl<K, V, E> Drop for Job<K, V, E> {
    fn drop(&mut self) {
        for flight in self.flights.iter().filter(|flight| !flight.state().has_landed()) {
            (self.abandon)(self, flight);
        }
    }
}
