//! What a read does with a flight that it has begun.

use tracing::{Instrument, Span};

use crate::bounds::{Key, LoadError, Value};
use crate::flights::{Flight, FlightState, Kind};
use crate::loads::{Call, Job, Loader, Loads, Member, OwnOrigin, Started};
use crate::nesting::Errand;
use crate::parts::Parts;
use crate::runtime;
use crate::table::Begun;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A caller is waiting.
    Foreground,
    /// A caller was served an old value.
    Background,
}

/// The ways to load differ only in this: in a task, as part of a batch, or inside the caller.
pub(super) trait Launch<K: Key, V: Value, E: LoadError> {
    fn kind(&self) -> Kind {
        Kind::Detached
    }

    #[inline]
    fn new_flight(&mut self, loads: &Loads<K, V, E>) -> FlightState<K, V, E> {
        FlightState::new(loads.new_load(), self.kind())
    }

    /// Returns `None` if the flight has already ended.
    fn launch(
        &mut self,
        parts: &Parts<K, V, E>,
        begun: Begun<'_, K, V, E>,
        purpose: Purpose,
    ) -> Option<Started>;
}

/// A loader whose future owns all that it needs.
pub(crate) trait Origin<K, V, E> {
    fn call(&mut self, flights: &[Flight<K, V, E>]) -> Call<K, V, E>;

    /// For a load that may never run, or not yet.
    fn defer(&mut self, flights: &[Flight<K, V, E>]) -> Loader<K, V, E> {
        Loader::Called(self.call(flights))
    }

    /// Itself, if its keys wait for company.
    #[inline]
    fn gathering(&self) -> Option<&dyn OwnOrigin<K, V, E>> {
        None
    }
}

/// Runs a load as a task of its own, which no caller can stop or delay.
pub(crate) struct Detached<O>(pub(crate) O);

impl<K: Key, V: Value, E: LoadError, O: Origin<K, V, E>> Launch<K, V, E> for Detached<O> {
    fn launch(
        &mut self,
        parts: &Parts<K, V, E>,
        begun: Begun<'_, K, V, E>,
        purpose: Purpose,
    ) -> Option<Started> {
        // A key that an earlier flight cannot load, since that waits for this read, goes alone.
        if let Some(origin) = self.0.gathering()
            && !parts.table.make_way_for_the_caller(begun.flight().key())
        {
            return Some(gather(parts, origin, begun));
        }
        let flights = std::slice::from_ref(begun.flight());
        let span = span_of(parts, flights, purpose);
        // A nested load always gets a task, so that the stack does not grow with the nesting.
        let may_begin_here = purpose == Purpose::Foreground
            && parts.fleet.is_none()
            && !parts.loads.is_limited()
            && Errand::current().is_none();
        let entered = span.enter();
        let loader = if may_begin_here {
            Loader::Called(self.0.call(flights))
        } else {
            self.0.defer(flights)
        };
        let mut job = Job::new(&parts.loads, begun, loader);
        // A loader that is ready at once spares the task, which costs more than all the rest.
        let has_ended = may_begin_here && job.try_now();
        drop(entered);
        parts.keep_running();
        (!has_ended).then(|| spawn(parts, job, span, purpose))
    }
}

/// Has a flight wait for company. With a shared store, it first needs a job to get its lease.
#[inline(never)]
fn gather<K: Key, V: Value, E: LoadError>(
    parts: &Parts<K, V, E>,
    origin: &dyn OwnOrigin<K, V, E>,
    begun: Begun<'_, K, V, E>,
) -> Started {
    parts.keep_running();
    if let Some(fleet) = parts.fleet_to_ask() {
        let job = Job::new(&parts.loads, begun, Loader::Gathered(origin.share()));
        let started = parts.loads.start(job.flights(), runtime::id());
        let (fetch, cause) = (fleet.clone().fetch(job), Span::current());
        parts.tasks.spawn(async move { drop(fetch.await) }.instrument(cause));
        return started;
    }
    origin.gather(Member::new(begun.into_flight(), None)).started
}

#[inline]
pub(super) fn span_of<K, V, E>(
    parts: &Parts<K, V, E>,
    flights: &[Flight<K, V, E>],
    purpose: Purpose,
) -> Span {
    match purpose {
        Purpose::Foreground => parts.tracer.load(flights[0].key(), flights.len()),
        Purpose::Background => parts.tracer.refresh(flights[0].key(), flights.len()),
    }
}

/// Gives a job its task.
#[inline]
pub(super) fn spawn<K: Key, V: Value, E: LoadError>(
    parts: &Parts<K, V, E>,
    job: Job<K, V, E>,
    span: Span,
    purpose: Purpose,
) -> Started {
    let span = if purpose == Purpose::Foreground { span.or_current() } else { span };
    let runtime = runtime::Current::get();
    let started = parts.loads.start(job.flights(), runtime.id());
    match parts.fleet_to_ask() {
        Some(fleet) => {
            let fetch = fleet.clone().fetch(job);
            parts.tasks.spawn(async move { drop(fetch.await) }.instrument(span));
        }
        None => runtime.spawn(Box::pin(job.run(started)), span),
    }
    started
}
