//! Every call ends, with an answer to what was asked or an error that has a cause. And every load
//! gets its time, whatever becomes of its callers.

use std::ops::Range;

use crate::fault::Fault;
use crate::history::{Call, Ending, Outcome, ProcessId, Run, Time};
use crate::index::{CallBy, Index, LoadBy};
use crate::outages::{self, is_calm, is_calm_in};
use crate::terms::Machine;
use crate::violation::{Rule, Violation, describe_load};

pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let (run, mut violations) = (index.run, Vec::new());
    for (process, call) in run.calls() {
        let mut report = |rule: Rule, how: String| {
            violations.push(rule.broken_by((process, call), &how));
        };
        let took = run.histories[process].awake(call.span());
        if took > run.terms.longest_call {
            report(Rule::Hung, format!("ran for {took:.1?}, pauses aside"));
        }
        match &call.outcome {
            Some(Outcome::Done(rows)) if !is_answered(call) => {
                report(Rule::WrongAnswer, format!("returned {rows:?}"));
            }
            Some(outcome) if !has_a_cause(index, (process, call), outcome) => {
                report(Rule::Failed, format!("returned {outcome:?}"));
            }
            _ => {}
        }
    }
    for load in run.loads().filter(|&load| was_dropped_early(index, load)) {
        violations
            .push(Rule::Dropped.broken(Some((load.1.keys[0], load.1.ended)), describe_load(load)));
    }
    violations
}

fn is_answered(call: &Call) -> bool {
    (!call.operation.may_load() && call.rows().is_empty()
        || call.rows().iter().map(|row| &row.key).eq(call.operation.reads()))
        && (!call.operation.is_refresh()
            || call.rows().iter().all(|row| !row.inserted && row.version >= call.began))
}

fn has_a_cause(index: &Index<'_>, (process, call): CallBy<'_>, outcome: &Outcome) -> bool {
    let (run, is_real) = (index.run, index.run.terms.machine == Machine::Real);
    match outcome {
        // The rules on waiting judge a timeout.
        Outcome::Done(_) | Outcome::GaveUp | Outcome::TimedOut => true,
        Outcome::OriginFailed => is_real || follows_a_failed_load(index, (process, call)),
        Outcome::StoreFailed => {
            !call.operation.reads_through()
                && (is_real || !is_calm_in(run, &run.histories[process], &call.span()))
        }
        Outcome::Abandoned => is_draining(run, process, &call.span()),
        Outcome::Failed(_) => false,
    }
}

/// An error is kept only while its lease is given back, and for `error_ttl`.
fn follows_a_failed_load(index: &Index<'_>, (process, call): CallBy<'_>) -> bool {
    let (terms, history) = (&index.run.terms, &index.run.histories[process]);
    let kept_for = terms.error_ttl + 4 * terms.store_timeout();
    call.operation.reads().iter().any(|&key| {
        let loads = index.loads_of(key);
        let earlier = loads[..loads.partition_point(|(_, it)| it.began <= call.ended)].iter();
        earlier.rev().any(|&(by, load)| {
            by == process
                && load.ending == Ending::Error
                && history.awake(load.ended..call.began) <= kept_for
        })
    })
}

/// The time in a queue counts towards the timeout, so a load that may have queued is not judged. Nor
/// is one whose flight had spent its time waiting for the store, which the rules on waiting judge.
fn was_dropped_early(index: &Index<'_>, (process, load): LoadBy<'_>) -> bool {
    let (run, terms) = (index.run, &index.run.terms);
    let had_its_time = |&(by, read): &CallBy<'_>| {
        by == process
            && read.ended + terms.store_timeout() >= load.ended
            && load.ended.saturating_sub(read.began) + terms.store_timeout()
                >= terms.longest_call / 2
    };
    load.ending == Ending::Dropped
        && load.took() + terms.lead() < terms.load_timeout
        && is_calm(run, &(load.began.saturating_sub(terms.longest_call)..load.ended))
        && !is_draining(run, process, &load.span())
        && !index.reads_of(load.keys[0]).iter().any(had_its_time)
}

fn is_draining(run: &Run, process: ProcessId, span: &Range<Time>) -> bool {
    let drains = Fault::DrainWorker(run.histories[process].slot);
    outages::all(run).any(|it| it.fault == drains && it.overlaps(span))
}
