//! A flight is one key's part in one load: what callers join, and what a write overtakes.

mod callers;
mod outcome;
mod signal;

use std::future::poll_fn;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll};

use tokio::time::Instant;

pub(crate) use self::callers::{depend_on, depend_on_new, is_own_cycle, needing_the_caller};
pub(crate) use self::outcome::{Failure, Outcome};
use self::signal::{Place, Signal};
use crate::entries::Tagged;
use crate::entries::copies::CopyProgress;
use crate::error::Error;
use crate::nesting::{Errand, LoadHandle};
use crate::runtime;
use crate::runtime::sync::{Mutex, lock};

/// Waiters need more news than the outcome, so that is kept in the state too.
pub(crate) type Flight<K, V, E> = larder_lock::Flight<K, (), FlightState<K, V, E>>;
pub(crate) type Flights<K, V, E> = larder_lock::Flights<K, (), FlightState<K, V, E>>;
pub(crate) type Gate<'a, K, V, E, Q> = larder_lock::Gate<'a, K, (), FlightState<K, V, E>, Q>;

/// Who began a flight, and so who runs its loader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A read whose load outlives it.
    Detached,
    /// A read whose loader runs inside the call.
    InCaller,
    /// A call of `refresh`.
    Refresh,
}

/// Once set, it stays so.
#[derive(Default)]
pub(crate) struct Flag(AtomicBool);

impl Flag {
    #[inline]
    pub(crate) fn set(&self) {
        self.0.store(true, Release);
    }

    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Acquire)
    }
}

pub(crate) struct FlightState<K, V, E> {
    pub(crate) load: LoadHandle,
    pub(crate) kind: Kind,
    /// Some caller has waited for it, and may yet receive its error.
    pub(crate) is_awaited: Flag,
    /// Its loader has seeded its key, or has tried to.
    pub(crate) seeds_own_key: Flag,
    /// Its loader has asked that neither its value nor its error be kept.
    pub(crate) is_not_to_be_kept: Flag,
    /// It was ended on purpose, so its waiters do not start over.
    pub(crate) is_given_up: Flag,
    /// It may be waiting for a load that needs its key, and so has to let go of that.
    pub(crate) is_set_aside: Flag,
    pub(crate) store: CopyProgress,
    /// How many callers have come to wait for it. Threads that race may each count as one.
    callers: AtomicU32,
    /// Set by the first who has to wait for it.
    deadline: OnceLock<Instant>,
    is_slow: Flag,
    has_landed: Flag,
    /// The tags of its value, and of the entry that it replaces. Its lock is the innermost.
    tags: OnceLock<Box<Mutex<Vec<Tagged<K>>>>>,
    outcome: OnceLock<Outcome<K, V, E>>,
    signal: Signal,
}

impl<K, V, E> FlightState<K, V, E> {
    #[inline]
    pub(crate) fn new(load: LoadHandle, kind: Kind) -> Self {
        Self {
            load,
            kind,
            is_awaited: Flag::default(),
            seeds_own_key: Flag::default(),
            is_not_to_be_kept: Flag::default(),
            is_given_up: Flag::default(),
            is_set_aside: Flag::default(),
            store: CopyProgress::default(),
            callers: AtomicU32::new(0),
            deadline: OnceLock::new(),
            is_slow: Flag::default(),
            has_landed: Flag::default(),
            tags: OnceLock::new(),
            outcome: OnceLock::new(),
            signal: Signal::default(),
        }
    }

    /// Gives it this deadline if it has none, and returns the earlier of the two.
    #[inline]
    pub(crate) fn end_by(&self, deadline: Instant) -> Instant {
        deadline.min(*self.deadline.get_or_init(|| deadline))
    }

    #[inline]
    pub(crate) fn is_overdue(&self) -> bool {
        self.deadline.get().is_some_and(|&deadline| deadline <= runtime::now())
    }

    #[inline]
    pub(crate) fn callers(&self) -> u32 {
        // Those of a `refresh` wait for its request, and not for the flight itself.
        self.callers.load(Relaxed).max((self.kind == Kind::Refresh).into())
    }

    /// For a flight that goes on in the background, its callers having left with an old value.
    #[cfg(feature = "shared")]
    pub(crate) fn forget_callers(&self) {
        self.callers.store(0, Relaxed);
        self.load.ticket().inspect(|ticket| ticket.forget_callers());
    }

    #[inline]
    pub(crate) fn errand(&self) -> Errand {
        Errand { callers: self.callers(), leased: self.store.leased() }
    }

    /// Claims the right to end the flight, which goes to the first to ask. Call under its gate.
    #[inline]
    pub(crate) fn claim_landing(&self) -> bool {
        let is_first = !self.has_landed();
        self.has_landed.set();
        is_first
    }

    #[inline]
    pub(crate) fn has_landed(&self) -> bool {
        self.has_landed.is_set()
    }

    /// Hands the outcome to all who wait. Only the first counts.
    #[inline]
    pub(crate) fn publish(&self, outcome: Outcome<K, V, E>) {
        let is_orphaned = matches!(outcome.error(), Some(Error::Abandoned { .. }));
        let _ = self.outcome.set(outcome);
        if is_orphaned { self.signal.wake_all_to_take_over() } else { self.signal.wake_all() }
    }

    #[inline]
    pub(crate) fn outcome(&self) -> Option<&Outcome<K, V, E>> {
        self.outcome.get()
    }

    pub(crate) fn wake_waiters(&self) {
        self.signal.wake_all();
    }

    /// Tells its load and its waiters to set timers of their own.
    pub(crate) fn mark_slow(&self) {
        if !self.is_slow.is_set() {
            self.is_slow.set();
            self.wake_waiters();
        }
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.is_slow.is_set()
    }

    /// Makes the invalidation of any of these tags beat the flight.
    pub(crate) fn tie_to<'a>(&self, tags: impl IntoIterator<Item = &'a Tagged<K>>, key: &K)
    where
        K: Clone + 'a,
    {
        for tag in tags.into_iter().map(|tag| tag.for_key(key)) {
            lock(self.tags.get_or_init(Box::default)).push(tag);
        }
    }

    #[inline]
    pub(crate) fn is_beaten(&self) -> bool {
        self.tags.get().is_some_and(|tags| lock(tags).iter().any(Tagged::is_invalidated))
    }

    /// For a flight that is about to ask the store afresh, which earlier invalidations cannot beat.
    #[cfg(feature = "shared")]
    pub(crate) fn untie_if_beaten(&self) {
        let tags = self.tags.get().filter(|_| self.is_beaten());
        let _to_drop_unlocked = tags.map(|tags| std::mem::take(&mut *lock(tags)));
    }

    /// Copies of the tags that it is tied to.
    pub(crate) fn tags(&self, key: &K) -> Vec<Tagged<K>>
    where
        K: Clone,
    {
        let copy =
            |tags: &Mutex<Vec<Tagged<K>>>| lock(tags).iter().map(|t| t.for_key(key)).collect();
        self.tags.get().map_or_else(Vec::new, |tags| copy(tags))
    }
}

/// A flight, held by someone who is to be woken by its news.
pub(crate) struct Listener<K, V, E> {
    flight: Flight<K, V, E>,
    place: Option<Place>,
}

impl<K, V, E> Listener<K, V, E> {
    pub(crate) fn new(flight: Flight<K, V, E>) -> Self {
        Self { flight, place: None }
    }

    pub(crate) fn flight(&self) -> &Flight<K, V, E> {
        &self.flight
    }

    /// Has the next news wake `cx`. Look at the flight again afterwards.
    pub(crate) fn listen(&mut self, cx: &Context<'_>) {
        self.place = Some(self.flight.state().signal.listen(self.place, cx.waker()));
    }

    pub(crate) async fn until(mut self, test: impl Fn(&FlightState<K, V, E>) -> bool) {
        poll_fn(|cx| {
            if !test(self.flight.state()) {
                self.listen(cx);
            }
            if test(self.flight.state()) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl<K, V, E> Drop for Listener<K, V, E> {
    fn drop(&mut self) {
        self.flight.state().signal.remove(self.place);
    }
}

/// Waits for a flight to end, with no timeout.
pub(crate) async fn outcome_of<K, V, E>(flight: &Flight<K, V, E>) -> &Outcome<K, V, E> {
    Listener::new(flight.clone()).until(|state| state.outcome().is_some()).await;
    flight.state().outcome().expect("an outcome is never taken back")
}
