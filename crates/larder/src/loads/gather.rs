//! `batch_window`: the flights of one batch loader, while they wait for company and for a turn.
//!
//! They have no task of their own. One *dispatcher* on each runtime that has added a flight sends
//! off the batches that the queue picks, so a runtime that stalls holds up no other's flights. A batch
//! runs where one of its callers waits, since any other runtime may stop being driven at any moment.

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
    /// Each with the runtime that it came from.
    members: Slab<(Member<K, V, E>, Runtime)>,
    /// Those that the line has given to the wrong dispatcher. It has woken the others too.
    picked: Vec<Picked<K, V, E>>,
    /// The runtime of each dispatcher.
    runtimes: Vec<Runtime>,
}

type Runtime = Option<NonZeroU64>;

/// A batch that has its turn.
struct Picked<K, V, E> {
    ticket: Ticket,
    members: Vec<Member<K, V, E>>,
    /// Those on which a caller waits for it.
    runtimes: Vec<Runtime>,
}

impl<K, V, E> Waiting<K, V, E> {
    /// With no caller on any runtime that is left, it is for the dispatcher that is `here`.
    fn pick(&mut self, ticket: Ticket, numbers: Vec<usize>, here: Runtime) {
        let (mut members, mut runtimes) = (Vec::with_capacity(numbers.len()), Vec::new());
        for (member, runtime) in numbers.into_iter().map(|number| self.members.remove(number)) {
            if member.flight.state().callers() > 0
                && !runtimes.contains(&runtime)
                && self.runtimes.contains(&runtime)
            {
                runtimes.push(runtime);
            }
            members.push(member);
        }
        if runtimes.is_empty() {
            runtimes.push(here);
        }
        self.picked.push(Picked { ticket, members, runtimes });
    }

    fn take_picked(&mut self, here: Runtime) -> Option<Picked<K, V, E>> {
        let at = self.picked.iter().position(|batch| batch.runtimes.contains(&here))?;
        Some(self.picked.remove(at))
    }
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
        let Waiting { line, members, runtimes, .. } = guard.get_or_insert_with(|| Waiting {
            line: Arc::new(queue.line(loads.max_batch_size, window)),
            members: Slab::new(),
            picked: Vec::new(),
            runtimes: Vec::new(),
        });
        let (number, request) =
            (members.insert((member, runtime)), Request { deadline: deadline.into_std(), callers });
        if let Some(ticket) = members[number].0.flight.state().load.ticket() {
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
    // If the store has no old value, other processes' callers wait for this lease.
    if flight.state().store.has_lease() && flight.state().store.copied().is_none() {
        return window;
    }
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
    runtime: Runtime,
    timer: Timer,
}

impl<K: Key, V: Value, E: LoadError> Dispatcher<K, V, E> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(gatherer) = &self.gatherer {
            let mut guard = lock(&gatherer.0);
            let Some(waiting) = &mut *guard else { break };
            if let Some(Picked { ticket, members, .. }) = waiting.take_picked(self.runtime) {
                drop(guard);
                runtime::spawn(Batch::new(&self.loads, &self.origin, ticket, members).run());
                continue;
            }
            match waiting.line.poll(cx.waker()) {
                Step::Call { ticket, members } => waiting.pick(ticket, members, self.runtime),
                Step::Drop(numbers) => {
                    let members: Vec<_> = numbers
                        .into_iter()
                        .map(|number| waiting.members.remove(number).0)
                        .collect();
                    drop(guard);
                    members.into_iter().for_each(|member| member.time_out(&self.loads));
                }
                Step::Wait(until) => {
                    let line = Arc::clone(&waiting.line);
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
}

/// Returns the flights that are left with no dispatcher.
fn sign_off<K, V, E>(
    waiting: &mut Option<Waiting<K, V, E>>,
    runtime: Runtime,
) -> Vec<Member<K, V, E>> {
    let mut left = Vec::new();
    let is_its_last = |runtimes: &mut Vec<Runtime>| {
        runtimes.retain(|other| *other != runtime);
        runtimes.is_empty()
    };
    let last = waiting.take_if(|waiting| {
        let orphans = waiting.picked.extract_if(.., |batch| is_its_last(&mut batch.runtimes));
        left.extend(orphans.flat_map(|batch| batch.members));
        is_its_last(&mut waiting.runtimes)
    });
    left.extend(last.into_iter().flat_map(|it| it.members).map(|(_, (member, _))| member));
    left
}

/// With its runtime, or with the cache's last handle.
impl<K: Key, V: Value, E: LoadError> Drop for Dispatcher<K, V, E> {
    fn drop(&mut self) {
        if let Some(gatherer) = self.gatherer.take() {
            let left = sign_off(&mut lock(&gatherer.0), self.runtime);
            left.into_iter().for_each(|member| member.abandon(&self.loads));
        }
    }
}
