//! With a healthy store and an origin that keeps up, a read waits for at most three loads of its key
//! and a few round trips, and a write for a few round trips. When loads fail, processes take turns.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use crate::fault::Fault;
use crate::history::{History, Load, Time, overlap};
use crate::index::{CallBy, Index};
use crate::operation::Operation;
use crate::outages::{self, aftermaths};
use crate::violation::{Rule, Violation};

const LOADS: u32 = 3;
/// What a tagged value takes on memcached to be read, claimed and stored.
const TRIPS_FOR_A_LOAD: u32 = 10;
/// An insert with a tag, behind one of the same key.
const TRIPS_FOR_A_WRITE: u32 = 10;
/// How often a value that is wanted may cross one connection: it is read, claimed, and replaced.
const CROSSINGS: f64 = 4.0;
/// Timers round up to this.
const TICK: Duration = Duration::from_millis(1);

pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let run = index.run;
    let queues = run.histories.iter().flat_map(|history| queues(index, history)).collect();
    let demand = run.histories.iter().map(|history| demand(index, history)).collect();
    let waits = Waits { index, queues, demand };
    let mut calls: Vec<_> = run.calls().filter(|(_, call)| call.has_waited()).collect();
    calls.sort_by_key(|(_, call)| Reverse(call.ended - call.began));
    let slowest = [(Rule::SlowRead, true), (Rule::SlowWrite, false)].map(|(rule, may_load)| {
        calls.iter().filter(|(_, call)| call.operation.may_load() == may_load).find_map(|&call| {
            let (span, bound) = waits.exceeded(call)?;
            let took = span.end - span.start;
            let how =
                format!("waited {took:.3?} with no excuse, where {bound:.3?} is in proportion");
            let violation = rule.broken_by(call, &how);
            Some(Violation {
                about: violation.about.map(|(key, _)| (key, span.start + bound)),
                ..violation
            })
        })
    });
    slowest.into_iter().flatten().collect()
}

/// When the process had all its turns in use, so that the origin did not keep up.
fn queues(index: &Index<'_>, history: &History) -> Vec<Range<Time>> {
    let Some(turns) = index.run.terms.max_concurrent_loads else { return Vec::new() };
    let (mut running, mut queues) = (Vec::new(), Vec::<Range<Time>>::new());
    for load in &history.loads {
        running.retain(|&ended| ended > load.began);
        running.push(load.ended);
        let Some(&free) = running.iter().min().filter(|_| running.len() >= turns) else { continue };
        match queues.last_mut() {
            Some(last) if load.began <= last.end + TICK => last.end = last.end.max(free),
            _ => queues.push(load.began..free),
        }
    }
    queues
}

/// The bytes of all the values that the process has waited for, up to each call's beginning. Callers
/// that wait for a key together need it once.
fn demand(index: &Index<'_>, history: &History) -> Vec<(Time, usize)> {
    let (mut waits_until, mut bytes) = (HashMap::new(), 0);
    let calls = history.calls.iter().filter(|call| call.has_waited()).map(|call| {
        if let Operation::Insert(key) = call.operation {
            bytes += index.run.terms.of(key).bytes;
        }
        for &key in call.operation.reads() {
            let until: &mut Time = waits_until.entry(key).or_default();
            if *until <= call.began || call.operation.is_refresh() {
                (*until, bytes) = (call.ended, bytes + index.run.terms.of(key).bytes);
            }
        }
        (call.began, bytes)
    });
    calls.collect()
}

struct Waits<'a> {
    index: &'a Index<'a>,
    queues: Vec<Range<Time>>,
    /// Of each process.
    demand: Vec<Vec<(Time, usize)>>,
}

impl Waits<'_> {
    /// The call's time since its last excuse, and its bound, if that is less.
    fn exceeded(&self, (process, call): CallBy<'_>) -> Option<(Range<Time>, Duration)> {
        let (run, terms) = (self.index.run, &self.index.run.terms);
        let (trip, poll) = terms
            .store
            .as_ref()
            .map_or((TICK, TICK), |it| (it.round_trip + TICK, it.poll_every + TICK));
        let between_loads = TRIPS_FOR_A_LOAD * trip + poll.mul_f64(1.25) + terms.batch_window;
        let least = match call.operation.may_load() {
            true => LOADS * (terms.load_time + between_loads),
            false if matches!(call.operation, Operation::InvalidateTag(_) | Operation::Clear) => {
                terms.caches * TRIPS_FOR_A_WRITE * trip
            }
            false => TRIPS_FOR_A_WRITE * trip,
        };
        // The cheapest test comes first.
        let span = (call.ended - call.began > least).then(|| self.unexcused((process, call)))?;
        let (took, transfer) = (span.end.saturating_sub(span.start), self.transfer(&span));
        if took <= least + transfer || !call.operation.may_load() {
            return Some((span, least + transfer)).filter(|(_, bound)| took > *bound);
        }
        let keys = call.operation.reads().iter();
        let mut loads: Vec<_> =
            keys.flat_map(|&key| self.index.loads_of(key)).map(|it| it.1).collect();
        loads.retain(|load| overlap(&load.span(), &span));
        let has_failures = loads.iter().any(|load| !load.has_succeeded());
        let turns = LOADS + if has_failures { run.slots() as u32 - 1 } else { 0 };
        // A key that was asked for with others waits for their load too.
        let batches = run.histories[process].loads.iter().filter(|it| overlap(&it.span(), &span));
        let batches = batches.filter(|it| it.keys.len() > 1 || terms.of(it.keys[0]).is_derived);
        let longest = loads.into_iter().chain(batches).map(Load::took).max().unwrap_or_default();
        let bound = turns * (longest.max(terms.load_time) + between_loads) + transfer;
        (took > bound).then_some((span, bound))
    }

    /// A write needs only its own process and the servers. A read may wait for another's lease, and
    /// so for its faults and its queue.
    fn unexcused(&self, (process, call): CallBy<'_>) -> Range<Time> {
        let (run, may_load) = (self.index.run, call.operation.may_load());
        let outages = outages::all(run).filter(|it| {
            it.affects(&run.histories[process])
                || may_load && !matches!(it.fault, Fault::LoseBroadcasts(_))
        });
        let queues = self.queues.iter().filter(|_| may_load).cloned();
        let excuses = aftermaths(run, outages).chain(queues).filter(|it| it.start <= call.ended);
        excuses.fold(call.began, |since, excuse| since.max(excuse.end))..call.ended
    }

    /// How long the busiest process's connection needs for what it asked for in `span`, or as long
    /// before it.
    fn transfer(&self, span: &Range<Time>) -> Duration {
        let Some(store) = &self.index.run.terms.store else { return Duration::ZERO };
        let since = span
            .start
            .min(span.end)
            .saturating_sub(span.end.saturating_sub(span.start) + store.timeout);
        let bytes = self.demand.iter().map(|demand| {
            let until = |time| {
                demand[..demand.partition_point(|it| it.0 <= time)].last().map_or(0, |it| it.1)
            };
            until(span.end) - until(since)
        });
        Duration::from_secs_f64(CROSSINGS * bytes.max().unwrap_or(0) as f64 / store.bytes_a_second)
    }
}
