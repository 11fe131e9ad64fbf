//! Seeing one call of a loader through: its turn, its polls and its count.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use larder_clock::Tick;
use larder_queue::{Request, Standing, Ticket, Work};

use super::Loads;
use super::call::{Call, Returned, Values};
use super::cutoff::Cutoff;
use super::job::OwnOrigin;
use crate::bounds::{Key, LoadError, Value};
use crate::error::Error;
use crate::flights::Flight;
use crate::nesting::LoadHandle;
use crate::observe::Count;
use crate::runtime::Timer;
use crate::runtime::sync::{Mutex, lock};

pub(super) type Loaded<K, V, E> = Result<Values<K, V>, Error<E>>;

pub(super) struct Runner<K, V, E> {
    pub(super) loads: Arc<Loads<K, V, E>>,
    /// The loader's future, unless the turn has it.
    call: Option<Call<K, V, E>>,
    /// What makes one, if none came with the read.
    pub(super) origin: Option<Arc<dyn OwnOrigin<K, V, E>>>,
    /// Set when the loader is first polled: to the time, if statistics are kept.
    began: Option<Tick>,
    turn: Option<Box<Turn<K, V, E>>>,
}

/// A load's turn, or its wait for one. Dropping it gives that up.
struct Turn<K, V, E> {
    load: LoadHandle,
    timer: Timer,
    call: Arc<HeldCall<K, V, E>>,
}

/// A loader's future, where whoever takes its turn away can drop it.
struct HeldCall<K, V, E>(Mutex<Option<Call<K, V, E>>>);

impl<K: Key, V: Value, E: LoadError> Work for HeldCall<K, V, E> {
    /// One that is being polled is left to its job.
    fn stop(&self) {
        let call = self.0.try_lock().ok().and_then(|mut call| call.take());
        drop(call);
    }
}

impl<K, V, E> Drop for Turn<K, V, E> {
    fn drop(&mut self) {
        let call = lock(&self.call.0).take();
        drop(call);
        self.load.ticket().map(Ticket::end);
    }
}

impl<K: Key, V: Value, E: LoadError> Runner<K, V, E> {
    #[inline]
    pub(super) fn new(
        loads: &Arc<Loads<K, V, E>>,
        call: Option<Call<K, V, E>>,
        origin: Option<Arc<dyn OwnOrigin<K, V, E>>>,
    ) -> Self {
        Self { loads: Arc::clone(loads), call, origin, began: None, turn: None }
    }

    /// Call before the first poll. A loader that came with a read was called before its flight waited
    /// for the lease, and has done no work since.
    #[cfg(feature = "shared")]
    pub(super) fn leave_the_store(&self, flights: &[Flight<K, V, E>]) {
        let call = self.call.as_ref().filter(|_| flights[0].state().store.awaits_lease());
        call.and_then(|it| it.scope.as_ref()).inspect(|it| it.watch_from_now(&self.loads.table));
        self.loads.leave_the_store(flights);
    }

    /// Takes over the duty to give up the place that `load` has in the queue.
    pub(super) fn hold_turn_of(&mut self, load: &LoadHandle) {
        let call = Arc::new(HeldCall(Mutex::new(None)));
        load.ticket().inspect(|ticket| ticket.set_work(Arc::<HeldCall<K, V, E>>::downgrade(&call)));
        self.turn = Some(Box::new(Turn { load: load.clone(), timer: Timer::NEVER, call }));
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        flights: &[Flight<K, V, E>],
        cutoff: &mut Cutoff<K, V, E>,
        cx: &mut Context<'_>,
    ) -> Poll<Loaded<K, V, E>> {
        if (self.began.is_some() || self.poll_turn(flights, cutoff, cx).is_ready())
            && let Poll::Ready(loaded) = self.poll_loader(flights, cx)
        {
            return Poll::Ready(loaded);
        }
        cutoff.poll(&self.loads, flights, cx).map(Err)
    }

    /// Never ready for a load that is not to begin. Its cutoff ends that.
    fn poll_turn(
        &mut self,
        flights: &[Flight<K, V, E>],
        cutoff: &Cutoff<K, V, E>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if flights.iter().all(|flight| flight.state().has_landed()) {
            return Poll::Pending;
        }
        if self.turn.is_none() && self.loads.is_limited() {
            let load = &flights[0].state().load;
            // A `get_many` is one caller of its load, however many keys that has.
            let callers = flights.iter().map(|it| it.state().callers()).max().unwrap_or_default();
            let request = Request { deadline: cutoff.deadline.into_std(), callers };
            load.ticket().inspect(|ticket| ticket.enter(request));
            self.hold_turn_of(load);
        }
        let Some(Turn { load, timer, .. }) = self.turn.as_deref_mut() else {
            return Poll::Ready(());
        };
        let standing = ready!(load.poll_turn(timer, cx));
        *timer = Timer::NEVER;
        if standing == Standing::Running { Poll::Ready(()) } else { Poll::Pending }
    }

    #[inline]
    pub(super) fn poll_loader(
        &mut self,
        flights: &[Flight<K, V, E>],
        cx: &mut Context<'_>,
    ) -> Poll<Loaded<K, V, E>> {
        if self.began.is_none() {
            self.begin(flights);
        }
        let errand = flights[0].state().errand();
        let mut poll = |call: &mut Option<Call<K, V, E>>| {
            call.as_mut().map_or(Poll::Pending, |call| call.poll(errand, cx))
        };
        match &self.turn {
            None => poll(&mut self.call),
            Some(turn) => poll(&mut lock(&turn.call.0)),
        }
    }

    #[inline]
    fn begin(&mut self, flights: &[Flight<K, V, E>]) {
        let Loads { counters, table, .. } = &*self.loads;
        if self.call.is_none() {
            let origin = self.origin.as_ref();
            let origin = origin.expect("a loader that came with a read loads one key once");
            self.call = Some(origin.call(flights));
        }
        self.began = Some(if counters.are_kept() { table.entries().now() } else { Tick::PAST });
        if let Some(turn) = &self.turn {
            *lock(&turn.call.0) = self.call.take();
        }
    }

    /// Drops the loader's future, gives its turn back, and counts the load of so many keys.
    #[inline]
    pub(super) fn end(&mut self, values: Loaded<K, V, E>, keys: usize) -> Returned<K, V, E> {
        let turn = self.turn.take();
        if let Some(turn) = turn.as_ref().filter(|_| self.began.is_some()) {
            self.call = lock(&turn.call.0).take();
        }
        let notes = self.call.as_mut().map_or_else(Vec::new, Call::end);
        self.call = None;
        if let Some(turn) = turn
            && !matches!(values, Err(Error::Timeout { .. } | Error::Abandoned { .. }))
        {
            turn.load.ticket().map(Ticket::finish);
        }
        let (counters, ended) = (&self.loads.counters, self.loads.table.entries().now());
        let began = self.began.take();
        match (began, &values) {
            (_, Err(Error::Abandoned { .. })) => {}
            (Some(began), _) if counters.are_kept() => {
                counters.count_load(keys, ended.since(began), values.is_err());
            }
            (Some(_), _) => {}
            (None, _) => counters.count(Count::QueueTimeouts),
        }
        Returned { values, notes, ended, has_begun: began.is_some() }
    }

    /// For a job that is dropped: its loader goes, and then its turn, before any waiter wakes.
    #[inline]
    pub(super) fn stop(&mut self) {
        self.call = None;
        self.turn = None;
    }
}
