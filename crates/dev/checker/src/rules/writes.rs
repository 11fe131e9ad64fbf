//! Writes win: no read returns a value that an earlier write did away with, or one that was derived
//! from such a value and has its tag.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use crate::fault::Fault;
use crate::history::{Call, History, Outcome, ProcessId, Row, Run, Time};
use crate::index::{CallBy, Index};
use crate::operation::Operation;
use crate::outages::{self, BROADCAST, tried_until};
use crate::terms::Machine;
use crate::violation::{Rule, Violation, describe};

/// How long a process trusts a value that no broadcast would end.
pub(super) const UNHEARD_TRUST: Duration = Duration::from_secs(1);
/// How much later than the loader the cache may read the clock, on a busy machine.
const SCHEDULING: Duration = Duration::from_millis(100);

/// A row that a process should not have served counts once, however often it did.
pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let (run, mut counted, mut violations) = (index.run, HashSet::new(), Vec::new());
    for (process, call) in run.calls() {
        for row in call.rows() {
            let Some(settled) = settled(run, row) else { continue };
            let read = Read { index, process, history: &run.histories[process], call, row };
            let [of_key, of_tag, clears] = index.writes_of(row.key);
            let missed = |writes, since| read.first_missed(writes, since);
            let direct = [of_key, of_tag, clears].into_iter().find_map(|it| missed(it, settled));
            let found = direct.map(|write| (Rule::Invalidated, write)).or_else(|| {
                let is_derived = row.basis < row.version;
                Some((Rule::Derived, is_derived.then(|| missed(of_tag, row.basis))??))
            });
            if let Some((rule, write)) = found.filter(|_| counted.insert((process, row))) {
                violations.push(read.violation(rule, write));
            }
        }
    }
    violations
}

/// The time after which a write that begins is sure to beat this row.
///
/// Among inserts and other writes the last to reach the store wins. So an insert has no place in
/// the order until it is acknowledged, and one that never is may arrive at any time.
fn settled(run: &Run, row: &Row) -> Option<Time> {
    if !row.inserted {
        return Some(row.version);
    }
    let calls = &run.histories[row.maker].calls;
    let insert = calls[calls.partition_point(|call| call.began < row.version)..]
        .iter()
        .find(|call| call.operation == Operation::Insert(row.key))?;
    insert.is_done().then_some(insert.ended)
}

/// How long the process may lag behind another's write.
pub(super) fn window(run: &Run, history: &History) -> Duration {
    match &run.terms.store {
        Some(store) if store.has_broadcasts => {
            history.local_ttl.unwrap_or(BROADCAST).min(BROADCAST)
        }
        Some(_) => history.local_ttl.unwrap_or(UNHEARD_TRUST),
        None => Duration::MAX,
    }
}

/// One row that a call returned.
struct Read<'a> {
    index: &'a Index<'a>,
    process: ProcessId,
    history: &'a History,
    call: &'a Call,
    row: &'a Row,
}

impl<'a> Read<'a> {
    fn first_missed(&self, writes: &[CallBy<'a>], since: Time) -> Option<CallBy<'a>> {
        let begun_by = |time| writes.partition_point(|(_, write)| write.began <= time);
        let between = writes.get(begun_by(since)..begun_by(self.call.began))?;
        between.iter().copied().find(|&write| self.had_to_see(write))
    }

    fn had_to_see(&self, write: CallBy<'_>) -> bool {
        let Some(held) = self.holds_from(write) else { return false };
        let lag = self.call.began.saturating_sub(held);
        if write.0 == self.process {
            return !lag.is_zero();
        }
        let window = window(self.index.run, self.history);
        lag > window
            && lag - window > self.trust_in_outage()
            && !self.may_share_a_store_call_older_than(held + window)
            && !self.is_of_a_recent_unshared_load()
    }

    /// When the write came to hold in the store, or for its own process, in that.
    fn holds_from(&self, (writer, write): CallBy<'_>) -> Option<Time> {
        let run = self.index.run;
        let has_outlived = |time: Time| run.histories[writer].died.is_none_or(|died| died > time);
        let has_failed = write.outcome == Some(Outcome::StoreFailed);
        let is_retried =
            has_failed || write.outcome == Some(Outcome::GaveUp) && !write.operation.is_refresh();
        let mut held = if write.is_done() || has_failed && writer == self.process {
            write.ended
        } else if is_retried && run.terms.machine == Machine::Simulated {
            Some(tried_until(run, (writer, write)) + run.terms.recovery())
                .filter(|&it| has_outlived(it))?
        } else {
            return None;
        };
        // A failover may lose it, until its process has sent it again. One that left before cannot.
        for outage in outages::all(run).filter(|outage| outage.span.start <= self.call.ended) {
            let delays_it = match outage.fault {
                Fault::Failover(_) => outage.span.end >= write.began,
                _ => held > write.ended && outage.span.start <= held,
            };
            let has_left = |(fault, span): &(Fault, Range<Time>)| {
                *fault == Fault::DrainWorker(run.histories[writer].slot)
                    && (write.began..outage.ended).contains(&span.start)
            };
            if matches!(outage.fault, Fault::Failover(_)) && run.faults.iter().any(has_left) {
                return None;
            }
            if delays_it && outage.affects(&run.histories[writer]) {
                held = Some(held.max(outage.span.end)).filter(|&it| has_outlived(it))?;
            }
        }
        Some(held)
    }

    /// What the setting adds to each bound, which is nothing while the store can vouch for a copy.
    /// A busy machine can keep it from that with no fault, so the cache's reports count too.
    fn trust_in_outage(&self) -> Duration {
        let (run, history, span) = (self.index.run, self.history, self.call.span());
        let is_in_trouble = || {
            let mut outages = outages::of_key(run, self.row.key);
            outages.any(|it| {
                it.fault.keeps_from_vouching() && it.affects(history) && it.overlaps(&span)
            })
        };
        let was_reported = || {
            let recently = span.start.saturating_sub(run.terms.store_timeout())..=span.end;
            let mut errors = history.store_errors.iter();
            errors.any(|(at, key, _)| *key == self.row.key && recently.contains(at))
        };
        if history.trust_in_outage.is_zero() || !(is_in_trouble() || was_reported()) {
            return Duration::ZERO;
        }
        history.trust_in_outage
    }

    /// With a `local_ttl` of zero, callers of one key still share a call to the store, which may
    /// have been answered before the write.
    fn may_share_a_store_call_older_than(&self, write: Time) -> bool {
        let (terms, reads) = (&self.index.run.terms, self.index.reads_of(self.row.key));
        let earlier = &reads[..reads.partition_point(|(_, call)| call.began <= write)];
        let is_waiting =
            |&(by, call): &CallBy<'_>| by == self.process && call.ended >= self.call.began;
        // Neither the refresh of a stale value nor a read that was given up has a caller to show
        // that it is running.
        let has_gone = |&(by, call): &CallBy<'_>| {
            let is_stale = self.row.made.saturating_add(terms.of(self.row.key).fresh_for) <= write;
            by == self.process && (is_stale || call.outcome == Some(Outcome::GaveUp))
        };
        let is_recent = self.history.awake(write..self.call.began) <= terms.store_timeout();
        self.history.local_ttl == Some(Duration::ZERO)
            && self.row.made <= write
            && earlier.iter().rev().any(|read| is_waiting(read) || is_recent && has_gone(read))
    }

    /// With no store there is no lease, so nothing tells the load that it was overtaken.
    fn is_of_a_recent_unshared_load(&self) -> bool {
        let (row, history) = (self.row, self.history);
        let pause = history
            .pauses
            .iter()
            .find(|pause| pause.start <= row.made + SCHEDULING && pause.end >= row.made);
        let load_ended = pause.map_or(row.made, |pause| pause.end) + SCHEDULING;
        let was_reported = |(at, key, _): &(Time, _, _)| {
            *key == row.key && (row.made..=self.call.ended).contains(at)
        };
        // A refresh gives the store's error to its caller, and does not report it.
        let was_returned = |&(by, call): &CallBy<'_>| {
            by == self.process
                && call.operation.is_refresh()
                && !call.is_done()
                && (call.began..=call.ended).contains(&row.made)
        };
        let trust = match history.local_ttl {
            Some(local_ttl) if window(self.index.run, history) == local_ttl => {
                local_ttl.max(UNHEARD_TRUST)
            }
            _ => UNHEARD_TRUST,
        };
        row.maker == self.process
            && self.call.began.saturating_sub(load_ended + trust) <= self.trust_in_outage()
            && !row.inserted
            && (history.store_errors.iter().any(was_reported)
                || self.index.reads_of(row.key).iter().any(was_returned))
    }

    fn violation(&self, rule: Rule, missed: CallBy<'_>) -> Violation {
        let since = missed.1.ended..self.call.began;
        let (lag, awake) = (since.end.saturating_sub(since.start), self.history.awake(since));
        let how = format!(
            "returned {:?}\n    missed {}\n    {lag:.3?} late, and awake for {awake:.3?} of that",
            self.row,
            describe(missed),
        );
        let about = Some((self.row.key, self.call.ended));
        Violation { about, ..rule.broken_by((self.process, self.call), &how) }
    }
}
