//! Traffic with a healthy store follows the calls that are made and the values that change.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use crate::history::{Outcome, ProcessId, Time, Traffic, overlap};
use crate::index::Index;
use crate::operation::{Key, Operation};
use crate::outages::is_calm;
use crate::terms::{CROSSINGS, StoreTerms};
use crate::violation::{Rule, Violation};

/// A look reads the key's slot, the generation and a tag, and may take a second trip for the slot.
const FOR_A_LOOK: f64 = 4.0;
/// A load is claimed and stored, with its tag, and a write is the like.
const FOR_A_CHANGE: f64 = 10.0;
/// A key, a header and the protocol's own words.
const BYTES_OF_AN_OPERATION: f64 = 250.0;
/// A smaller value comes with each look at its key, since it fits in the same packet.
const SMALL: usize = 1_024;
/// A process fetches each version about once.
const FETCHES: f64 = 2.0;
/// A value is stored, and goes both ways with the claim on its successor.
const UPLOADS: f64 = 4.0;

/// Judges each stretch of the run in which nothing is left of any fault.
pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let (run, mut violations) = (index.run, Vec::new());
    let Some(store) = &run.terms.store else { return violations };
    for counts in run.traffic.chunk_by(|a, b| is_calm(run, &(a.at..b.at))) {
        let [first, .., last] = counts else { continue };
        // What was begun before a stretch may cost something in it.
        let span = first.at.saturating_sub(run.terms.load_time + run.terms.lead())..last.at;
        let probes =
            (run.slots() * store.probes_a_second) as f64 * (last.at - first.at).as_secs_f64();
        let mut budget = Budget { operations: FOR_A_LOOK * probes, ..Budget::default() };
        index.reads.keys().for_each(|&key| budget.add_key(index, store, key, &span));
        budget.add_writes(index, &span);
        violations.extend(budget.judge(first, last));
    }
    violations
}

#[derive(Default)]
struct Budget {
    operations: f64,
    /// Of values.
    bytes: f64,
    /// The key that was read most.
    busiest: Option<(usize, Key)>,
}

/// What one process did with one key.
#[derive(Default)]
struct Use {
    reads: usize,
    waits: usize,
    /// How long at least one of its calls was waiting, and until when.
    waited: Duration,
    until: Time,
    removals: usize,
}

impl Budget {
    fn add_key(&mut self, index: &Index<'_>, store: &StoreTerms, key: Key, span: &Range<Time>) {
        let mut users = HashMap::<ProcessId, Use>::new();
        for (process, read) in index.reads_of(key).iter().filter(|it| overlap(&it.1.span(), span)) {
            let user = users.entry(*process).or_default();
            user.reads += 1;
            // Callers share a flight, but each `get_if_stored` asks for itself.
            let asks = read.began > user.until || !read.operation.may_load();
            user.waits += usize::from(read.has_waited() && asks);
            // It may have taken a lease, and given it back unused.
            let has_left = matches!(read.outcome, Some(Outcome::GaveUp | Outcome::TimedOut));
            self.operations += if asks && has_left { FOR_A_CHANGE } else { 0.0 };
            user.waited += read.ended.saturating_sub(read.began.max(user.until));
            user.until = user.until.max(read.ended);
            // The fetch of a scoped read ends with its caller.
            user.removals += usize::from(match read.operation {
                Operation::GetScoped(_) => has_left,
                ref other => matches!(other, Operation::UpdateLocal(_)),
            });
        }
        let loads = index.loads_of(key).iter().filter(|it| overlap(&it.1.span(), span));
        let (loads, loading) =
            loads.fold((0, Duration::ZERO), |(count, time), it| (count + 1, time + it.1.took()));
        let writes = index.writes_of(key).map(|writes| {
            let begun_by = |time| writes.partition_point(|(_, write)| write.began <= time);
            begun_by(span.end) - begun_by(span.start)
        });
        let (terms, changes) = (index.run.terms.of(key), loads + writes.iter().sum::<usize>());
        // A refresh also holds its lease while it waits for company or a turn, and moves its value.
        let waiting = index.run.terms.lead() - store.timeout;
        let holding =
            loading + (waiting + store.crossing(terms.bytes).mul_f64(CROSSINGS)) * loads as u32;
        let renewals = holding.div_duration_f64(store.lease_ttl / 3);
        self.operations += FOR_A_CHANGE * loads as f64 + FOR_A_LOOK * renewals;
        self.bytes += UPLOADS * (loads * terms.bytes) as f64;
        for (&process, user) in &users {
            // A stale value's refresh looks and waits with no caller to show it.
            let is_refreshed = terms.life > terms.fresh_for;
            let waited = user.waited + if is_refreshed { holding } else { Duration::ZERO };
            let polls = waited.div_duration_f64(store.poll_every.mul_f64(0.75));
            // A wait ends with a look of its own, and a claim that loses a race needs another.
            // With a `local_ttl` of zero, reads that overlap also need a look for each round trip.
            let asks_always = index.run.histories[process].local_ttl == Some(Duration::ZERO);
            let trips = user.waited.div_duration_f64(store.round_trip) as usize;
            let asked = user.waits.saturating_add(if asks_always { trips } else { 0 });
            let looks =
                user.reads.min(asked.saturating_add(changes + 1)) + 2 * user.waits.min(changes);
            self.operations += FOR_A_LOOK * (looks as f64 + polls);
            let fetches = FETCHES * user.reads.min(changes + user.removals + 1) as f64;
            let small = if terms.bytes < SMALL { looks as f64 + polls } else { 0.0 };
            self.bytes += (fetches + small) * terms.bytes as f64;
        }
        self.busiest = self.busiest.max(Some((users.values().map(|it| it.reads).sum(), key)));
    }

    fn add_writes(&mut self, index: &Index<'_>, span: &Range<Time>) {
        let (run, size) = (index.run, |key| index.run.terms.of(key).bytes as f64);
        for (_, call) in run.calls().filter(|(_, call)| overlap(&call.span(), span)) {
            self.operations += if call.operation.writes().is_some() { FOR_A_CHANGE } else { 0.0 };
            if let Operation::Insert(key) = call.operation {
                self.bytes += UPLOADS * size(key);
            }
        }
        let evictions = run.histories.iter().flat_map(|history| &history.evictions);
        self.bytes +=
            evictions.filter(|it| it.0 <= span.end).map(|it| FETCHES * size(it.1)).sum::<f64>();
    }

    fn judge(&self, first: &Traffic, last: &Traffic) -> Option<Violation> {
        let (operations, bytes) = (last.operations - first.operations, last.bytes - first.bytes);
        let most_bytes = self.bytes + operations as f64 * BYTES_OF_AN_OPERATION;
        let (rule, count, most) = if operations as f64 > self.operations + FOR_A_CHANGE {
            (Rule::Operations, operations, self.operations)
        } else if bytes as f64 > most_bytes {
            (Rule::Bytes, bytes, most_bytes)
        } else {
            return None;
        };
        let evidence =
            format!("{count} in {:.3?}, where {most:.0} are in proportion", first.at..last.at);
        Some(rule.broken(self.busiest.map(|(_, key)| (key, last.at)), evidence))
    }
}
