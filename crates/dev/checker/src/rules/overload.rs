//! Under `max_concurrent_loads`, the origin's time goes to loads that callers get, first to those
//! that most of them wait for, and nothing is refused that there was time for.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use crate::history::{Call, Ending, History, Outcome, ProcessId, Time};
use crate::index::{Index, LoadBy};
use crate::operation::Key;
use crate::violation::{Rule, Violation, describe_load};

/// The least of what the origin can do that is served.
const GOODPUT: f64 = 0.9;
/// So many callers of one key are many beside one.
const CROWD: usize = 10;

/// A fault of the store or an origin that hangs would hide what the queue does.
pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let (run, terms) = (index.run, &index.run.terms);
    let hangs = |(_, it): LoadBy<'_>| {
        !terms.of(it.keys[0]).is_derived && it.took() > terms.load_time + Duration::from_millis(1)
    };
    let Some(turns) =
        terms.max_concurrent_loads.filter(|_| run.faults.is_empty() && !run.loads().any(hangs))
    else {
        return Vec::new();
    };
    let queues = run.histories.iter().enumerate().filter_map(|(process, history)| {
        // A key that another process reads may have waited in that one's queue.
        let is_its_own =
            |&key: &Key| run.slots() == 1 || index.reads_of(key).iter().all(|it| it.0 == process);
        let timed_out = history.calls.iter().filter(|it| it.outcome == Some(Outcome::TimedOut));
        let timed_out: Vec<_> =
            timed_out.filter(|it| it.operation.reads().iter().all(is_its_own)).collect();
        (!timed_out.is_empty()).then_some(Queue { index, process, history, turns, timed_out })
    });
    queues.flat_map(|queue| [queue.wasted(), queue.starved(), queue.refused()]).flatten().collect()
}

struct Queue<'a> {
    index: &'a Index<'a>,
    process: ProcessId,
    history: &'a History,
    turns: usize,
    timed_out: Vec<&'a Call>,
}

impl Queue<'_> {
    /// Judges the longest time in which some call was always waiting in vain.
    fn wasted(&self) -> Option<Violation> {
        let (terms, calls) = (&self.index.run.terms, &self.history.calls);
        // A load may be of use and show in no answer, if its caller left, failed on another key, or
        // was served a stale value.
        let hides_its_use = |call: &Call| {
            let is_served_stale = |&key: &Key| terms.of(key).life > terms.of(key).fresh_for;
            call.outcome == Some(Outcome::GaveUp) && !call.is_nested
                || call.operation.reads().len() > 1
                || call.operation.reads().iter().any(is_served_stale)
        };
        let mut spans = vec![self.timed_out[0].span()];
        for call in &self.timed_out {
            match spans.last_mut() {
                Some(last) if call.began <= last.end => last.end = last.end.max(call.ended),
                _ => spans.push(call.span()),
            }
        }
        // In its last timeout nothing may be left that could still be finished.
        let span = spans.into_iter().max_by_key(|span| span.end - span.start)?;
        let span = span.start..span.end.saturating_sub(terms.load_timeout);
        let length = span.end.saturating_sub(span.start);
        if length < 2 * terms.load_timeout || calls.iter().any(hides_its_use) {
            return None;
        }
        let answers =
            self.index.run.calls().filter(|it| !it.1.is_nested).flat_map(|it| it.1.rows());
        let served: HashSet<_> = answers.map(|row| row.basis).collect();
        let useful = self.history.loads.iter().filter(|load| {
            let is_an_answer = load.ending == Ending::Error && !terms.of(load.keys[0]).is_derived;
            is_an_answer || served.contains(&load.began)
        });
        let useful =
            useful.map(|load| load.ended.min(span.end).saturating_sub(load.began.max(span.start)));
        let share = useful.sum::<Duration>().div_duration_f64(length) / self.turns as f64;
        let evidence =
            format!("in {span:.3?}, callers got {:.0}% of what it can do", share * 100.0);
        (share < GOODPUT).then(|| Rule::Wasted.broken(None, evidence))
    }

    fn starved(&self) -> Option<Violation> {
        let terms = &self.index.run.terms;
        let last_quarter = |end: Time| end.saturating_sub(terms.load_timeout / 4);
        let mut crowds = BTreeMap::<_, usize>::new();
        for call in self.timed_out.iter().filter(|call| call.began < last_quarter(call.ended)) {
            if let &[key] = call.operation.reads() {
                *crowds.entry((call.ended.as_millis() as u64, key)).or_default() += 1;
            }
        }
        crowds.into_iter().filter(|(_, callers)| *callers >= CROWD).find_map(
            |((end, key), callers)| {
                let end = Time::from_millis(end);
                let in_time = last_quarter(end)..end.saturating_sub(2 * terms.load_time);
                let lone =
                    self.history.loads.iter().filter(|it| in_time.contains(&it.began)).find(
                        |it| matches!(it.keys[..], [key] if self.index.reads_of(key).len() == 1),
                    )?;
                let evidence = format!(
                    "{callers} callers of {key:?} timed out at {end:.3?}, behind one of {:?}: {}",
                    lone.keys[0],
                    describe_load((self.process, lone))
                );
                Some(Rule::Starved.broken(Some((key, end)), evidence))
            },
        )
    }

    /// Serves the run again in order, as if each key of each read had a load of its own.
    fn refused(&self) -> Option<Violation> {
        let terms = &self.index.run.terms;
        let is_queued = |call: &&Call| {
            let may_refresh = |&key: &Key| terms.of(key).life > terms.of(key).fresh_for;
            call.operation.may_load()
                && !call.is_nested
                && (call.has_waited() || call.operation.reads().iter().any(may_refresh))
        };
        let (mut done, mut longest) = (Time::ZERO, Duration::ZERO);
        for call in self.history.calls.iter().filter(is_queued) {
            let keys = call.operation.reads().len();
            done = done.max(call.began) + terms.load_time * keys as u32 / self.turns as u32;
            longest = longest.max(done - call.began + terms.load_time);
        }
        let how = format!("in order, no call would have taken over {longest:.3?}");
        (longest + terms.batching() < terms.load_timeout / 2)
            .then(|| Rule::Refused.broken_by((self.process, self.timed_out[0]), &how))
    }
}
