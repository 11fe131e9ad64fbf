//! A caller's wait for a flight.

use std::mem;
use std::task::{Context, Poll, ready};

use larder_clock::Tick;
use larder_freshness::{Decision, State};

use super::{Loads, Started};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::is_hit;
use crate::error::Error;
use crate::flights::{Flight, Kind, Listener, Outcome};
use crate::nesting::Dependency;
use crate::observe::Count;
use crate::reading::{Answer, Source};
use crate::runtime::{self, Timer, sleep};
use crate::table::Expect;

/// How a read came to its flight.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    Began,
    /// It runs the loader itself, so it cannot leave with an old value.
    Runs,
    /// It joined at this tick, and reads again if that was too late for the flight's value.
    Joined(Tick),
    /// The same, but it has already asked the shared store about an old value.
    Rejoined(Tick),
    /// It joined a flight that began after the read did.
    JoinedInTime,
}

/// How a wait ended.
pub(crate) enum Waited<V, E> {
    Answer(Answer<V, E>),
    /// The flight has an old value that the read has to ask the shared store about.
    DoubtfulCopy,
    /// The flight's value may be from before a write that this read has to see.
    TooLate,
    /// Whoever ran the loader is gone: a caller that has left, or a runtime that has ended.
    Orphaned,
}

pub(crate) struct Wait<K, V, E> {
    listener: Listener<K, V, E>,
    role: Role,
    old: OldValue,
    /// The load has a timer of its own, but on a runtime that may have stalled.
    give_up: Timer,
    /// Whether the first poll can rely on the watchdog. A later one may be on another runtime.
    is_watched: bool,
    /// If the reader is a loader.
    dependency: Option<Box<Dependency>>,
    /// The result, while that loader waits for its turn.
    result: Option<Box<Waited<V, E>>>,
}

/// What the read may do with the key's old value.
enum OldValue {
    Nothing,
    /// The flight has yet to ask the shared store, which may have one.
    Expected,
    /// It is returned when the timer ends.
    After(Box<Timer>, Source),
    /// It is returned if the load fails.
    StandsIn,
}

impl OldValue {
    #[inline]
    fn of(expect: Expect, role: Role, source: Source) -> Self {
        match (expect, role) {
            (Expect::Nothing, _) => Self::Nothing,
            (Expect::OldValueFromStore, _) => Self::Expected,
            (Expect::StandIn, _) | (_, Role::Runs) => Self::StandsIn,
            (Expect::StaleAfter(time), _) => Self::After(Box::new(sleep(time)), source),
        }
    }
}

impl<K: Key, V: Value, E: LoadError> Wait<K, V, E> {
    #[inline]
    pub(crate) fn new(
        loads: &Loads<K, V, E>,
        flight: Flight<K, V, E>,
        (role, expect): (Role, Expect),
        dependency: Option<Box<Dependency>>,
        started: Option<Started>,
    ) -> Self {
        if let Some(dependency) = dependency.as_ref().filter(|_| loads.has_store()) {
            dependency.make_room_if_beside(&flight.state().load);
        }
        let old = OldValue::of(expect, role, Source::Local);
        let give_up =
            started.map_or(Timer::NEVER, |it| Timer::until(loads.deadline(&flight, it.at)));
        let is_watched = started.is_some_and(|it| it.is_watched);
        Self {
            listener: Listener::new(flight),
            role,
            old,
            give_up,
            is_watched,
            dependency,
            result: None,
        }
    }

    #[inline]
    pub(crate) fn poll(
        &mut self,
        loads: &Loads<K, V, E>,
        cx: &mut Context<'_>,
    ) -> Poll<Waited<V, E>> {
        let waited = match self.result.take() {
            Some(waited) => *waited,
            None => ready!(self.poll_flight(loads, cx)),
        };
        if self.dependency.as_mut().is_some_and(|it| it.poll_resume(cx).is_pending()) {
            self.result = Some(Box::new(waited));
            return Poll::Pending;
        }
        Poll::Ready(waited)
    }

    #[inline]
    fn poll_flight(&mut self, loads: &Loads<K, V, E>, cx: &mut Context<'_>) -> Poll<Waited<V, E>> {
        if self.listener.flight().state().outcome().is_none() {
            self.listener.listen(cx);
        }
        if let Some(outcome) = self.listener.flight().state().outcome() {
            return Poll::Ready(self.conclude(loads, outcome));
        }
        if let Some(waited) = self.take_copy(loads).or_else(|| self.take_stale(loads, cx)) {
            return Poll::Ready(waited);
        }
        let flight = self.listener.flight();
        let is_watched = mem::take(&mut self.is_watched) || loads.watchdog.is_set_on(runtime::id());
        if flight.state().is_slow() || !is_watched {
            ready!(self.give_up.poll_deadline(cx));
            // If that was not first, whoever was may be stalled in a callback.
            loads.time_out(flight);
            let timed_out = || Waited::Answer(Err(loads.why_cut_short(flight)));
            let outcome = flight.state().outcome();
            return Poll::Ready(outcome.map_or_else(timed_out, |it| self.conclude(loads, it)));
        }
        Poll::Pending
    }

    /// Decides anew once the flight has an old value from the shared store.
    #[inline]
    fn take_copy(&mut self, loads: &Loads<K, V, E>) -> Option<Waited<V, E>> {
        let flight = self.listener.flight();
        let good_until = flight.state().store.copied()?;
        if !matches!(self.old, OldValue::Expected) || matches!(self.role, Role::Runs) {
            return None;
        }
        if matches!(self.role, Role::Joined(_)) && self.came_after(good_until) {
            return Some(Waited::DoubtfulCopy);
        }
        let mut decision = Decision::Load;
        let hit = loads.table.entries().read_if(flight.key(), |standing| {
            decision = standing.decide(true);
            is_hit(decision)
        });
        self.old = OldValue::of(Expect::of(decision), self.role, Source::Store);
        hit.map(|(value, standing)| Waited::Answer(Ok(standing.reading(value, Source::Store))))
    }

    #[inline]
    fn take_stale(&mut self, loads: &Loads<K, V, E>, cx: &mut Context<'_>) -> Option<Waited<V, E>> {
        let OldValue::After(timer, source) = &mut self.old else { return None };
        let source = timer.poll_deadline(cx).is_ready().then_some(*source)?;
        self.old = OldValue::StandsIn;
        let key = self.listener.flight().key();
        let stale = loads.table.entries().read_if(key, |it| it.state() != State::Expired);
        stale.map(|(value, standing)| Waited::Answer(Ok(standing.reading(value, source))))
    }

    #[inline]
    fn conclude(&self, loads: &Loads<K, V, E>, outcome: &Outcome<K, V, E>) -> Waited<V, E> {
        if self.came_after(outcome.good_until) && !self.came_before_the_load() {
            return Waited::TooLate;
        }
        let Some(error) = outcome.error() else { return Waited::Answer(outcome.receive()) };
        let flight = self.listener.flight();
        if matches!(error, Error::Abandoned { .. }) && self.starts_over(loads) {
            return Waited::Orphaned;
        }
        let may_stand_in = match (&self.old, flight.state().store.copied()) {
            (OldValue::Expected, Some(until)) if self.came_after(until) => return Waited::TooLate,
            (OldValue::Expected, copied) => copied.is_some(),
            (old, _) => !matches!(old, OldValue::Nothing),
        };
        // It is looked up afresh, so a value that was invalidated meanwhile never stands in.
        if let Some((value, standing)) =
            loads.table.entries().read_if(flight.key(), |_| may_stand_in)
        {
            return Waited::Answer(Ok(standing.reading(value, Source::Local)));
        }
        if matches!(error, Error::LeaseTimeout { .. }) {
            loads.counters.count(Count::LeaseTimeouts);
        }
        Waited::Answer(outcome.receive())
    }

    /// A read whose own runtime could not run the load would only fail again.
    #[cold]
    fn starts_over(&self, loads: &Loads<K, V, E>) -> bool {
        let state = self.listener.flight().state();
        let was_run_by_another = match self.role {
            Role::Runs => false,
            Role::Began => state.load.batch().is_some(),
            Role::Joined(_) | Role::Rejoined(_) | Role::JoinedInTime => true,
        };
        let is_closed = state.kind != Kind::InCaller && loads.tasks.is_closed();
        was_run_by_another && !is_closed && !state.is_given_up.is_set()
    }

    fn came_before_the_load(&self) -> bool {
        let store = &self.listener.flight().state().store;
        matches!(self.role, Role::Joined(joined) | Role::Rejoined(joined) if store.loads_after(joined))
    }

    #[inline]
    fn came_after(&self, good_until: Tick) -> bool {
        matches!(self.role, Role::Joined(joined) | Role::Rejoined(joined) if joined >= good_until)
    }
}
