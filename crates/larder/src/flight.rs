//! A flight is one key's part in one load: what callers join, and what a write overtakes.

use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Release, SeqCst},
};
use std::sync::{Arc, OnceLock};

use larder_clock::Tick;
use larder_store::StoreError;
use tokio::sync::SetOnce;

use crate::cycle::{Awaited, Dependency, LoadId};
use crate::error::Error;
use crate::hooks::Reporter;
use crate::reading::Reading;
use crate::register::Membership;
use crate::sync::{Mutex, lock};

pub(crate) type Flight<K, V, E> = larder_lock::Flight<K, Outcome<K, V, E>, Ticket<K>>;
pub(crate) type Flights<K, V, E> = larder_lock::Flights<K, Outcome<K, V, E>, Ticket<K>>;

/// What the flights of one load have in common.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) id: LoadId,
    /// Once set, lets the load past the queue of a cache that limits its loads.
    pub(crate) urge: Option<Arc<SetOnce<()>>>,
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

/// The state of a flight.
pub(crate) struct Ticket<K> {
    pub(crate) load: Identity,
    pub(crate) is_refresh: bool,
    /// The tags of its value, and of the entry that it replaces. Its lock is the innermost.
    tags: OnceLock<Box<Mutex<Vec<Membership<K>>>>>,
    pub(crate) is_awaited: Flag,
    /// Its loader has seeded its key, or has tried to.
    pub(crate) seeds_own_key: Flag,
    /// Its value is on its way to the shared store.
    pub(crate) is_putting: Flag,
    landed: Flag,
    /// In front of a shared store: set once the flight has copied an old value from there, which
    /// its waiters may prefer to waiting. It holds that value's [`Outcome::good_until`].
    pub(crate) copied: Option<Box<SetOnce<Tick>>>,
}

impl<K> Ticket<K> {
    #[inline]
    pub(crate) fn new(load: Identity, shared: bool) -> Self {
        let copied = shared.then(Box::default);
        Self {
            load,
            is_refresh: false,
            tags: OnceLock::new(),
            is_awaited: Flag::default(),
            seeds_own_key: Flag::default(),
            is_putting: Flag::default(),
            landed: Flag::default(),
            copied,
        }
    }

    /// Claims the right to end the flight, which goes to the first to ask. Call under its gate.
    #[inline]
    pub(crate) fn claim_landing(&self) -> bool {
        let is_first = !self.has_landed();
        self.landed.set();
        is_first
    }

    pub(crate) fn has_landed(&self) -> bool {
        self.landed.is_set()
    }

    /// Makes the invalidation of any of these tags beat the flight.
    pub(crate) fn tie_to<'a>(&self, tags: impl IntoIterator<Item = &'a Membership<K>>, key: &K)
    where
        K: Clone + 'a,
    {
        for membership in tags.into_iter().map(|tag| tag.for_key(key.clone())) {
            lock(self.tags.get_or_init(Box::default)).push(membership);
        }
    }

    #[inline]
    pub(crate) fn is_beaten(&self) -> bool {
        self.tags.get().is_some_and(|tags| lock(tags).iter().any(Membership::is_struck))
    }

    #[inline]
    pub(crate) fn has_copied(&self) -> bool {
        self.copied.as_ref().is_some_and(|copied| copied.initialized())
    }
}

impl<K: Send + Sync, V: Send + Sync, E: Send + Sync> Awaited for Flight<K, V, E> {
    fn load(&self) -> Option<LoadId> {
        (!self.state().has_landed()).then_some(self.state().load.id)
    }
}

/// Call before waiting for a flight. If the caller is a loader, this records what it depends on.
#[inline]
pub(crate) fn depend_on<K, V, E>(flight: &Flight<K, V, E>) -> Result<Option<Dependency>, Error<E>>
where
    Flight<K, V, E>: Awaited + 'static,
{
    let Some(waiter) = LoadId::current() else { return Ok(None) };
    let dependency = Dependency::new(waiter, Box::new(flight.clone())).ok_or(Error::Cycle {})?;
    if let Some(urge) = &flight.state().load.urge {
        let _ = urge.set(());
    }
    Ok(Some(dependency))
}

/// Those of these flights that wait for the caller, or run it. None, unless it is a loader.
pub(crate) fn needing_the_caller<'a, K: 'a, V: 'a, E: 'a>(
    flights: impl Iterator<Item = &'a Flight<K, V, E>>,
) -> impl Iterator<Item = &'a Flight<K, V, E>> {
    let needing = |caller| flights.filter(move |flight| flight.state().load.id.needs(caller));
    LoadId::current().map(needing).into_iter().flatten()
}

/// How a flight ended.
pub(crate) struct Outcome<K, V, E> {
    /// `Ok(None)` if the batch loader left the key out.
    pub(crate) result: Result<Option<Reading<V>>, Arc<Failure<K, E>>>,
    /// Whoever joined at this tick or later reads again: they may have come after a write that beat
    /// the flight without overtaking it, by tag or in another process, or after the value's limit.
    pub(crate) good_until: Tick,
    /// Why a refresh did not reach the shared store.
    pub(crate) unshared: Option<Box<StoreError>>,
}

impl<K, V, E> Outcome<K, V, E> {
    pub(crate) fn of(reading: Reading<V>) -> Self {
        Self { result: Ok(Some(reading)), good_until: Tick::NEVER, unshared: None }
    }

    pub(crate) fn failed(failure: Arc<Failure<K, E>>, beaten: bool) -> Self {
        let good_until = if beaten { Tick::PAST } else { Tick::NEVER };
        Self { result: Err(failure), good_until, unshared: None }
    }

    #[inline(always)]
    pub(crate) fn receive(self) -> Result<Reading<V>, Error<E>> {
        self.result.map_err(|failure| failure.receive())?.ok_or(Error::Absent {})
    }
}

impl<K, V: Clone, E> Clone for Outcome<K, V, E> {
    fn clone(&self) -> Self {
        Self {
            result: self.result.clone(),
            good_until: self.good_until,
            unshared: self.unshared.clone(),
        }
    }
}

/// An error that cannot be lost: unless some caller receives it, dropping it reports it.
pub(crate) struct Failure<K, E> {
    key: K,
    error: Error<E>,
    reporter: Arc<Reporter<K, E>>,
    settled: AtomicBool,
}

impl<K, E> Failure<K, E> {
    pub(crate) fn new(key: K, error: Error<E>, reporter: Arc<Reporter<K, E>>) -> Arc<Self> {
        Arc::new(Self { key, error, reporter, settled: AtomicBool::new(false) })
    }

    pub(crate) fn receive(&self) -> Error<E> {
        self.dismiss();
        self.error.clone()
    }

    pub(crate) fn dismiss(&self) {
        self.settled.store(true, SeqCst);
    }

    pub(crate) fn report(&self) {
        if !self.settled.swap(true, SeqCst) {
            self.reporter.report(&self.key, &self.error);
        }
    }
}

impl<K, E> Drop for Failure<K, E> {
    fn drop(&mut self) {
        self.report();
    }
}
