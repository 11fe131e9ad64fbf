//! `refresh`: a load that begins after the call.
//!
//! It overtakes an ordinary load, like any write. It waits for another refresh, since each has
//! promised to replace the entry, and all who call meanwhile share the next one.

use std::sync::{Arc, OnceLock};

use larder_clock::Tick;
use tracing::{Instrument, Span};

use crate::bounds::{Key, LoadError, Value};
use crate::error::Error;
use crate::flights::{
    Failure, Flight, FlightState, Flights, Kind, Outcome, depend_on, is_own_cycle, outcome_of,
};
use crate::loads::{Job, Loader, Loads};
use crate::runtime::{Tasks, timeout};
use crate::shared::Fleet;
use crate::table::{Begun, Table};

/// The calls that share one load are a *request*. That is a flight of a table of its own, which is
/// current, and can be joined, until its load begins.
pub(crate) struct Refreshes<K, V, E> {
    requests: OnceLock<Flights<K, V, E>>,
    table: Arc<Table<K, V, E>>,
    loads: Arc<Loads<K, V, E>>,
    fleet: Option<Arc<Fleet<K, V, E>>>,
    tasks: Tasks,
}

impl<K: Key, V: Value, E: LoadError> Refreshes<K, V, E> {
    pub(crate) fn new(
        table: Arc<Table<K, V, E>>,
        loads: Arc<Loads<K, V, E>>,
        fleet: Option<Arc<Fleet<K, V, E>>>,
        tasks: Tasks,
    ) -> Arc<Self> {
        Arc::new(Self { requests: OnceLock::new(), table, loads, fleet, tasks })
    }

    /// Makes a request or joins one. `load` is called if it makes one, and is told whether the key
    /// has to go without company.
    pub(crate) async fn refresh(
        self: &Arc<Self>,
        key: &K,
        load: impl FnOnce(bool) -> (Loader<K, V, E>, Span),
    ) -> Result<V, Error<E>> {
        if self.table.needs_the_caller(key) {
            return Err(Error::Cycle {});
        }
        let (mut load, is_alone) = (Some(load), self.table.make_way_for_the_caller(key));
        loop {
            let joined = self.join_or_request(key);
            let flight = joined.as_ref().unwrap_or_else(|request| &request.flight).clone();
            let dependency = match depend_on(&flight) {
                // Only a batch closes the ring, so this call makes a request of its own.
                Err(_) if !is_own_cycle(&flight) => {
                    self.close(&flight);
                    continue;
                }
                dependency => dependency?,
            };
            if let Err(request) = joined
                && let Some(load) = load.take()
            {
                let (loader, span) = load(is_alone);
                self.tasks.spawn(request.run(loader).instrument(span));
            }
            // Its task has timers of its own, but on a runtime that may have stalled.
            let this_and_the_one_before = self.loads.longest_flight().saturating_mul(2);
            if timeout(this_and_the_one_before, outcome_of(&flight)).await.is_none() {
                self.give_up(&flight, self.loads.why_cut_short(&flight));
            }
            if let Some(mut dependency) = dependency {
                std::future::poll_fn(|cx| dependency.poll_resume(cx)).await;
            }
            match outcome_of(&flight).await.receive() {
                // It joined the request of a runtime that has ended.
                Err(Error::Abandoned { .. })
                    if load.is_some()
                        && !flight.state().is_given_up.is_set()
                        && !self.tasks.is_closed() => {}
                answer => return Ok(answer?.value),
            }
        }
    }

    /// The requests that have yet to be answered.
    pub(crate) fn running(&self) -> Vec<Flight<K, V, E>> {
        self.requests.get().map_or_else(Vec::new, Flights::running)
    }

    /// Fails every request for good, with [`Error::Abandoned`].
    pub(crate) fn abandon(&self) {
        for request in self.running() {
            request.state().is_given_up.set();
            self.give_up(&request, Error::Abandoned {});
        }
    }

    /// The request to join, or else a new one.
    fn join_or_request(self: &Arc<Self>, key: &K) -> Result<Flight<K, V, E>, Request<K, V, E>> {
        let mut gate = self.requests().gate(key);
        gate.current().cloned().ok_or_else(|| {
            let state = FlightState::new(self.loads.new_load(), Kind::Refresh);
            Request { refreshes: Arc::clone(self), flight: gate.begin(key.clone(), state) }
        })
    }

    fn requests(&self) -> &Flights<K, V, E> {
        self.requests.get_or_init(Flights::new)
    }

    /// Lets no more calls join it.
    fn close(&self, request: &Flight<K, V, E>) {
        let mut requests = self.requests().gate_of(request);
        _ = requests.is_current(request) && requests.forget();
    }

    fn answer(&self, request: &Flight<K, V, E>, outcome: Outcome<K, V, E>) {
        let mut gate = self.requests().gate_of(request);
        request.state().claim_landing();
        gate.remove(request);
        drop(gate);
        request.state().publish(outcome);
    }

    /// No load failed, so there is nothing to report if no caller is left.
    fn give_up(&self, request: &Flight<K, V, E>, error: Error<E>) {
        let failure = Failure::new(request.key().clone(), error, self.table.reporter());
        failure.dismiss();
        self.answer(request, Outcome { result: Err(failure), good_until: Tick::NEVER });
    }
}

/// The duty to answer a request. Dropping it fails the request.
struct Request<K: Key, V: Value, E: LoadError> {
    refreshes: Arc<Refreshes<K, V, E>>,
    flight: Flight<K, V, E>,
}

impl<K: Key, V: Value, E: LoadError> Request<K, V, E> {
    async fn run(self, loader: Loader<K, V, E>) {
        let Refreshes { table, loads, fleet, .. } = &*self.refreshes;
        let job = match self.begin_in_turn().await {
            Ok(begun) => Job::new(loads, begun, loader),
            Err(cycle) => return self.refreshes.give_up(&self.flight, cycle),
        };
        let (flight, key) = (job.flights()[0].clone(), self.flight.key());
        let unshared = match fleet {
            Some(fleet) if table.is_enabled() => Arc::clone(fleet).fetch(job).await,
            _ => {
                job.load_and_land().await;
                // A disabled cache stores nothing, but the old value must still leave the store.
                match fleet.as_ref().zip(flight.state().outcome()) {
                    Some((fleet, Outcome { result: Ok(_), .. })) => {
                        fleet.invalidate(key).await.err()
                    }
                    _ => None,
                }
            }
        };
        if flight.state().is_given_up.is_set() {
            self.flight.state().is_given_up.set();
        }
        let result = match (&outcome_of(&flight).await.result, unshared) {
            (Ok(_), Some(error)) => {
                Err(Failure::new(key.clone(), Error::Store(error), table.reporter()))
            }
            (result, _) => result.clone(),
        };
        self.refreshes.answer(&self.flight, Outcome { result, good_until: Tick::NEVER });
    }

    /// Waits for any refresh that is running, and begins this one's flight.
    async fn begin_in_turn(&self) -> Result<Begun<'_, K, V, E>, Error<E>> {
        let (Refreshes { table, loads, .. }, request) = (&*self.refreshes, &self.flight);
        // The next request can only be made once the key's gate is held, so it finds this load.
        let close_request = || self.refreshes.close(request);
        loop {
            if request.state().is_given_up.is_set() {
                return Err(Error::Abandoned {});
            }
            let load = &request.state().load;
            let earlier = match table.begin_refresh(request.key(), load.clone(), close_request) {
                Ok(begun) => return Ok(begun),
                Err(earlier) => earlier,
            };
            let errand = request.state().errand();
            match load.run(errand, || depend_on(&earlier)) {
                Ok(_dependency) => loads.wait_out(&earlier).await,
                Err(cycle) if load.run(errand, || is_own_cycle(&earlier)) => return Err(cycle),
                Err(_) => table.set_aside(&earlier),
            }
        }
    }
}

impl<K: Key, V: Value, E: LoadError> Drop for Request<K, V, E> {
    fn drop(&mut self) {
        if !self.flight.state().has_landed() {
            self.refreshes.give_up(&self.flight, Error::Abandoned {});
        }
    }
}
