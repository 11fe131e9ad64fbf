//! The flights of one load, and the duty to land them.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::{mem, slice};

use larder_clock::Tick;

use super::Loads;
use super::call::{Call, Returned, Values};
use super::timeout::{Started, Timeout};
use crate::bounds::{Key, LoadError, Value};
use crate::error::{Error, contain};
use crate::flights::Flight;
use crate::nesting::InLine;
use crate::observe::Count;
use crate::table::Begun;

type Deferred<K, V, E> = Box<dyn FnMut(&[Flight<K, V, E>]) -> Call<K, V, E> + Send>;

/// A job's loader.
pub(crate) enum Loader<K, V, E> {
    /// One that came with the read, and so had to be called before that ended.
    Called(Call<K, V, E>),
    /// One that is called only when, and as often as, there are keys to load.
    Deferred(Deferred<K, V, E>),
}

/// Dropping it, as the end of its runtime does, fails the flights that have not landed.
pub(crate) struct Job<K: Key, V: Value, E: LoadError> {
    flights: Flights<K, V, E>,
    runner: Runner<K, V, E>,
}

enum Flights<K, V, E> {
    One(Flight<K, V, E>),
    Batch(Vec<Flight<K, V, E>>),
}

impl<K, V, E> Flights<K, V, E> {
    #[inline]
    fn as_slice(&self) -> &[Flight<K, V, E>] {
        match self {
            Self::One(flight) => slice::from_ref(flight),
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
        let (call, deferred) = match loader {
            Loader::Called(call) => (Some(call), None),
            Loader::Deferred(loader) => (None, Some(loader)),
        };
        let runner = Runner { loads: Arc::clone(loads), call, deferred, in_line: None };
        Self { flights: Flights::One(begun.into_flight()), runner }
    }

    /// Adds a key to a batch.
    pub(crate) fn push(&mut self, begun: Begun<'_, K, V, E>) {
        let mut flights = match mem::replace(&mut self.flights, Flights::Batch(Vec::new())) {
            Flights::One(first) => vec![first],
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

    /// Loads all its keys and lands them.
    ///
    /// It is no `async fn`, since that would double the size of each load's task.
    #[inline]
    pub(crate) fn run(mut self, started: Started) -> impl Future<Output = ()> {
        let mut timeout = Timeout::new(started);
        poll_fn(move |cx| {
            let values = ready!(self.runner.poll(self.flights.as_slice(), &mut timeout, cx));
            // It may be listening, and would be woken by its own landing.
            timeout = Timeout::new(started);
            self.land(values);
            Poll::Ready(())
        })
    }

    /// Loads some of its keys, and leaves the landing to the caller.
    #[cfg(feature = "shared")]
    pub(crate) async fn load(&mut self, flights: &[Flight<K, V, E>]) -> Returned<K, V, E> {
        flights.iter().for_each(|flight| flight.state().store.set_loading());
        let mut timeout = Timeout::new(Started::now());
        let values = poll_fn(|cx| self.runner.poll(flights, &mut timeout, cx)).await;
        self.runner.end(values)
    }

    fn land(&mut self, values: Result<Values<K, V>, Error<E>>) {
        let (mut returned, table) = (self.runner.end(values), &self.runner.loads.table);
        for flight in self.flights() {
            match &mut returned.take(flight, table.entries()) {
                Ok((landing, _)) => table.land(flight, landing),
                Err(error) if returned.has_begun => table.fail_load(flight, error.clone(), None),
                Err(error) => table.fail(flight, error.clone()),
            }
        }
    }
}

impl<K: Key, V: Value, E: LoadError> Drop for Job<K, V, E> {
    #[inline]
    fn drop(&mut self) {
        self.runner.call = None;
        for flight in self.flights().iter().filter(|flight| !flight.state().has_landed()) {
            self.runner.loads.table.fail(flight, Error::Abandoned {});
        }
        // The last handle on a flight drops its value.
        match mem::replace(&mut self.flights, Flights::Batch(Vec::new())) {
            Flights::One(flight) => contain(|| drop(flight)),
            Flights::Batch(flights) => flights.into_iter().for_each(|it| contain(|| drop(it))),
        }
    }
}

/// Sees a call of a loader through, within the limit on loads and the timeout.
struct Runner<K, V, E> {
    loads: Arc<Loads<K, V, E>>,
    call: Option<Call<K, V, E>>,
    deferred: Option<Deferred<K, V, E>>,
    in_line: Option<InLine>,
}

impl<K: Key, V: Value, E: LoadError> Runner<K, V, E> {
    #[inline]
    fn poll(
        &mut self,
        flights: &[Flight<K, V, E>],
        timeout: &mut Timeout<K, V, E>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Values<K, V>, Error<E>>> {
        if self.poll_turn(flights, cx).is_ready()
            && let Poll::Ready(values) = self.poll_loader(flights, cx)
        {
            return Poll::Ready(values);
        }
        timeout.poll(&self.loads, &flights[0], cx).map(Err)
    }

    #[inline]
    fn poll_turn(&mut self, flights: &[Flight<K, V, E>], cx: &mut Context<'_>) -> Poll<()> {
        let has_begun = self.call.as_ref().is_some_and(|call| call.began.is_some());
        let Some(turn) = flights[0].state().load.turn.as_ref().filter(|_| !has_begun) else {
            return Poll::Ready(());
        };
        let poll = self.in_line.get_or_insert_with(|| turn.get_in_line()).poll_turn(cx);
        if poll.is_pending() {
            flights.iter().for_each(|flight| flight.state().was_queued.set());
        }
        poll
    }

    fn poll_loader(
        &mut self,
        flights: &[Flight<K, V, E>],
        cx: &mut Context<'_>,
    ) -> Poll<Result<Values<K, V>, Error<E>>> {
        let Loads { counters, table, .. } = &*self.loads;
        let call = self.call.get_or_insert_with(|| {
            self.deferred.as_mut().expect("a loader that came with a read loads one key once")(
                flights,
            )
        });
        if call.began.is_none() {
            call.began = Some(if counters.are_kept() { table.entries().now() } else { Tick::PAST });
        }
        call.poll(cx)
    }

    /// Drops the loader's future, gives its turn back, and counts the load.
    #[inline]
    fn end(&mut self, values: Result<Values<K, V>, Error<E>>) -> Returned<K, V, E> {
        let began = self.call.as_ref().and_then(|call| call.began);
        let notes = self.call.as_mut().map_or_else(Vec::new, Call::end);
        (self.call, self.in_line) = (None, None);
        let (counters, ended) = (&self.loads.counters, self.loads.table.entries().now());
        match (began, &values) {
            (_, Err(Error::Abandoned { .. })) => {}
            (Some(began), _) if counters.are_kept() => {
                counters.count_load(ended.since(began), values.is_err())
            }
            (Some(_), _) => {}
            (None, _) => counters.count(Count::QueueTimeouts),
        }
        Returned { values, notes, ended, has_begun: began.is_some() }
    }
}
