//! Running the load behind some flights: in place if it is ready at once, and otherwise as a task
//! of its own, which no caller can stop or delay.

use std::future::poll_fn;
use std::pin::Pin;
use std::slice;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tracing::{Instrument, Span};

use super::call::{Call, Loaded, Origin};
use super::{Engine, Fault, Key, Value};
use crate::cycle::LoadId;
use crate::error::{Error, contain};
use crate::flight::{Flight, Outcome};
use crate::runtime::timeout;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A caller is waiting.
    Foreground,
    /// A caller was served an old value.
    Background,
    /// A caller asked for a load, however fresh the entry is.
    Refresh,
}

type Abandon<K, V, E> = fn(&Arc<Engine<K, V, E>>, &Flight<K, V, E>);

/// Flights, and the duty to land them. Dropping it, as the end of its runtime does, fails those
/// that have not landed.
pub(crate) struct Job<K, V, E> {
    pub(crate) engine: Arc<Engine<K, V, E>>,
    pub(crate) flights: Vec<Flight<K, V, E>>,
    pub(crate) origin: Origin<K, V, E>,
    pub(super) purpose: Purpose,
    /// A destructor cannot ask for the bounds that landing needs.
    abandon: Abandon<K, V, E>,
}

impl<K: Key, V: Value, E: Fault> Job<K, V, E> {
    pub(super) fn new(
        engine: &Arc<Engine<K, V, E>>,
        flights: Vec<Flight<K, V, E>>,
        origin: Origin<K, V, E>,
        purpose: Purpose,
    ) -> Self {
        let abandon = |engine: &Arc<Engine<K, V, E>>, flight: &Flight<K, V, E>| {
            engine.land(flight, Err(Error::Abandoned {}));
        };
        Self { engine: Arc::clone(engine), flights, origin, purpose, abandon }
    }

    pub(crate) fn is_refresh(&self) -> bool {
        self.purpose == Purpose::Refresh
    }

    pub(super) fn launch(self) {
        let (tracer, first) = (&self.engine.config.tracer, self.flights[0].key());
        let span = match self.purpose {
            Purpose::Background => tracer.refresh(first, self.flights.len()),
            _ => tracer.load(first, self.flights.len()).or_current(),
        };
        self.spawn(span);
    }

    fn spawn(self, span: Span) {
        Arc::clone(&self.engine).tasks.spawn(self.run().instrument(span));
    }

    pub(super) async fn run(mut self) {
        if let Some(tier) = self.engine.config.tier.clone().filter(|_| self.engine.is_enabled()) {
            return tier.fetch(self).await;
        }
        let results = self.engine.load(&self.flights, self.origin.take()).await;
        for (flight, result) in self.flights.iter().zip(results) {
            let outcome = self.engine.land(flight, result.map(Into::into));
            contain(|| drop(outcome));
        }
    }
}

impl<K, V, E> Drop for Job<K, V, E> {
    fn drop(&mut self) {
        for flight in self.flights.iter().filter(|flight| !flight.state().has_landed()) {
            (self.abandon)(&self.engine, flight);
        }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(super) fn launch(
        self: &Arc<Self>,
        flights: Vec<Flight<K, V, E>>,
        origin: Origin<K, V, E>,
        purpose: Purpose,
    ) {
        Job::new(self, flights, origin, purpose).launch();
    }

    /// Launches a flight that the caller waits for. Returns its outcome if that is ready at once.
    #[inline]
    pub(super) fn lead(
        self: &Arc<Self>,
        flight: &Flight<K, V, E>,
        origin: Origin<K, V, E>,
    ) -> Option<Outcome<K, V, E>> {
        // A nested load always gets a task, so that the stack does not grow with the nesting.
        if self.config.tier.is_some() || self.config.limit.is_some() || LoadId::current().is_some()
        {
            self.launch(vec![flight.clone()], origin, Purpose::Foreground);
            return None;
        }
        let span = self.config.tracer.load(flight.key(), 1);
        let entered = span.enter();
        let mut call = Call::begin(self, slice::from_ref(flight), origin);
        if let Poll::Ready(returned) =
            Pin::new(&mut call).poll(&mut Context::from_waker(Waker::noop()))
        {
            let loaded = call.end(self, returned)(flight.key());
            return Some(self.land(flight, loaded.map(Into::into)));
        }
        drop(entered);
        let origin = Origin::Begun(Box::new(call));
        Job::new(self, vec![flight.clone()], origin, Purpose::Foreground).spawn(span.or_current());
        None
    }

    /// Calls the loader, within the limit on loads and the timeout. Gives a result for each flight.
    pub(crate) async fn load(
        self: &Arc<Self>,
        flights: &[Flight<K, V, E>],
        mut origin: Origin<K, V, E>,
    ) -> Vec<Result<Loaded<K, V>, Error<E>>> {
        let mut call = None;
        let calling = poll_fn(|cx| {
            Pin::new(call.get_or_insert_with(|| Call::begin(self, flights, origin.take()))).poll(cx)
        });
        let (load, limit) = (&flights[0].state().load, self.config.limit.as_ref());
        let limited = async {
            match limit.zip(load.urge.as_deref()) {
                Some((limit, urge)) => limit.run(load.id, urge, calling).await,
                None => calling.await,
            }
        };
        let returned = timeout(self.config.load_timeout, limited).await;
        let Some(call) = call else { return flights.iter().map(|_| Err(self.timeout())).collect() };
        let share = call.end(self, returned.unwrap_or_else(|| Err(self.timeout())));
        flights.iter().map(Flight::key).map(share).collect()
    }

    pub(super) fn timeout(&self) -> Error<E> {
        Error::Timeout { after: self.config.load_timeout }
    }

    /// The time after which a flight that has not landed never will.
    pub(super) fn longest_flight(&self) -> Duration {
        let overhead = self.config.tier.as_ref().map_or(Duration::ZERO, |tier| tier.overhead());
        self.config.load_timeout.saturating_add(overhead)
    }
}
