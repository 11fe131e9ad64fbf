//! With a healthy store and an origin that keeps up, a read waits for at most three loads of its key
//! and a few round trips, and a write for a few round trips. When loads fail, processes take turns.

use std::time::Duration;

use crate::history::{Call, History, Load, Time, overlap};
use crate::index::{CallBy, Index};
use crate::operation::Operation;
use crate::outages::is_calm;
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
    let has_queued = run.histories.iter().any(|history| has_queued(index, history));
    let waits = Waits { index, demand: demand(index) };
    let slowest =
        |rule: Rule, is_judged: &dyn Fn(&Call) -> bool| {
            let calls = run.calls().filter(|(_, call)| call.has_waited() && is_judged(call));
            let mut calls: Vec<_> = calls.filter(|(_, call)| is_calm(run, &call.span())).collect();
            calls.sort_by_key(|(_, call)| std::cmp::Reverse(call.ended - call.began));
            calls.into_iter().find_map(|call| {
                let (took, bound) = (call.1.ended - call.1.began, waits.exceeded(call)?);
                Some(rule.broken_by(
                    call,
                    &format!("took {took:.3?}, where {bound:.3?} is in proportion"),
                ))
            })
        };
    let read = slowest(Rule::SlowRead, &|call| call.operation.may_load() && !has_queued);
    read.into_iter().chain(slowest(Rule::SlowWrite, &|call| !call.operation.may_load())).collect()
}

/// Whether the process ever had all its turns in use, so that the origin did not keep up.
fn has_queued(index: &Index<'_>, history: &History) -> bool {
    let Some(turns) = index.run.terms.max_concurrent_loads else { return false };
    let mut running = Vec::new();
    history.loads.iter().any(|load| {
        running.retain(|&ended| ended > load.began);
        running.push(load.ended);
        running.len() >= turns
    })
}

/// The bytes of all the values that calls have waited for, up to each call's beginning.
fn demand(index: &Index<'_>) -> Vec<(Time, usize)> {
    let wanted = |(_, call): CallBy<'_>| {
        let keys = match &call.operation {
            Operation::Insert(key) => std::slice::from_ref(key),
            operation => operation.reads(),
        };
        (call.began, keys.iter().map(|&key| index.run.terms.of(key).bytes).sum::<usize>())
    };
    let mut demand: Vec<_> =
        index.run.calls().filter(|(_, it)| it.has_waited()).map(wanted).collect();
    demand.sort();
    (1..demand.len()).for_each(|at| demand[at].1 += demand[at - 1].1);
    demand
}

struct Waits<'a> {
    index: &'a Index<'a>,
    demand: Vec<(Time, usize)>,
}

impl Waits<'_> {
    /// The call's bound, if it took longer.
    fn exceeded(&self, (process, call): CallBy<'_>) -> Option<Duration> {
        let (run, terms, took) = (self.index.run, &self.index.run.terms, call.ended - call.began);
        let (trip, poll) = terms
            .store
            .as_ref()
            .map_or((TICK, TICK), |it| (it.round_trip + TICK, it.poll_every + TICK));
        let transfer = self.transfer(call);
        if !call.operation.may_load() {
            return Some(TRIPS_FOR_A_WRITE * trip + transfer).filter(|&bound| took > bound);
        }
        let between_loads = TRIPS_FOR_A_LOAD * trip + poll.mul_f64(1.25) + terms.batch_window;
        let bound = |loads: u32, each: Duration| loads * (each + between_loads) + transfer;
        // The cheapest test comes first.
        if took <= bound(LOADS, terms.load_time) {
            return None;
        }
        let keys = call.operation.reads().iter();
        let mut loads: Vec<_> =
            keys.flat_map(|&key| self.index.loads_of(key)).map(|it| it.1).collect();
        loads.retain(|load| overlap(&load.span(), &call.span()));
        let has_failures = loads.iter().any(|load| !load.has_succeeded());
        let turns = LOADS + if has_failures { run.slots() as u32 - 1 } else { 0 };
        // A key that was asked for with others waits for their load too.
        let batches =
            run.histories[process].loads.iter().filter(|it| overlap(&it.span(), &call.span()));
        let batches = batches.filter(|it| it.keys.len() > 1 || terms.of(it.keys[0]).is_derived);
        let longest = loads.into_iter().chain(batches).map(Load::took).max().unwrap_or_default();
        Some(bound(turns, longest.max(terms.load_time))).filter(|&bound| took > bound)
    }

    /// How long the network needs for what was asked for during the call, or as long before it.
    fn transfer(&self, call: &Call) -> Duration {
        let Some(store) = &self.index.run.terms.store else { return Duration::ZERO };
        let until = |time: Time| {
            let before = &self.demand[..self.demand.partition_point(|(began, _)| *began <= time)];
            before.last().map_or(0, |(_, bytes)| *bytes)
        };
        let since = call.began.saturating_sub(call.ended - call.began + store.timeout);
        let bytes = until(call.ended) - until(since);
        Duration::from_secs_f64(CROSSINGS * bytes as f64 / store.bytes_a_second)
    }
}
