//! `refresh`: a load that begins after the call.
//!
//! It overtakes an ordinary load, like any write. It waits for another refresh, since each has
//! promised to replace the entry, and all who call meanwhile share the next one.

use std::sync::Arc;

use tracing::Instrument;

use super::launch::Job;
use super::tier::Write;
use super::{Engine, Fault, Key, Value};
use crate::error::Error;
use crate::flight::{Flight, Flights, Outcome, depend_on, needing_the_caller};
use crate::runtime::timeout;

/// The calls that share one load. It is a flight of its own table, which is current, and can be
/// joined, until that load begins. Dropping this ends it.
struct Request<K: Key, V: Value, E: Fault> {
    engine: Arc<Engine<K, V, E>>,
    flight: Flight<K, V, E>,
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) async fn refresh(self: &Arc<Self>, key: K) -> Result<V, Error<E>> {
        if needing_the_caller(self.flights.gate(&key).running()).next().is_some() {
            return Err(Error::Cycle {});
        }
        let (flight, request) = {
            let mut gate = self.requests().gate(&key);
            match gate.current() {
                Some(flight) => (flight.clone(), None),
                None => {
                    let flight = gate.begin(key.clone(), self.ticket(self.new_load()));
                    (flight.clone(), Some(Request { engine: Arc::clone(self), flight }))
                }
            }
        };
        let _dependency = depend_on(&flight)?;
        if let Some(request) = request {
            let span = self.config.tracer.load(&key, 1).or_current();
            self.tasks.spawn(request.run().instrument(span));
        }
        // Its task has timers of its own, but on a runtime that may have stalled.
        let this_and_the_one_before = self.longest_flight().saturating_mul(2);
        if timeout(this_and_the_one_before, flight.outcome()).await.is_none() {
            self.fail_request(&flight, self.timeout());
        }
        let mut outcome = flight.outcome().await.clone();
        let unshared = outcome.unshared.take();
        let value = outcome.receive()?.value;
        unshared.map_or(Ok(value), |error| Err(Error::Store(*error)))
    }

    fn requests(&self) -> &Flights<K, V, E> {
        self.refresh_requests.get_or_init(Flights::new)
    }

    fn end_request(&self, request: &Flight<K, V, E>, outcome: Outcome<K, V, E>) {
        let mut gate = self.requests().gate_of(request);
        request.state().claim_landing();
        gate.remove(request);
        drop(gate);
        request.publish(outcome);
    }

    /// No load failed, so there is nothing to report if no caller is left.
    fn fail_request(&self, request: &Flight<K, V, E>, error: Error<E>) {
        let failure = self.failure(request.key(), error);
        failure.dismiss();
        self.end_request(request, Outcome::failed(failure, false));
    }

    /// Waits for the loads that are running, and for the refreshes that have been asked for.
    pub(crate) fn wait_for_loads(&self) -> impl Future<Output = ()> + Send + use<K, V, E> {
        let requests = self.refresh_requests.get().map(Flights::wait_for_running);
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
    async fn run(self) {
        let (engine, key) = (&self.engine, self.flight.key());
        let job = loop {
            let earlier = match self.begin() {
                Ok(job) => break job,
                Err(earlier) => earlier,
            };
            let _dependency = match self.flight.state().load.id.run(|| depend_on(&earlier)) {
                Ok(dependency) => dependency,
                Err(cycle) => return engine.fail_request(&self.flight, cycle),
            };
            if timeout(engine.longest_flight(), earlier.outcome()).await.is_none() {
                engine.land_error(&earlier, engine.timeout());
            }
        };
        let flight = job.flights[0].clone();
        let was_shared = job.run().await;
        let mut outcome = flight.outcome().await.clone();
        // A disabled cache stores nothing, but the old value must still leave the shared store.
        if let Some(tier) =
            engine.config.tier.clone().filter(|_| !was_shared && outcome.result.is_ok())
        {
            let written = tier.write(engine, Write::Invalidate(key.clone())).await;
            outcome.unshared = written.err().map(Box::new);
        }
        engine.end_request(&self.flight, outcome);
    }

    /// Begins the load, or returns the refresh that has to end first.
    fn begin(&self) -> Result<Job<K, V, E>, Flight<K, V, E>> {
        let (engine, key) = (&self.engine, self.flight.key());
        let mut ticket = engine.ticket(self.flight.state().load.clone());
        ticket.is_refresh = true;
        ticket.is_awaited.set();

        let mut gate = engine.flights.gate(key);
        if let Some(earlier) = gate.current().filter(|flight| flight.state().is_refresh) {
            return Err(earlier.clone());
        }
        // The next request can only be made once this gate is held, so it finds this load.
        let mut requests = engine.requests().gate_of(&self.flight);
        if requests.is_current(&self.flight) {
            requests.forget();
        }
        drop(requests);
        engine.register.record_key(key);
        let flight = engine.begin(&mut gate, key.clone(), ticket, true).into_flight();
        Ok(Job::new(engine, vec![flight]))
    }
}

impl<K: Key, V: Value, E: Fault> Drop for Request<K, V, E> {
    fn drop(&mut self) {
        if !self.flight.state().has_landed() {
            self.engine.fail_request(&self.flight, Error::Abandoned {});
        }
    }
}
