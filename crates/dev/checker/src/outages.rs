//! When the faults had an effect, and on whom.

use std::ops::Range;
use std::time::Duration;

use crate::fault::{Fault, Target};
use crate::history::{History, Outcome, Run, Time, overlap};
use crate::index::CallBy;
use crate::operation::Key;

/// How long after a failover an invalidation that it lost is made good.
pub(crate) const FAILOVER: Duration = Duration::from_secs(5);
/// How long a subscription may be silent before a process finds out.
pub(crate) const BROADCAST: Duration = Duration::from_secs(3);

/// A fault, and the time in which it has an effect.
pub(crate) struct Outage {
    pub(crate) fault: Fault,
    /// When the fault itself ended.
    pub(crate) ended: Time,
    /// Until the caches have found that out.
    pub(crate) span: Range<Time>,
}

impl Outage {
    pub(crate) fn overlaps(&self, span: &Range<Time>) -> bool {
        overlap(&self.span, span)
    }

    /// Whether the fault itself, and not the recovery from it, covers all of `span`.
    pub(crate) fn lasts_through(&self, span: Range<Time>) -> bool {
        self.span.start <= span.start && span.end <= self.ended
    }

    pub(crate) fn affects(&self, history: &History) -> bool {
        !matches!(self.fault.target(), Target::Worker(slot) if slot != history.slot)
    }
}

/// In the order in which they began. A burst is none.
pub(crate) fn all(run: &Run) -> impl Iterator<Item = Outage> {
    run.faults.iter().filter(|(fault, _)| *fault != Fault::Burst).map(|(fault, span)| {
        let recovery = match fault {
            Fault::Failover(_) => run.terms.recovery().max(FAILOVER),
            _ => run.terms.recovery(),
        };
        Outage { fault: *fault, ended: span.end, span: span.start..span.end + recovery }
    })
}

/// A server's fault concerns only the keys that need that server.
pub(crate) fn of_key(run: &Run, key: Key) -> impl Iterator<Item = Outage> {
    all(run).filter(move |outage| match (outage.fault.target(), &run.terms.store) {
        (Target::Server(server), Some(store)) => (store.needs)(server, key),
        _ => true,
    })
}

/// When a fault may have left something behind: a lease that nobody holds, a write that is owed or a
/// subscription that is down. A worker that drains leaves none of them.
pub(crate) fn aftermaths(
    run: &Run,
    outages: impl Iterator<Item = Outage>,
) -> impl Iterator<Item = Range<Time>> {
    let left = run.terms.store.as_ref().map_or(Duration::ZERO, |it| it.lease_ttl.max(BROADCAST));
    let outages = outages.filter(|outage| !matches!(outage.fault, Fault::DrainWorker(_)));
    outages.map(move |outage| outage.span.start..outage.span.end + left)
}

/// Whether nothing is left of any fault, at any time in `span`.
pub(crate) fn is_calm(run: &Run, span: &Range<Time>) -> bool {
    !aftermaths(run, all(run)).any(|it| overlap(&it, span))
}

/// As [`is_calm`], for the faults of one process and of the servers.
pub(crate) fn is_calm_in(run: &Run, history: &History, span: &Range<Time>) -> bool {
    !aftermaths(run, all(run).filter(|it| it.affects(history))).any(|it| overlap(&it, span))
}

/// A write that failed or was given up is tried until the faults in its way have ended.
pub(crate) fn tried_until(run: &Run, (writer, write): CallBy<'_>) -> Time {
    let tries = write.ended + 2 * run.terms.store_timeout();
    let tries = match write.outcome {
        Some(Outcome::GaveUp | Outcome::Abandoned) if write.operation.is_refresh() => {
            tries + run.terms.longest_call
        }
        Some(Outcome::StoreFailed | Outcome::GaveUp) | None => tries,
        _ => return write.ended,
    };
    let outages = all(run).filter(|outage| outage.affects(&run.histories[writer]));
    outages.fold(
        tries,
        |until, outage| {
            if outage.span.start <= until { until.max(outage.span.end) } else { until }
        },
    )
}
