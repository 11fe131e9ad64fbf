//! What cuts a job's wait for its loader short: its deadline, the end of the cache's last handle,
//! or someone else having ended its flights.

use std::pin::pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::Loads;
use crate::bounds::{Key, LoadError, Value};
use crate::error::Error;
use crate::flights::{Flight, Listener};
use crate::runtime::{Tasks, Timer, race};

pub(super) struct Cutoff<K, V, E> {
    pub(super) deadline: Instant,
    /// Whether a watchdog will mark the flights slow in time. Until then it needs no timer.
    is_watched: bool,
    /// How many of the flights are known to have landed. It listens to the next.
    landed: usize,
    listener: Option<Listener<K, V, E>>,
    timer: Option<BoxFuture<'static, Cause>>,
}

enum Cause {
    Deadline,
    Closed,
}

impl<K: Key, V: Value, E: LoadError> Cutoff<K, V, E> {
    #[inline]
    pub(super) fn new(deadline: Instant, is_watched: bool) -> Self {
        Self { deadline, is_watched, landed: 0, listener: None, timer: None }
    }

    /// Call before landing the flights, which would otherwise wake the job itself.
    #[inline]
    pub(super) fn stop_listening(&mut self) {
        self.listener = None;
    }

    pub(super) fn poll(
        &mut self,
        loads: &Loads<K, V, E>,
        flights: &[Flight<K, V, E>],
        cx: &mut Context<'_>,
    ) -> Poll<Error<E>> {
        let running = loop {
            let Some(flight) = flights.get(self.landed) else {
                return Poll::Ready(loads.why_cut_short(&flights[0]));
            };
            self.listener.get_or_insert_with(|| Listener::new(flight.clone())).listen(cx);
            if !flight.state().has_landed() {
                break flight;
            }
            (self.listener, self.landed) = (None, self.landed + 1);
        };
        if self.is_watched && !running.state().is_slow() {
            return Poll::Pending;
        }
        let timer = self.timer.get_or_insert_with(|| timer(self.deadline, loads.tasks.clone()));
        timer.as_mut().poll(cx).map(|cause| match cause {
            Cause::Deadline => loads.why_cut_short(running),
            Cause::Closed => Error::Abandoned {},
        })
    }
}

fn timer(deadline: Instant, tasks: Tasks) -> BoxFuture<'static, Cause> {
    Box::pin(async move {
        let ended = race(Timer::until(deadline).whatever_the_budget(), pin!(tasks.closed())).await;
        ended.map_or(Cause::Closed, |()| Cause::Deadline)
    })
}
