//! One call of a batch loader, for flights that were gathered from different reads.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use larder_queue::Ticket;
use larder_random::HashMap;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::Loads;
use super::call::Returned;
use super::cutoff::Cutoff;
use super::job::OwnOrigin;
use super::runner::Runner;
use crate::bounds::{Key, LoadError, Value};
use crate::error::{Error, contain};
use crate::flights::Flight;
use crate::nesting::LoadHandle;
use crate::observe::Count;
use crate::runtime::{self, race, sleep};

/// How often a batch that holds leases looks whether it is waiting for one, at least and at most.
const RAREST_LOOK: Duration = Duration::from_secs(1);
const MOST_FREQUENT_LOOK: Duration = Duration::from_millis(10);

/// A flight that is to be loaded in company.
pub(crate) struct Member<K, V, E> {
    pub(super) flight: Flight<K, V, E>,
    /// To the job that lands it, if it has one.
    reply: Option<oneshot::Sender<Returned<K, V, E>>>,
    cause: Span,
}

impl<K: Key, V: Value, E: LoadError> Member<K, V, E> {
    pub(crate) fn new(
        flight: Flight<K, V, E>,
        reply: Option<oneshot::Sender<Returned<K, V, E>>>,
    ) -> Self {
        Self { flight, reply, cause: Span::current() }
    }

    /// For one that never left.
    pub(super) fn time_out(self, loads: &Loads<K, V, E>) {
        let error = loads.why_cut_short(&self.flight);
        if matches!(error, Error::Timeout { .. }) {
            loads.counters.count(Count::QueueTimeouts);
        }
        self.answer(loads, Returned::failed(error, false));
    }

    pub(super) fn abandon(self, loads: &Loads<K, V, E>) {
        self.answer(loads, Returned::failed(Error::Abandoned {}, false));
    }

    /// The last handle on a flight drops its value, and so does a reply that nobody takes.
    fn answer(self, loads: &Loads<K, V, E>, mut returned: Returned<K, V, E>) {
        match self.reply {
            Some(reply) => contain(|| drop(reply.send(returned))),
            None => loads.land(&self.flight, &mut returned),
        }
        contain(|| drop(self.flight));
    }
}

/// Dropping it, as the end of its runtime does, fails the flights that have no answer.
pub(super) struct Batch<K: Key, V: Value, E: LoadError> {
    runner: Runner<K, V, E>,
    /// Once it runs, these have no key twice.
    members: Vec<Member<K, V, E>>,
    /// Flights that a write overtook while they waited, each with the place of the member that has
    /// its key. The call begins after that write, so its value is good for both.
    overtaken: Vec<(usize, Member<K, V, E>)>,
}

impl<K: Key, V: Value, E: LoadError> Batch<K, V, E> {
    pub(super) fn new(
        loads: &Arc<Loads<K, V, E>>,
        origin: &Arc<dyn OwnOrigin<K, V, E>>,
        ticket: Ticket,
        members: Vec<Member<K, V, E>>,
    ) -> Self {
        let load = LoadHandle::gathered(ticket);
        members.iter().for_each(|member| member.flight.state().load.leave_with(&load));
        let mut runner = Runner::new(loads, None, Some(Arc::clone(origin)));
        runner.hold_turn_of(&load);
        Self { runner, members, overtaken: Vec::new() }
    }

    pub(super) async fn run(mut self) {
        let (loads, now) = (Arc::clone(&self.runner.loads), runtime::now());
        let deadlines = self.members.iter().map(|member| loads.deadline(&member.flight, now));
        let deadline = deadlines.max().unwrap_or(now).min(runtime::later(now, loads.timeout));
        self.set_repeated_keys_apart();
        let flights: Vec<_> = self.members.iter().map(|member| member.flight.clone()).collect();

        let (span, mut cutoff) = (self.span(&flights), Cutoff::new(deadline, false));
        let loading = poll_fn(|cx| self.runner.poll(&flights, &mut cutoff, cx)).instrument(span);
        let Ok(loaded) = race(loading, pin!(make_way(&loads, &flights))).await;
        drop(cutoff);
        let mut returned = self.runner.end(loaded, flights.len());
        drop(flights);

        while let Some((at, member)) = self.overtaken.pop() {
            member.flight.state().is_not_to_be_kept.set();
            member.answer(&loads, returned.copy_for(self.members[at].flight.key()));
        }
        self.members.reverse();
        while let Some(share) = self.members.last().map(|it| returned.split_off(it.flight.key()))
            && let Some(member) = self.members.pop()
        {
            member.answer(&loads, share);
        }
    }

    /// Of a key's flights, the current one stays a member, since only its value can be kept. With
    /// none, the one with the most time does, since the call ends when its members have.
    fn set_repeated_keys_apart(&mut self) {
        let mut known = HashMap::with_capacity_and_hasher(self.members.len(), Default::default());
        let mut places = Vec::with_capacity(self.members.len());
        for member in &self.members {
            let next = known.len();
            places.push(*known.entry(member.flight.key()).or_insert(next));
        }
        drop(known);
        for (place, member) in places.into_iter().zip(mem::take(&mut self.members)) {
            if place == self.members.len() {
                self.members.push(member);
            } else {
                self.overtaken.push((place, member));
            }
        }
        let (loads, now) = (&self.runner.loads, runtime::now());
        let claim = |it: &Member<K, V, E>| {
            (loads.table.is_current(&it.flight), loads.deadline(&it.flight, now))
        };
        for (place, member) in &mut self.overtaken {
            if claim(member) > claim(&self.members[*place]) {
                mem::swap(member, &mut self.members[*place]);
            }
        }
    }

    /// It belongs to the first caller that waits for it, and is linked to the others.
    fn span(&self, flights: &[Flight<K, V, E>]) -> Span {
        let awaited = self.members.iter().position(|it| it.flight.state().callers() > 0);
        let (origin, first) = (self.runner.origin.as_ref(), awaited.unwrap_or(0));
        let span = || origin.map_or_else(Span::none, |it| it.span_of(flights, awaited.is_some()));
        let span = self.members[first].cause.in_scope(span);
        for (_, member) in self.members.iter().enumerate().filter(|&(at, _)| at != first) {
            span.follows_from(&member.cause);
        }
        span
    }
}

/// Gives up a batch's leases if it is held up by another lease of its cache. That may be with a batch
/// that waits for one of these in turn, though no key needs itself.
async fn make_way<K: Key, V: Value, E: LoadError>(
    loads: &Loads<K, V, E>,
    flights: &[Flight<K, V, E>],
) -> Infallible {
    let leased = || flights.iter().filter(|flight| flight.state().store.has_lease());
    if flights.len() > 1 && leased().next().is_some() {
        loop {
            sleep((loads.timeout / 4).clamp(MOST_FREQUENT_LOOK, RAREST_LOOK)).await;
            if flights[0].state().load.or_batch().awaits_a_lease_of_its_cache() {
                break;
            }
        }
        leased().for_each(|flight| loads.table.set_aside(flight));
    }
    pending().await
}

impl<K: Key, V: Value, E: LoadError> Drop for Batch<K, V, E> {
    fn drop(&mut self) {
        self.runner.stop();
        let overtaken = self.overtaken.drain(..).map(|(_, member)| member);
        self.members.drain(..).chain(overtaken).for_each(|it| it.abandon(&self.runner.loads));
    }
}
