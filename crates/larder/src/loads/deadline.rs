//! A flight's one deadline, and the one way in which it ends before its loader has answered.
//!
//! Its job, its waiters and the next reader of its key all look at the same deadline, since any of
//! them may be on a runtime that has stalled. Whoever notices calls [`Loads::time_out`].

use std::num::NonZeroU64;
use std::sync::Arc;

use larder_queue::Ticket;
use tokio::time::Instant;

use super::Loads;
use crate::bounds::{Key, LoadError, Value};
use crate::error::{Delay, Error};
use crate::flights::{Flight, outcome_of};
use crate::runtime::{self, Timer, later, race};

/// The beginning of a load, or of a wait for one.
#[derive(Clone, Copy)]
pub(crate) struct Started {
    pub(super) at: Instant,
    /// Whether the watchdog of the runtime that it began on will mark its flight slow.
    pub(super) is_watched: bool,
}

impl Started {
    pub(crate) fn now() -> Self {
        Self { at: runtime::now(), is_watched: false }
    }
}

impl<K: Key, V: Value, E: LoadError> Loads<K, V, E> {
    /// Call for the flights of a job that does not end at once, with its runtime's
    /// [`id`](runtime::id). One that does end at once is spared the clock.
    #[inline]
    pub(crate) fn start(
        &self,
        flights: &[Flight<K, V, E>],
        runtime: Option<NonZeroU64>,
    ) -> Started {
        let started = self.watch(runtime);
        flights.iter().for_each(|flight| _ = self.deadline(flight, started.at));
        started
    }

    #[inline]
    pub(super) fn watch(&self, runtime: Option<NonZeroU64>) -> Started {
        self.watchdog.note_load(runtime, &self.tasks, &|| {
            let table = Arc::downgrade(&self.table);
            Box::new(move || {
                let Some(table) = table.upgrade() else { return };
                table.running().iter().for_each(|flight| flight.state().mark_slow());
            })
        });
        Started { at: runtime::now(), is_watched: self.watchdog.is_set_on(runtime) }
    }

    /// When the flight is out of time, for one who comes to it `now`.
    #[inline]
    pub(super) fn deadline(&self, flight: &Flight<K, V, E>, now: Instant) -> Instant {
        flight.state().end_by(later(now, self.longest_flight))
    }

    /// Waits for a flight to end, and ends it if its time is up first.
    pub(crate) async fn wait_out(&self, flight: &Flight<K, V, E>) {
        let timer = Timer::until(self.deadline(flight, runtime::now()));
        if race(std::pin::pin!(outcome_of(flight)), timer).await.is_err() {
            self.time_out(flight);
        }
    }

    /// Ends a flight for good, with [`Error::Abandoned`]. Its waiters do not start over.
    pub(crate) fn abandon(&self, flight: &Flight<K, V, E>) {
        flight.state().is_given_up.set();
        self.time_out(flight);
    }

    /// Ends a flight that is out of time, unless it has ended. Under a limit, this drops its loader
    /// and then frees its turn. Otherwise its job drops the loader, woken by the landing.
    #[cold]
    pub(crate) fn time_out(&self, flight: &Flight<K, V, E>) {
        let error = self.why_cut_short(flight);
        flight.state().load.ticket().map(Ticket::end);
        // In front of a store, only the job knows for how long an error may be trusted.
        if self.had_its_time(flight) && !self.has_store() {
            self.table.fail_load(flight, error, None);
        } else {
            self.table.fail(flight, error);
        }
    }

    /// The error of a flight that is cut short, which names what held it up.
    pub(crate) fn why_cut_short(&self, flight: &Flight<K, V, E>) -> Error<E> {
        let state = flight.state();
        if state.is_given_up.is_set() {
            return Error::Abandoned {};
        }
        let has_queued = state.load.ticket().and_then(Ticket::time_after_queueing).is_some();
        let delay = match self.limit {
            Some(limit) if has_queued => Delay::Limit(limit),
            _ if self.has_store() && !state.store.is_loading() => Delay::Store,
            _ => Delay::Loader,
        };
        Error::Timeout { after: self.timeout, delay }
    }

    /// Whether a timeout is the origin's failure. It is the queue's if that took most of the time.
    pub(super) fn had_its_time(&self, flight: &Flight<K, V, E>) -> bool {
        let time = flight.state().load.ticket().and_then(Ticket::time_after_queueing);
        time.is_none_or(|time| time >= self.timeout / 2)
    }

    pub(super) fn has_store(&self) -> bool {
        !self.store_time.is_zero()
    }
}
