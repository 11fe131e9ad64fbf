//! Who waits for whom, among the loads of all caches in the process.
//!
//! Only a read made by a loader comes here. Waiting is refused if it would close a ring.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use larder_queue::Ticket;

use crate::runtime::sync::thread_local;

/// Names one load.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LoadId {
    number: u64,
    /// Whether the cache chose its keys' company. What it waits for may then be for any of them, so
    /// a ring through it does not show that a key needs itself.
    is_gathered: bool,
}

/// How far down a chain of loads a new caller is counted.
const DEEPEST_DEMAND: usize = 8;

/// How many edges lead to a load that has a ticket.
static EDGES_TO_QUEUES: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static NEXT_NUMBER: Cell<u64> = const { Cell::new(0) };
}

/// Unique in the process. Threads take numbers in blocks, so a miss touches no shared counter.
#[inline]
fn number() -> u64 {
    const BLOCK: u64 = 1 << 16;
    static BLOCKS: AtomicU64 = AtomicU64::new(0);
    NEXT_NUMBER.with(|next| {
        if next.get().is_multiple_of(BLOCK) {
            next.set(BLOCKS.fetch_add(BLOCK, Ordering::Relaxed));
        }
        next.replace(next.get() + 1)
    })
}

impl LoadId {
    #[inline]
    pub(super) fn new() -> Self {
        Self { number: number(), is_gathered: false }
    }

    pub(super) fn gathered() -> Self {
        Self { number: number(), is_gathered: true }
    }

    /// Whether this load is `other`, or cannot end before it.
    pub(crate) fn needs(self, other: Self) -> bool {
        graph().reaches(self, other, |_| true)
    }

    /// Whether that would be so even if no load had been put in a batch with others.
    pub(crate) fn needs_by_itself(self, other: Self) -> bool {
        graph().reaches(self, other, |load| !load.is_gathered)
    }

    /// Whether `test` holds for anything that it waits for, directly or not.
    pub(super) fn awaits(self, test: impl Fn(&dyn Awaited) -> bool) -> bool {
        graph().awaited_by(self, usize::MAX).into_iter().any(|awaited| test(&**awaited))
    }
}

/// Something that a loader can wait for.
pub(crate) trait Awaited: Send + Sync {
    /// The load that will end it, or `None` if it has ended and its waiters have yet to wake.
    fn load(&self) -> Option<LoadId>;

    /// Counts more callers that wait for it.
    fn add_callers(&self, callers: u32);

    /// Whether it waits for a lease, and is of the same cache as the load with this ticket.
    fn awaits_lease_beside(&self, other: &Ticket) -> bool;
}

/// Tells what a load waits for, directly or not, that the callers of one of its keys have grown in
/// number. Only its most wanted key counts, or else each of `n` keys would tell `n` nested ones.
pub(crate) fn raise_demand(load: LoadId, before: u32, after: u32) {
    if EDGES_TO_QUEUES.load(Ordering::Relaxed) == 0 {
        return;
    }
    let mut graph = graph();
    let told = graph.demand.get(&load).map_or(before, |&told| told.max(before));
    if after <= told || graph.edges_from(load).next().is_none() {
        return;
    }
    graph.demand.insert(load, after);
    let found: Vec<_> = graph.awaited_by(load, DEEPEST_DEMAND).into_iter().cloned().collect();
    drop(graph);
    found.iter().for_each(|awaited| awaited.add_callers(after - told));
}

struct Graph {
    /// From a waiting load, with a number that tells its waits apart.
    edges: BTreeMap<(LoadId, u64), Arc<dyn Awaited>>,
    /// The same, from the other end.
    awaited: BTreeSet<(LoadId, u64)>,
    /// The callers that a waiting load has passed on.
    demand: BTreeMap<LoadId, u32>,
}

/// The standard mutex in every build, since nothing under it is a point where shuttle switches.
fn graph() -> MutexGuard<'static, Graph> {
    static GRAPH: Mutex<Graph> = Mutex::new(Graph {
        edges: BTreeMap::new(),
        awaited: BTreeSet::new(),
        demand: BTreeMap::new(),
    });
    GRAPH.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Graph {
    fn edges_from(&self, load: LoadId) -> impl Iterator<Item = &Arc<dyn Awaited>> {
        self.edges.range((load, 0)..=(load, u64::MAX)).map(|(_, awaited)| awaited)
    }

    /// What a load waits for, through so many loads at most.
    fn awaited_by(&self, load: LoadId, depth: usize) -> Vec<&Arc<dyn Awaited>> {
        let (mut found, mut level, mut seen) = (Vec::new(), vec![load], BTreeSet::new());
        for _ in 0..depth {
            let known = found.len();
            found.extend(level.iter().flat_map(|&load| self.edges_from(load)));
            let loads = found[known..].iter().filter_map(|awaited| awaited.load());
            level = loads.filter(|&load| seen.insert(load)).collect();
            if level.is_empty() {
                break;
            }
        }
        found
    }

    /// Whether there is a path on which each load `counts`.
    fn reaches(&self, from: LoadId, to: LoadId, counts: fn(&LoadId) -> bool) -> bool {
        // Most loaders are awaited by no other, and need no search however long the chain is. An
        // edge to a batch may be from before that was formed, and so is not in this index.
        if !to.is_gathered && self.awaited.range((to, 0)..=(to, u64::MAX)).next().is_none() {
            return from == to;
        }
        let (mut ahead, mut seen) = (vec![from], BTreeSet::new());
        while let Some(load) = ahead.pop() {
            if !counts(&load) {
                continue;
            }
            if load == to {
                return true;
            }
            let next = self.edges_from(load).filter_map(|awaited| awaited.load());
            ahead.extend(next.filter(|&next| seen.insert(next)));
        }
        false
    }
}

/// Records, until it is dropped, that a loader is waiting.
pub(super) struct Edge {
    waiter: LoadId,
    awaited: LoadId,
    number: u64,
    leads_to_a_queue: bool,
}

impl Edge {
    /// `None` if `awaited` cannot end before `waiter` does.
    pub(super) fn new(
        waiter: LoadId,
        awaited: Arc<dyn Awaited>,
        leads_to_a_queue: bool,
    ) -> Option<Self> {
        let (number, load) = (number(), awaited.load());
        let mut graph = graph();
        if load.is_some_and(|load| graph.reaches(load, waiter, |_| true)) {
            return None;
        }
        graph.edges.insert((waiter, number), awaited);
        graph.awaited.extend(load.map(|load| (load, number)));
        if leads_to_a_queue {
            EDGES_TO_QUEUES.fetch_add(1, Ordering::Relaxed);
        }
        Some(Self { waiter, awaited: load.unwrap_or(waiter), number, leads_to_a_queue })
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        let Self { waiter, awaited, number, leads_to_a_queue } = *self;
        if leads_to_a_queue {
            EDGES_TO_QUEUES.fetch_sub(1, Ordering::Relaxed);
        }
        let _flight_to_drop_unlocked;
        let mut graph = graph();
        graph.awaited.remove(&(awaited, number));
        _flight_to_drop_unlocked = graph.edges.remove(&(waiter, number));
        if !graph.demand.is_empty() && graph.edges_from(waiter).next().is_none() {
            graph.demand.remove(&waiter);
        }
    }
}
