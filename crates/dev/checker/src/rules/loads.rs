//! The origin is spared: while a value or a load should serve a key, another load needs a cause.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::ops::Range;
use std::time::Duration;

use super::causes::{Causes, clears_for_lack_of_room};
use super::writes::{UNHEARD_TRUST, window};
use crate::history::{Ending, History, Load, ProcessId, Run, Time, overlap};
use crate::index::{CallBy, Index, LoadBy};
use crate::operation::Key;
use crate::outages::{self, Outage};
use crate::terms::Machine;
use crate::violation::{Rule, Violation, describe_load};

/// On a real machine, news of a write can be so late that it beats the load that followed it.
const CALLS_FOR_EACH_SPARE_LOAD: usize = 1_000;
/// How long a batch waits for a lease of its own cache before it gives up its own.
const LONGEST_HOLD_UP: Duration = Duration::from_secs(1);
const EXAMPLES: usize = 4;

/// A load that nothing explains.
struct Unexplained<'a> {
    key: Key,
    load: LoadBy<'a>,
    /// What should have served in its place.
    instead: String,
}

pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let (unexplained, allowed) = (unexplained(index), allowed(index.run));
    if unexplained.len() <= allowed {
        return Vec::new();
    }
    let mut lines = vec![format!("{} have no cause, and {allowed} may", unexplained.len())];
    let examples = unexplained.iter().step_by(unexplained.len().div_ceil(EXAMPLES));
    lines.extend(
        examples.map(|it| format!("{:?}: {}, {}", it.key, describe_load(it.load), it.instead)),
    );
    let Unexplained { key, load, .. } = unexplained[0];
    vec![Rule::Loads.broken(Some((key, load.1.began)), lines.join("\n    "))]
}

/// How many keys were loaded with no cause, and how many may be.
pub fn spare_loads(run: &Run) -> (usize, usize) {
    (unexplained(&Index::new(run)).len(), allowed(run))
}

fn allowed(run: &Run) -> usize {
    match run.terms.machine {
        Machine::Real => run.calls().count() / CALLS_FOR_EACH_SPARE_LOAD,
        Machine::Simulated => 0,
    }
}

/// In the order in which they began.
fn unexplained<'a>(index: &'a Index<'a>) -> Vec<Unexplained<'a>> {
    let (run, mut unexplained) = (index.run, Vec::new());
    let (clears, mut evictions) = (clears_for_lack_of_room(run), HashMap::<_, Vec<_>>::new());
    for (process, history) in run.histories.iter().enumerate() {
        history
            .evictions
            .iter()
            .for_each(|&(at, key)| evictions.entry(key).or_default().push((process, at)));
    }
    for (&key, loads) in index.loads.iter().filter(|(_, loads)| loads.len() > 1) {
        let evictions = evictions.remove(&key).unwrap_or_default();
        // With no store, an entry that is evicted is gone.
        let gone = evictions.iter().filter(|_| run.terms.store.is_none()).map(|&(_, at)| at..at);
        let causes = Causes::new(index, key, &gone.chain(clears.clone()).collect::<Vec<_>>());
        let outages = outages::of_key(run, key).collect();
        let (stored, failed, unshared, subscriptions) = Default::default();
        let mut judge = Judge {
            index,
            key,
            outages,
            causes,
            evictions,
            stored,
            failed,
            unshared,
            subscriptions,
        };
        for &load in loads {
            unexplained.extend(judge.objection(load).map(|instead| Unexplained {
                key,
                load,
                instead,
            }));
        }
    }
    unexplained.sort_by_key(|unexplained| unexplained.load.1.began);
    unexplained
}

/// Follows one key's loads in order.
struct Judge<'a> {
    index: &'a Index<'a>,
    key: Key,
    outages: Vec<Outage>,
    causes: Causes<'a>,
    evictions: Vec<(ProcessId, Time)>,
    /// The latest load that succeeded with no fault in its way.
    stored: Option<LoadBy<'a>>,
    /// The latest that did not succeed, with no fault in its way.
    failed: Option<LoadBy<'a>>,
    /// Each process's latest load, if that succeeded in an outage.
    unshared: HashMap<ProcessId, &'a Load>,
    /// The new subscriptions that have explained a load, each by the earliest time that it can have had.
    subscriptions: HashSet<(ProcessId, Time)>,
}

impl<'a> Judge<'a> {
    /// What should have spared the origin this load.
    fn objection(&mut self, (process, load): LoadBy<'a>) -> Option<String> {
        let (run, terms) = (self.index.run, &self.index.run.terms);
        let history = &run.histories[process];
        // From the call that took the lease to the one that stores the value.
        let span = load.began.saturating_sub(terms.lead())..self.landed((process, load));
        let mut faults =
            self.outages.iter().filter(|it| it.affects(history) && it.overlaps(&span)).peekable();
        let is_clear = faults.peek().is_none();
        let is_cut_off = faults.any(|outage| outage.fault.cuts_off());

        let unshared = self.unshared.remove(&process);
        if load.has_succeeded() && !is_clear {
            self.unshared.insert(process, load);
        }
        if is_cut_off {
            let own = unshared.filter(|earlier| {
                self.trusts_its_own((process, earlier), load)
                    && !self.has_subscribed_again(process, &(earlier.began..load.began))
            });
            let own =
                own.map(|earlier| format!("after its own {}", describe_load((process, earlier))));
            return own.or_else(|| self.trusted_copy((process, load)));
        }

        if self.has_nothing_to_share(load) {
            let own = self.index.loads_of(self.key).iter().filter(|it| it.0 == process);
            let mut running = own.filter(|(_, it)| it.began < load.began && load.began < it.ended);
            let beside = running
                .find(|&&it| !self.causes.has_any(it.1.began, load) && !self.may_have_made_way(it));
            return beside.map(|&it| format!("beside its own {}", describe_load(it)));
        }

        // A lost lease excuses no load of a key that is stored.
        let has_its_lease = is_clear
            && !self.was_starved((process, load), &span)
            && !self.may_have_made_way((process, load));
        let (stored, failed) = (self.stored, self.failed);
        if has_its_lease {
            *(if load.has_succeeded() { &mut self.stored } else { &mut self.failed }) =
                Some((process, load));
        }
        let will_store = has_its_lease && load.has_succeeded();
        let stored = stored.filter(|(_, it)| {
            let is_kept = || terms.store.is_some() || !self.may_have_idled(process, it.ended, load);
            load.began < it.ended || self.is_fresh(it.ended, load) && is_kept()
        });
        let stored = stored.filter(|(_, it)| !self.causes.explain(it.began, load, will_store));
        let failed = failed.filter(|&earlier| {
            load.began < self.blocks_until(earlier, process)
                && !self.causes.has_any(earlier.1.began, load)
        });
        stored.or(failed).map(|earlier| format!("after a {}", describe_load(earlier)))
    }

    /// When its value is in the store at the latest. Behind a burst of others, its caller shows that.
    fn landed(&self, (process, load): LoadBy<'_>) -> Time {
        let reads = self.index.reads_of(self.key);
        let mut earlier =
            reads[..reads.partition_point(|(_, it)| it.began <= load.began)].iter().rev();
        let caller = earlier.find(|(by, _)| *by == process);
        (load.ended + self.index.run.terms.store_timeout())
            .max(caller.map_or(Time::ZERO, |it| it.1.ended))
    }

    /// After two loads in a row that left no value in the store, each process loads as it would with
    /// no store, for three loads and four polls.
    fn has_nothing_to_share(&self, load: &Load) -> bool {
        let (terms, loads) = (&self.index.run.terms, self.index.loads_of(self.key));
        let Some(store) = &terms.store else { return false };
        let is_fruitless = |it: &Load| {
            let is_due_at_once = terms.of(self.key).fresh_for < store.timeout;
            it.has_succeeded() && is_due_at_once || self.causes.may_have_beaten(it)
        };
        let follows = |earlier: &Load, later: &Load| {
            let turn =
                earlier.took().max(terms.load_time) + terms.batch_window + 10 * store.round_trip;
            let queue = terms.max_concurrent_loads.map_or(Duration::ZERO, |_| terms.load_timeout);
            // A lease may also be held in a queue, or by a process that a fault has kept from its load.
            later.began <= earlier.ended + 3 * turn + 5 * store.poll_every + queue
                || !outages::is_calm(self.index.run, &(earlier.ended..later.began))
        };
        let earlier = loads[..loads.partition_point(|(_, it)| it.began < load.began)].iter().rev();
        let recent =
            earlier.map(|it| it.1).take_while(|it| it.began + terms.longest_call > load.began);
        let mut fruitless = recent.filter(|it| it.ended <= load.began && is_fruitless(it));
        let (last, before) = (fruitless.next(), fruitless.next());
        last.zip(before).is_some_and(|(last, before)| follows(last, load) && follows(before, last))
    }

    /// A copy counts its age from when it was asked for, so it may fall due a store call early.
    fn is_fresh(&self, made: Time, load: &Load) -> bool {
        let terms = &self.index.run.terms;
        (load.began + terms.store_timeout()).saturating_sub(made) < terms.of(self.key).fresh_for
    }

    /// Whether the process left the key unread for `expire_after_idle`, between `made` and the load.
    fn may_have_idled(&self, process: ProcessId, made: Time, load: &Load) -> bool {
        let Some(idle) = self.index.run.terms.expire_after_idle else { return false };
        let reads = self
            .index
            .reads_of(self.key)
            .iter()
            .filter(|it| it.0 == process && it.1.operation.reads_through());
        let uses = reads.map(|it| it.1.began).filter(|began| (made..load.began).contains(began));
        let mut last = made;
        uses.chain([load.began]).any(|used| {
            used.saturating_sub(mem::replace(&mut last, used)) + Duration::from_millis(1) >= idle
        })
    }

    /// A load that fails has its key until it ends, and in its own process for `error_ttl`. That is
    /// for keys with no old value, since others back off.
    fn blocks_until(&self, (by, failed): LoadBy<'_>, process: ProcessId) -> Time {
        let (run, terms) = (self.index.run, &self.index.run.terms);
        let key = terms.of(self.key);
        let has_timed_out = failed.ending == Ending::Dropped
            && failed.took() + Duration::from_millis(1) >= terms.load_timeout;
        let is_kept = by == process
            && key.life == key.fresh_for
            && (failed.ending == Ending::Error && !key.is_derived || has_timed_out)
            && outages::is_calm(run, &(failed.began..failed.ended + terms.error_ttl));
        let trust = window(run, &run.histories[process]).min(terms.error_ttl);
        let kept_for = trust.saturating_sub(terms.store_timeout());
        failed.ended + if is_kept { kept_for } else { Duration::ZERO }
    }

    /// Whether a busy machine may have cost the holder its lease, by not running it in `span` or by
    /// slowing its calls to the store. A load that is itself long has to be covered by renewals.
    fn was_starved(&self, (process, load): LoadBy<'_>, span: &Range<Time>) -> bool {
        let run = self.index.run;
        let Some(store) = &run.terms.store else { return false };
        let is_its_slow_read = |&(reader, read): &CallBy<'_>| {
            reader == process
                && read.began <= load.began
                && load.ended <= read.ended
                && read.ended - read.began > store.lease_ttl
        };
        run.histories[process].stalls.iter().any(|stall| overlap(stall, span))
            || run.terms.machine == Machine::Real
                && load.took() < store.lease_ttl
                && self.index.reads_of(self.key).iter().any(is_its_slow_read)
    }

    /// Whether the process had no reason to give up, before `load`, a value that it had at `since`.
    fn still_has(&self, process: ProcessId, (version, made): (Time, Time), load: &Load) -> bool {
        let was_evicted = |&(by, at): &(_, Time)| by == process && (made..load.ended).contains(&at);
        self.is_fresh(made, load)
            && !self.causes.has_a_write(version, load)
            && !self.may_have_idled(process, made, load)
            && !self.evictions.iter().any(was_evicted)
    }

    /// What a process loaded in an outage serves it for a while.
    fn trusts_its_own(&self, (process, earlier): LoadBy<'_>, load: &Load) -> bool {
        let history = &self.index.run.histories[process];
        let mut outages =
            self.outages.iter().filter(|it| it.fault.cuts_off() && it.affects(history));
        outages.any(|outage| outage.lasts_through(earlier.began..load.began))
            && load.began - earlier.began < unshared_trust(history)
            && self.still_has(process, (earlier.began, earlier.ended), load)
    }

    /// A new subscription ends the trust in what was loaded without one. It may follow each fault's
    /// start, on another server, and its end.
    fn has_subscribed_again(&mut self, process: ProcessId, span: &Range<Time>) -> bool {
        let run = self.index.run;
        let Some(store) = run.terms.store.as_ref().filter(|it| it.has_broadcasts) else {
            return false;
        };
        let outages = outages::all(run).filter(|it| it.affects(&run.histories[process]));
        let changes = outages.flat_map(|it| {
            (store.servers > 1).then_some(it.span.start).into_iter().chain([it.ended])
        });
        let mut changes = changes.filter(|&at| overlap(&(at..at + outages::BROADCAST), span));
        changes.any(|at| self.subscriptions.insert((process, at)))
    }

    /// Whether the key's batch may have had to let it go: one of its loaders asked for this key, or
    /// it waited for others for as long as a batch does before it gives up its leases.
    fn may_have_made_way(&self, (process, load): LoadBy<'_>) -> bool {
        let terms = &self.index.run.terms;
        let is_nested = |&(by, read): &CallBy<'_>| {
            by == process && read.is_nested && load.span().contains(&read.began)
        };
        !terms.batch_window.is_zero()
            && load.keys.len() > 1
            && load.keys.iter().any(|&key| terms.of(key).is_derived)
            && (load.took() >= (terms.load_timeout / 4).min(LONGEST_HOLD_UP)
                || self.index.reads_of(self.key).iter().any(is_nested))
    }

    /// With `trust_in_outage`, a copy from before an outage serves in it.
    fn trusted_copy(&self, (process, load): LoadBy<'_>) -> Option<String> {
        let (run, reads) = (self.index.run, self.index.reads_of(self.key));
        let history = &run.histories[process];
        let before = reads[..reads.partition_point(|(_, it)| it.began < load.began)].iter().rev();
        let mut before = before.filter(|(by, read)| *by == process && read.ended < load.began);
        let row =
            before.find_map(|(_, read)| read.rows().iter().find(|row| row.key == self.key))?;
        let life = row.version.saturating_sub(run.terms.lead())..load.began;
        let mut outages = outages::all(run).filter(|it| it.overlaps(&life));
        let (outage, other) = (outages.next()?, outages.next());
        let is_trusted = run.terms.machine == Machine::Simulated
            && other.is_none()
            && outage.lasts_through(load.began..load.began)
            && load.began.saturating_sub(row.made) < history.trust_in_outage
            && !row.inserted
            && self.still_has(process, (row.version, row.made), load);
        is_trusted.then(|| format!("though it trusts its copy of {row:?}"))
    }
}

/// How long a process goes on using what it loaded while the store does not answer.
fn unshared_trust(history: &History) -> Duration {
    let unheard = history.local_ttl.unwrap_or(UNHEARD_TRUST).min(UNHEARD_TRUST);
    history.trust_in_outage.saturating_add(unheard)
}
