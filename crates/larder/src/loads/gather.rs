//! `batch_window`: the flights of one batch loader, while they wait for company and for a turn.
//!
//! They have no task of their own. One *dispatcher* on each runtime that has added a flight sends
//! off the batches that the queue picks, so a runtime that stalls holds up no other's flights.

use std::future::poll_fn;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use larder_queue::{Line, Request, Step, Ticket};
use slab::Slab;
use tokio::time::Instant;

use super::batch::{Batch, Member};
use super::job::OwnOrigin;
use super::{Loads, Started};
use crate::bounds::{Key, LoadError, Value};
use crate::flights::Flight;
use crate::runtime::sync::{Mutex, lock};
use crate::runtime::{self, Timer, later};

/// How long a background refresh may wait for company, if the window is shorter.
const REFRESH_PATIENCE: Duration = Duration::from_secs(1);

/// A [`Gatherer`], such that only a cache with a batch loader has the code of one.
pub(crate) trait Gather<K, V, E>: Send + Sync {
    /// See [`OwnOrigin::gather`].
    fn add(
        &self,
        loads: &Arc<Loads<K, V, E>>,
        origin: &dyn OwnOrigin<K, V, E>,
        member: Member<K, V, E>,
    ) -> Gathered;
}

/// The times of a flight that has begun to wait for company.
pub(crate) struct Gathered {
    pub(crate) started: Started,
    /// That of its load.
    pub(super) deadline: Instant,
}

/// `None` while it has no dispatcher.
pub(crate) struct Gatherer<K, V, E>(Arc<Mutex<Option<Waiting<K, V, E>>>>);

struct Waiting<K, V, E> {
    line: Arc<Line>,
    members: Slab<Member<K, V, E>>,
    /// The runtime of each dispatcher.
    runtimes: Vec<Option<NonZeroU64>>,
}

impl<K, V, E> Default for Gatherer<K, V, E> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(None)))
    }
}

impl<K: Key, V: Value, E: LoadError> Gather<K, V, E> for Gatherer<K, V, E> {
    fn add(
        &self,
        loads: &Arc<Loads<K, V, E>>,
        origin: &dyn OwnOrigin<K, V, E>,
        member: Member<K, V, E>,
    ) -> Gathered {
        let settings = loads.queue.as_ref().zip(loads.batch_window);
        let (queue, window) = settings.expect("keys are gathered only under batch_window");
        let (runtime, callers) = (runtime::id(), member.flight.state().callers());
        let started = loads.watch(runtime);
        // The wait of a refresh is the cache's choice, so it is not taken from the loader's time.
        let (patience, time) = if callers > 0 {
            (window, loads.timeout)
        } else {
            let patience = patience_of(loads, &member.flight, window, queue.usual_time());
            (patience, loads.timeout.saturating_add(patience))
        };
        let deadline = member.flight.state().end_by(later(started.at, time));

        let mut guard = lock(&self.0);
        let Waiting { line, members, runtimes } = guard.get_or_insert_with(|| Waiting {
            line: Arc::new(queue.line(loads.max_batch_size, window)),
            members: Slab::new(),
            runtimes: Vec::new(),
        });
        let (number, request) =
            (members.insert(member), Request { deadline: deadline.into_std(), callers });
        if let Some(ticket) = members[number].flight.state().load.ticket() {
            line.join(ticket, number, request, patience, started.at.into_std());
        }
        if !runtimes.contains(&runtime) {
            runtimes.push(runtime);
            drop(guard);
            let mut dispatcher = Dispatcher {
                gatherer: Some(Self(Arc::clone(&self.0))),
                loads: Arc::clone(loads),
                origin: origin.share(),
                runtime,
                timer: Timer::NEVER,
            };
            loads.tasks.spawn(poll_fn(move |cx| dispatcher.poll(cx)));
        }
        Gathered { started, deadline }
    }
}

/// How long a background refresh can wait, with as long again to spare before its value ages.
fn patience_of<K: Key, V: Value, E: LoadError>(
    loads: &Loads<K, V, E>,
    flight: &Flight<K, V, E>,
    window: Duration,
    load_time: Duration,
) -> Duration {
    let entries = loads.table.entries();
    let patience = entries.inspect(flight.key(), |entry, standing| {
        let is_safe = |patience: &Duration| {
            let time = patience.saturating_mul(2).saturating_add(load_time);
            standing.state_in(time) == standing.state()
                && entries.now().plus(time) < entry.deadline()
        };
        let longest = REFRESH_PATIENCE.max(window);
        (0..16).map(|halvings| longest / (1 << halvings)).find(is_safe).unwrap_or_default()
    });
    patience.unwrap_or(window)
}

struct Dispatcher<K: Key, V: Value, E: LoadError> {
    /// `None` once it has signed off.
    gatherer: Option<Gatherer<K, V, E>>,
    loads: Arc<Loads<K, V, E>>,
    origin: Arc<dyn OwnOrigin<K, V, E>>,
    runtime: Option<NonZeroU64>,
    timer: Timer,
}

impl<K: Key, V: Value, E: LoadError> Dispatcher<K, V, E> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(gatherer) = &self.gatherer {
            let mut guard = lock(&gatherer.0);
            let Some(Waiting { line, members, .. }) = &mut *guard else { break };
            let mut take = |numbers: Vec<usize>| -> Vec<_> {
                numbers.into_iter().map(|number| members.remove(number)).collect()
            };
            match line.poll(cx.waker()) {
                Step::Call { ticket, members } => {
                    let members = take(members);
                    drop(guard);
                    self.send_off(ticket, members);
                }
                Step::Drop(members) => {
                    let members = take(members);
                    drop(guard);
                    members.into_iter().for_each(|member| member.time_out(&self.loads));
                }
                Step::Wait(until) => {
                    let line = Arc::clone(line);
                    drop(guard);
                    ready!(self.timer.poll_until(until.into(), cx));
                    line.end_overdue();
                }
                Step::Rest => {
                    sign_off(&mut guard, self.runtime);
                    drop(guard);
                    self.gatherer = None;
                }
            }
        }
        Poll::Ready(())
    }

    fn send_off(&self, ticket: Ticket, members: Vec<Member<K, V, E>>) {
        runtime::spawn(Batch::new(&self.loads, &self.origin, ticket, members).run());
    }
}

/// Returns the flights that are left with no dispatcher.
fn sign_off<K, V, E>(
    waiting: &mut Option<Waiting<K, V, E>>,
    runtime: Option<NonZeroU64>,
) -> Slab<Member<K, V, E>> {
    let last = waiting.take_if(|waiting| {
        waiting.runtimes.retain(|other| *other != runtime);
        waiting.runtimes.is_empty()
    });
    last.map(|waiting| waiting.members).unwrap_or_default()
}

/// With its runtime, or with the cache's last handle.
impl<K: Key, V: Value, E: LoadError> Drop for Dispatcher<K, V, E> {
    fn drop(&mut self) {
        if let Some(gatherer) = self.gatherer.take() {
            let left = sign_off(&mut lock(&gatherer.0), self.runtime);
            left.into_iter().for_each(|(_, member)| member.abandon(&self.loads));
        }
    }
}
