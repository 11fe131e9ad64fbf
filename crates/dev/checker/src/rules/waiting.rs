//! With a healthy store and an origin that keeps up, a read waits for at most three loads of its key
//! and a few round trips, and a write for a few round trips. When loads fail, processes take turns.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use crate::fault::Fault;
use crate::history::{Call, History, Load, Time, overlap};
use crate::index::{CallBy, Index};
use crate::operation::Operation;
use crate::outages::{self, aftermaths};
use crate::terms::CROSSINGS;
use crate::violation::{Rule, Violation};

const LOADS: u32 = 3;
/// What a tagged value takes on memcached to be read, claimed and stored.
const TRIPS_FOR_A_LOAD: u32 = 10;
/// An insert with a tag, behind one of the same key.
const TRIPS_FOR_A_WRITE: u32 = 10;
/// How many keys of a burst take one round trip.
const KEYS_OF_A_TRIP: f64 = 128.0;
/// What the longest tag log adds to each crossing, since it is read with a claim and with a put.
const TAG_LOG: usize = 1_280;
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

/// The values that a process has waited for: when, and with their bytes. Callers that wait for a key
/// together need it once.
fn demand(index: &Index<'_>, history: &History) -> Vec<(Range<Time>, usize)> {
    let (mut waits_until, mut demand) = (HashMap::new(), Vec::new());
    let bytes = |key| {
        let terms = index.run.terms.of(key);
        terms.bytes + terms.tag.map_or(0, |_| TAG_LOG)
    };
    for call in history.calls.iter().filter(|call| call.has_waited()) {
        if let Operation::Insert(key) = call.operation {
            demand.push((call.span(), bytes(key)));
        }
        for &key in call.operation.reads() {
            let until: &mut Time = waits_until.entry(key).or_default();
            if *until <= call.began || call.operation.is_refresh() {
                *until = call.ended;
                demand.push((call.span(), bytes(key)));
            }
        }
    }
    demand
}

struct Waits<'a> {
    index: &'a Index<'a>,
    queues: Vec<Range<Time>>,
    /// Of each process.
    demand: Vec<Vec<(Range<Time>, usize)>>,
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
        let took = span.end.saturating_sub(span.start);
        if took <= least {
            return None;
        }
        let transfer = self.transfer(&span, call, least.div_duration_f64(trip));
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

    /// How long the busiest process's connection needs for what it waited for in `span`, or a store
    /// timeout before it. Reads queue for that. Each of a write's `trips` waits only for what is in
    /// flight, which is two values or what crosses in a fifth of the store's timeout.
    fn transfer(&self, span: &Range<Time>, call: &Call, trips: f64) -> Duration {
        let Some(store) = &self.index.run.terms.store else { return Duration::ZERO };
        let span = span.start.saturating_sub(store.timeout)..span.end;
        let time = |bytes| store.crossing(bytes).as_secs_f64();
        let times = self.demand.iter().map(|demand| {
            let begun = &demand[..demand.partition_point(|it| it.0.start <= span.end)];
            let sizes = || begun.iter().filter(|it| overlap(&it.0, &span)).map(|it| it.1);
            let queue = CROSSINGS * time(sizes().sum());
            if call.operation.reads().is_empty() {
                let window = store.timeout.as_secs_f64() / 5.0;
                return queue.min(trips * window.max(2.0 * time(sizes().max().unwrap_or(0))));
            }
            queue + sizes().count() as f64 / KEYS_OF_A_TRIP * store.round_trip.as_secs_f64()
        });
        Duration::from_secs_f64(times.fold(0.0, f64::max))
    }
}
