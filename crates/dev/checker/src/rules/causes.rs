//! What may have removed a key's entry, or kept a load from storing it.

use std::collections::HashSet;
use std::ops::Range;

use crate::fault::Fault;
use crate::history::{Load, Outcome, Run, Time, overlap};
use crate::index::{CallBy, Index, LoadBy};
use crate::operation::{Key, Operation};
use crate::outages::{self, BROADCAST, FAILOVER, tried_until};

#[derive(PartialEq)]
enum Kind {
    Write,
    /// It may take effect any number of times, as a failed write does that is tried again.
    Repeated,
    /// The store's loss, which leaves a process's own copy alone.
    Loss,
}

struct Cause {
    span: Range<Time>,
    kind: Kind,
    /// How many loads it has explained.
    uses: usize,
    /// How many it may, once that had to be worked out.
    most: Option<usize>,
}

/// One key's causes, in the order of their ends.
pub(super) struct Causes<'a> {
    index: &'a Index<'a>,
    key: Key,
    causes: Vec<Cause>,
}

impl<'a> Causes<'a> {
    /// `others` are removals that the index does not know as the key's writes.
    pub(super) fn new(index: &'a Index<'a>, key: Key, others: &[Range<Time>]) -> Self {
        let run = index.run;
        let updates = index.reads_of(key).iter();
        // It leaves a store as it is, so there it matters only to a load that it beats, or in an outage.
        let matters = |(by, update): CallBy<'_>| {
            let is_beaten = |&(process, load): &LoadBy<'_>| {
                process == by
                    && (load.began.saturating_sub(run.terms.lead())
                        ..load.ended + run.terms.store_timeout())
                        .contains(&update.began)
            };
            run.terms.store.is_none()
                || !run.faults.is_empty()
                || index.loads_of(key).iter().any(is_beaten)
        };
        let updates = updates
            .filter(|&&it| matches!(it.1.operation, Operation::UpdateLocal(_)) && matters(it));
        let writes = index.writes_of(key).into_iter().flatten().chain(updates).map(|&write| {
            let has_failed = write.1.outcome == Some(Outcome::StoreFailed);
            let span = write.1.began..tried_until(run, write);
            let is_in_trouble = || outages::all(run).any(|it| it.overlaps(&span));
            let is_repeated =
                has_failed || write.1.outcome == Some(Outcome::GaveUp) && is_in_trouble();
            (span, if is_repeated { Kind::Repeated } else { Kind::Write })
        });
        let losses = outages::of_key(run, key).filter_map(|outage| match outage.fault {
            fault if fault.replaces_a_server() => Some((outage.span, Kind::Loss)),
            Fault::Evict(_) => Some((outage.span, Kind::Repeated)),
            // A killed worker takes the record of its last writes with it.
            Fault::KillWorker(_) => {
                let start = outage.span.start.saturating_sub(run.terms.store_timeout());
                Some((start..outage.span.end, Kind::Loss))
            }
            _ => None,
        });
        let others = others.iter().map(|span| (span.clone(), Kind::Write));
        let causes = writes.chain(losses).chain(resends(index, key)).chain(others);
        let mut causes: Vec<_> =
            causes.map(|(span, kind)| Cause { span, kind, uses: 0, most: None }).collect();
        causes.sort_by_key(|cause| cause.span.end);
        Self { index, key, causes }
    }

    fn first_after(&self, earlier: Time) -> usize {
        let lead = self.index.run.terms.lead();
        self.causes.partition_point(|cause| cause.span.end + lead < earlier)
    }

    /// Whether anything came between a load that began then, and `later`.
    pub(super) fn has_any(&self, earlier: Time, later: &Load) -> bool {
        self.causes[self.first_after(earlier)..].iter().any(|it| it.span.start <= later.began)
    }

    /// Whether anything came between the load's claim and its put.
    pub(super) fn may_have_beaten(&self, load: &Load) -> bool {
        let terms = &self.index.run.terms;
        let trips = terms.store.as_ref().map_or(Time::ZERO, |store| 5 * store.round_trip);
        let claimed = load.began.saturating_sub(terms.lead() - terms.store_timeout() + trips);
        let mut causes = self.causes[self.first_after(load.began)..].iter();
        causes.any(|cause| overlap(&cause.span, &(claimed..load.ended + trips)))
    }

    /// As `has_any`, for what ends a process's own copy.
    pub(super) fn has_a_write(&self, earlier: Time, later: &Load) -> bool {
        let mut causes = self.causes[self.first_after(earlier)..].iter();
        causes.any(|it| it.kind != Kind::Loss && it.span.start <= later.began)
    }

    /// As `has_any`, for one that has not explained its fill. A load that `will_store` uses it.
    pub(super) fn explain(&mut self, earlier: Time, later: &Load, will_store: bool) -> bool {
        let (first, index, key) = (self.first_after(earlier), self.index, self.key);
        for cause in self.causes[first..].iter_mut().filter(|it| it.span.start <= later.began) {
            let most = || 1 + racing_processes(index, key, &cause.span);
            if cause.uses == 0
                || cause.kind != Kind::Loss && cause.uses < *cause.most.get_or_insert_with(most)
            {
                let may_recur = cause.kind == Kind::Repeated && later.began <= cause.span.end;
                cause.uses += usize::from(will_store && !may_recur);
                return true;
            }
        }
        false
    }
}

/// When Redis has failed over or restarted, each process sends its recent writes again, as soon as
/// it can. That concerns that server's keys, if they had been written.
fn resends(index: &Index<'_>, key: Key) -> Vec<(Range<Time>, Kind)> {
    let run = index.run;
    let is_redis = run.terms.store.as_ref().is_some_and(|store| store.has_broadcasts);
    let replaced = outages::of_key(run, key).filter(|it| is_redis && it.fault.replaces_a_server());
    let spans = replaced.map(|replaced| {
        let end = outages::all(run).fold(replaced.ended + FAILOVER, |end, outage| {
            if outage.span.start <= end { end.max(outage.span.end + BROADCAST) } else { end }
        });
        replaced.span.start..end
    });
    let first_write = index.writes_of(key).iter().filter_map(|it| Some(it.first()?.1.began)).min();
    let spans = spans.filter(|span| first_write.is_some_and(|began| began <= span.end));
    spans.map(|span| (span, Kind::Repeated)).collect()
}

/// How many processes were waiting for the key when a write was made or became known. Nothing that
/// they had read by then can be shared, so each may load once.
fn racing_processes(index: &Index<'_>, key: Key, write: &Range<Time>) -> usize {
    let Some(store) = &index.run.terms.store else { return 0 };
    let span = write.start..write.end + store.round_trip;
    let reads = index.reads_of(key).iter().take_while(|(_, it)| it.began <= span.end);
    let reads =
        reads.filter(|(_, it)| index.flight_of(key, it).is_some_and(|it| overlap(&it, &span)));
    let loads = index.loads_of(key).iter().take_while(|(_, it)| it.began <= span.end);
    let loads = loads.filter(|(_, it)| overlap(&it.span(), &span));
    reads.map(|read| read.0).chain(loads.map(|load| load.0)).collect::<HashSet<_>>().len()
}

/// A memcached with no room to log a tag's invalidation clears the name instead.
pub(super) fn clears_for_lack_of_room(run: &Run) -> Vec<Range<Time>> {
    let span_of = |write: CallBy<'_>| write.1.began..tried_until(run, write);
    let is_memcached = run.terms.store.as_ref().is_some_and(|store| !store.has_broadcasts);
    let of_tags = run.calls().filter(|(_, it)| matches!(it.operation, Operation::InvalidateTag(_)));
    let was_full = |span: &Range<Time>| {
        outages::all(run).any(|it| matches!(it.fault, Fault::FillServer(_)) && it.overlaps(span))
    };
    of_tags.filter(|_| is_memcached).map(span_of).filter(was_full).collect()
}
