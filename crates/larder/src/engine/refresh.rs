//! `refresh`: a load that begins after the call.
//!
//! It overtakes an ordinary load, like any write. It waits for another refresh, since each has
//! promised to replace the entry, and all who call meanwhile share the next one.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use larder_lock::KeyedLock;
use tracing::Instrument;

use super::call::Origin;
use super::launch::{Job, Purpose};
use super::read::needs_the_caller;
use super::tier::Write;
use super::{Engine, Fault, Key, Value};
use crate::error::Error;
use crate::flight::{Flight, Flights, Outcome, depend_on};
use crate::runtime::timeout;

pub(super) struct Refreshes<K, V, E> {
    /// A request is current, and can be joined, until its load begins.
    requests: Flights<K, V, E>,
    turns: KeyedLock<K>,
}

/// Ends a request however its task ends.
struct Request<K: Key, V: Value, E: Fault> {
    engine: Arc<Engine<K, V, E>>,
    flight: Flight<K, V, E>,
    outcome: Option<Outcome<K, V, E>>,
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) async fn refresh(self: &Arc<Self>, key: K) -> Result<V, Error<E>> {
        if needs_the_caller(self.flights.gate(&key).running()) {
            return Err(Error::Cycle {});
        }
        let (flight, request) = {
            let mut gate = self.refreshes().requests.gate(&key);
            match gate.current() {
                Some(flight) => (flight.clone(), None),
                None => {
                    let flight = gate.begin(key.clone(), self.ticket(self.new_load()));
                    (
                        flight.clone(),
                        Some(Request { engine: Arc::clone(self), flight, outcome: None }),
                    )
                }
            }
        };
        let _dependency = depend_on(&flight)?;
        if let Some(request) = request {
            let span = self.config.tracer.load(&key, 1).or_current();
            self.tasks.spawn(request.run().instrument(span));
        }
        let this_and_the_one_before = self.longest_flight().saturating_mul(2);
        let outcome = timeout(this_and_the_one_before, flight.outcome()).await;
        let mut outcome = outcome.ok_or_else(|| self.timeout())?.clone();
        let unshared = outcome.unshared.take();
        let value = outcome.receive()?.value;
        unshared.map_or(Ok(value), |error| Err(Error::Store(*error)))
    }

    fn refreshes(&self) -> &Refreshes<K, V, E> {
        self.refreshes
            .get_or_init(|| Refreshes { requests: Flights::new(), turns: KeyedLock::new() })
    }

    pub(super) fn is_refreshing<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.refreshes.get().is_some_and(|refreshes| refreshes.turns.is_active(key))
    }

    /// Waits for the loads that are running, and for the refreshes that have been asked for.
    pub(crate) fn wait_for_loads(&self) -> impl Future<Output = ()> + Send + use<K, V, E> {
        let requests = self.refreshes.get().map(|refreshes| refreshes.requests.wait_for_running());
        let flights = self.flights.wait_for_running();
        async move {
            flights.await;
            if let Some(requests) = requests {
                requests.await;
            }
        }
    }
}

impl<K: Key, V: Value, E: Fault> Request<K, V, E> {
    async fn run(mut self) {
        let (engine, key) = (&self.engine, self.flight.key());
        let refreshes = engine.refreshes();
        let _turn = refreshes.turns.lock(key.clone()).await;
        refreshes.requests.gate_of(&self.flight).forget();

        let flight = {
            let mut gate = engine.flights.gate(key);
            let flight = gate.begin(key.clone(), engine.ticket(self.flight.state().load.clone()));
            flight.state().note_waiter();
            if !engine.is_enabled() {
                gate.forget();
            }
            engine.register.record_key(key);
            flight
        };
        Job::new(engine, vec![flight.clone()], Origin::Own, Purpose::Refresh).run().await;
        let mut outcome = flight.outcome().await.clone();
        // A disabled cache stores nothing, but the old value must still leave the shared store.
        if let Some(tier) =
            engine.config.tier.clone().filter(|_| !engine.is_enabled() && outcome.result.is_ok())
        {
            outcome.unshared =
                tier.write(engine, Write::Invalidate(key.clone())).await.err().map(Box::new);
        }
        self.outcome = Some(outcome);
    }
}

impl<K: Key, V: Value, E: Fault> Drop for Request<K, V, E> {
    fn drop(&mut self) {
        let (engine, flight) = (&self.engine, &self.flight);
        flight.state().claim_landing();
        engine.refreshes().requests.gate_of(flight).remove(flight);
        flight.publish(self.outcome.take().unwrap_or_else(|| {
            let failure = engine.failure(flight.key(), Error::Abandoned {});
            failure.dismiss();
            Outcome::failed(failure)
        }));
    }
}
