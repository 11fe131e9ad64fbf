//! The flights of one load, and the duty to land them.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::{mem, slice};

use larder_queue::Ticket;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Span;

use super::call::{Call, Returned};
use super::cutoff::Cutoff;
use super::runner::{Loaded, Runner};
use super::{Gathered, Loads, Member, Started};
use crate::bounds::{Key, LoadError, Value};
use crate::error::{Error, contain};
use crate::flights::Flight;
use crate::runtime::{self, later, race};
use crate::table::Begun;

/// A cache's own loader, which can be called when, and as often as, there are keys to load.
pub(crate) trait OwnOrigin<K, V, E>: Send + Sync {
    fn call(&self, flights: &[Flight<K, V, E>]) -> Call<K, V, E>;

    /// A handle that does not keep the cache's tasks running.
    fn share(&self) -> Arc<dyn OwnOrigin<K, V, E>>;

    /// Has a flight wait for company.
    fn gather(&self, member: Member<K, V, E>) -> Gathered;

    fn span_of(&self, batch: &[Flight<K, V, E>], is_awaited: bool) -> Span;
}

/// A job's loader.
pub(crate) enum Loader<K, V, E> {
    /// One that came with the read, and so had to be called before that ended.
    Called(Call<K, V, E>),
    Deferred(Arc<dyn OwnOrigin<K, V, E>>),
    /// The same, but the job's one key goes in a batch with those of other jobs.
    Gathered(Arc<dyn OwnOrigin<K, V, E>>),
}

/// Dropping it, as the end of its runtime does, fails the flights that have not landed.
pub(crate) struct Job<K: Key, V: Value, E: LoadError> {
    flights: Flights<K, V, E>,
    runner: Runner<K, V, E>,
}

enum Flights<K, V, E> {
    One(Flight<K, V, E>),
    Gathered(Flight<K, V, E>),
    Batch(Vec<Flight<K, V, E>>),
}

impl<K, V, E> Flights<K, V, E> {
    #[inline]
    fn as_slice(&self) -> &[Flight<K, V, E>] {
        match self {
            Self::One(flight) | Self::Gathered(flight) => slice::from_ref(flight),
            Self::Batch(flights) => flights,
        }
    }
}

impl<K: Key, V: Value, E: LoadError> Job<K, V, E> {
    #[inline]
    pub(crate) fn new(
        loads: &Arc<Loads<K, V, E>>,
        begun: Begun<'_, K, V, E>,
        loader: Loader<K, V, E>,
    ) -> Self {
        let flight = begun.into_flight();
        let (flights, call, origin) = match loader {
            Loader::Called(call) => (Flights::One(flight), Some(call), None),
            Loader::Deferred(origin) => (Flights::One(flight), None, Some(origin)),
            Loader::Gathered(origin) => (Flights::Gathered(flight), None, Some(origin)),
        };
        Self { flights, runner: Runner::new(loads, call, origin) }
    }

    /// Adds a key to a batch.
    pub(crate) fn push(&mut self, begun: Begun<'_, K, V, E>) {
        let mut flights = match mem::replace(&mut self.flights, Flights::Batch(Vec::new())) {
            Flights::One(first) | Flights::Gathered(first) => vec![first],
            Flights::Batch(flights) => flights,
        };
        flights.push(begun.into_flight());
        self.flights = Flights::Batch(flights);
    }

    #[inline]
    pub(crate) fn flights(&self) -> &[Flight<K, V, E>] {
        self.flights.as_slice()
    }

    /// Polls the loader once, in place, and tells whether that has ended the job.
    #[inline]
    pub(crate) fn try_now(&mut self) -> bool {
        let cx = &mut Context::from_waker(Waker::noop());
        self.runner.poll_loader(self.flights.as_slice(), cx).map(|it| self.land(it)).is_ready()
    }

    /// Loads all its keys in a call of their own, and lands them.
    ///
    /// It is no `async fn`, since that would double the size of each load's task.
    #[inline]
    pub(crate) fn run(mut self, started: Started) -> impl Future<Output = ()> {
        let mut cutoff = Cutoff::new(self.deadline(started.at), started.is_watched);
        poll_fn(move |cx| {
            let loaded = ready!(self.runner.poll(self.flights.as_slice(), &mut cutoff, cx));
            cutoff.stop_listening();
            self.land(loaded);
            Poll::Ready(())
        })
    }

    /// As [`run`](Self::run), and in company if its loader gathers keys.
    pub(crate) async fn load_and_land(mut self) {
        let flights = self.flights().to_vec();
        let mut returned = self.load(&flights).await;
        flights.iter().for_each(|flight| self.runner.loads.land(flight, &mut returned));
    }

    /// Loads some of its keys, and leaves the landing to the caller.
    pub(crate) async fn load(&mut self, flights: &[Flight<K, V, E>]) -> Returned<K, V, E> {
        #[cfg(feature = "shared")]
        self.runner.leave_the_store(flights);
        let mut returned = match (&self.flights, &self.runner.origin) {
            (Flights::Gathered(flight), Some(origin)) => {
                load_in_company(&self.runner.loads, &**origin, flight).await
            }
            _ => {
                let is_watched = self.runner.loads.watchdog.is_set_on(runtime::id());
                let mut cutoff = Cutoff::new(self.deadline(runtime::now()), is_watched);
                let loaded = poll_fn(|cx| self.runner.poll(flights, &mut cutoff, cx)).await;
                self.runner.end(loaded, flights.len())
            }
        };
        if matches!(returned.values, Err(Error::Timeout { .. })) {
            returned.has_begun &= self.runner.loads.had_its_time(&flights[0]);
        }
        returned
    }

    /// That of a load that begins `now`. In front of a store, the flight's own is usually later.
    #[inline]
    fn deadline(&self, now: Instant) -> Instant {
        let loads = &self.runner.loads;
        loads.deadline(&self.flights()[0], now).min(later(now, loads.timeout))
    }

    fn land(&mut self, loaded: Loaded<K, V, E>) {
        let mut returned = self.runner.end(loaded, self.flights().len());
        self.flights().iter().for_each(|flight| self.runner.loads.land(flight, &mut returned));
    }
}

/// The batch may run on another runtime, so the job keeps a cutoff of its own.
async fn load_in_company<K: Key, V: Value, E: LoadError>(
    loads: &Loads<K, V, E>,
    origin: &dyn OwnOrigin<K, V, E>,
    flight: &Flight<K, V, E>,
) -> Returned<K, V, E> {
    let (reply, replied) = oneshot::channel();
    let gathered = origin.gather(Member::new(flight.clone(), Some(reply)));
    let mut cutoff = Cutoff::new(gathered.deadline, gathered.started.is_watched);
    let error =
        match race(replied, poll_fn(|cx| cutoff.poll(loads, slice::from_ref(flight), cx))).await {
            Ok(Ok(returned)) => return returned,
            Ok(Err(_)) => Error::Abandoned {},
            Err(error) => error,
        };
    flight.state().load.ticket().map(Ticket::end);
    Returned::failed(error, flight.state().load.batch().is_some())
}

impl<K: Key, V: Value, E: LoadError> Loads<K, V, E> {
    /// Notes that the flights go on to their loader. If the store had stale values for their callers,
    /// that is a background refresh.
    #[cfg(feature = "shared")]
    pub(super) fn leave_the_store(&self, flights: &[Flight<K, V, E>]) {
        use crate::entries::{Standing, is_hit};
        use crate::flights::Kind;

        let is_in_the_background = |flight: &Flight<K, V, E>| {
            let is_served = |_: &_, it: Standing| is_hit(it.decide(true));
            flight.state().kind == Kind::Detached
                && flight.state().store.copied().is_some()
                && self.table.entries().inspect(flight.key(), is_served) == Some(true)
        };
        let now = self.table.entries().now();
        flights.iter().for_each(|flight| flight.state().store.set_loading(now));
        if self.queue.is_some() && flights.iter().all(is_in_the_background) {
            flights.iter().for_each(|flight| flight.state().forget_callers());
        }
    }

    /// Ends a flight with its share of what a call returned.
    #[inline]
    pub(super) fn land(&self, flight: &Flight<K, V, E>, returned: &mut Returned<K, V, E>) {
        match &mut returned.take(flight, self.table.entries()) {
            Ok((landing, _)) => self.table.land(flight, landing),
            Err(Error::Timeout { .. }) => self.time_out(flight),
            Err(error) => self.table.fail_load(flight, error.clone(), None),
        }
    }
}

impl<K: Key, V: Value, E: LoadError> Drop for Job<K, V, E> {
    #[inline]
    fn drop(&mut self) {
        self.runner.stop();
        for flight in self.flights().iter().filter(|flight| !flight.state().has_landed()) {
            self.runner.loads.table.fail(flight, Error::Abandoned {});
        }
        // The last handle on a flight drops its value.
        match mem::replace(&mut self.flights, Flights::Batch(Vec::new())) {
            Flights::One(flight) | Flights::Gathered(flight) => contain(|| drop(flight)),
            Flights::Batch(flights) => flights.into_iter().for_each(|it| contain(|| drop(it))),
        }
    }
}
