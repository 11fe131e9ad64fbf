use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use crossbeam_utils::CachePadded;
use hashbrown::HashTable;

use crate::flight::Flight;
use crate::shards::{Shards, shrink_if_sparse};
use crate::sync::{Mutex, MutexGuard, lock};

/// The executions that are running, at most one of them *current* for each key.
///
/// This is the table under [`SingleFlight`](crate::SingleFlight), for code that runs the work
/// itself or must change something else in the same step as it begins, ends or forgets a flight.
/// Whoever begins a flight must see to it that it is removed and published.
///
/// ```
/// # #[tokio::main] async fn main() {
/// let flights = larder_lock::Flights::new();
/// let flight = flights.gate(&7).begin(7, ());
/// let joined = flights.gate(&7).current().cloned().unwrap();
///
/// flights.gate_of(&flight).remove(&flight);
/// flight.publish("done");
/// assert_eq!(*joined.outcome().await, "done");
/// # }
/// ```
pub struct Flights<K, T, S = ()> {
    shards: Shards<Locked<K, T, S>>,
}

type Locked<K, T, S> = CachePadded<Mutex<Shard<K, T, S>>>;

struct Shard<K, T, S> {
    current: HashTable<Flight<K, T, S>>,
    /// Still running, but nobody new can join them.
    forgotten: HashTable<Flight<K, T, S>>,
}

impl<K, T, S> Shard<K, T, S> {
    fn keep_forgotten(&mut self, flight: Flight<K, T, S>) {
        self.forgotten.insert_unique(flight.own_hash(), flight, Flight::own_hash);
    }
}

/// A lock on one key's flights: while it is held, none begins, ends or is forgotten.
///
/// It is a blocking lock that other keys share. Hold it briefly, and hold one at a time.
#[must_use = "the gate is released when it is dropped"]
pub struct Gate<'a, K, T, S, Q: ?Sized> {
    shard: MutexGuard<'a, Shard<K, T, S>>,
    key: &'a Q,
    hash: u64,
}

impl<K: Hash + Eq, T, S> Flights<K, T, S> {
    /// An empty table.
    pub fn new() -> Self {
        let shard = || Shard { current: HashTable::new(), forgotten: HashTable::new() };
        Self { shards: Shards::new(|| CachePadded::new(Mutex::new(shard()))) }
    }

    /// Locks the gate of `key`.
    #[inline]
    pub fn gate<'a, Q: Hash + Eq + ?Sized>(&'a self, key: &'a Q) -> Gate<'a, K, T, S, Q>
    where
        K: Borrow<Q>,
    {
        let hash = self.shards.hash(key);
        Gate { shard: lock(self.shards.of(hash)), key, hash }
    }

    /// Locks the gate of a flight that began in this table, without hashing its key again.
    #[inline]
    pub fn gate_of<'a>(&'a self, flight: &'a Flight<K, T, S>) -> Gate<'a, K, T, S, K> {
        let hash = flight.key_hash();
        Gate { shard: lock(self.shards.of(hash)), key: flight.key(), hash }
    }

    /// Forgets every current flight, and passes them to `then` while all gates are locked.
    pub fn forget_all<R>(&self, then: impl FnOnce(&[Flight<K, T, S>]) -> R) -> R {
        self.forget_if(|_| true, then)
    }

    /// As [`forget_all`](Self::forget_all), for the flights that pass `test`.
    pub fn forget_if<R>(
        &self,
        mut test: impl FnMut(&Flight<K, T, S>) -> bool,
        then: impl FnOnce(&[Flight<K, T, S>]) -> R,
    ) -> R {
        let mut shards: Vec<_> = self.shards.iter().map(|shard| lock(shard)).collect();
        let mut forgotten = Vec::new();
        for shard in &mut shards {
            let first = forgotten.len();
            forgotten.extend(shard.current.extract_if(|flight| test(flight)));
            shard.current.shrink_to_fit(Flight::key_hash);
            forgotten[first..].iter().for_each(|flight| shard.keep_forgotten(flight.clone()));
        }
        then(&forgotten)
    }

    /// Every flight in the table, current or forgotten.
    pub fn running(&self) -> Vec<Flight<K, T, S>> {
        let mut running = Vec::new();
        for shard in self.shards.iter().map(|shard| lock(shard)) {
            running.extend(shard.current.iter().chain(&shard.forgotten).cloned());
        }
        running
    }

    /// How many flights are in the table, current or forgotten.
    pub fn running_count(&self) -> usize {
        let shards = self.shards.iter().map(|shard| lock(shard));
        shards.map(|shard| shard.current.len() + shard.forgotten.len()).sum()
    }

    /// Waits for the outcome of every flight that is in the table at this call.
    pub fn wait_for_running(&self) -> impl Future<Output = ()> + use<K, T, S> {
        let running = self.running();
        async move {
            for flight in running {
                flight.outcome().await;
            }
        }
    }
}

impl<K: Borrow<Q>, T, S, Q: Eq + ?Sized> Gate<'_, K, T, S, Q> {
    /// The flight that a caller of this key should join.
    #[inline]
    pub fn current(&self) -> Option<&Flight<K, T, S>> {
        if self.shard.current.is_empty() {
            return None;
        }
        self.shard.current.find(self.hash, |flight| flight.key().borrow() == self.key)
    }

    /// Whether `flight` is the current one.
    #[inline]
    pub fn is_current(&self, flight: &Flight<K, T, S>) -> bool {
        self.shard.current.find(self.hash, |current| current.is(flight)).is_some()
    }

    /// This key's flights, current or forgotten. It walks the forgotten flights of other keys too.
    pub fn running(&self) -> impl Iterator<Item = &Flight<K, T, S>> {
        let forgotten = self.shard.forgotten.iter();
        self.current().into_iter().chain(forgotten.filter(|f| f.key().borrow() == self.key))
    }

    /// Begins a new current flight, and forgets the one before it. `key` is the gate's key, owned.
    #[inline]
    #[must_use = "a flight stays current until it is removed, and its waiters wait until it is published"]
    pub fn begin(&mut self, key: K, state: S) -> Flight<K, T, S> {
        debug_assert!(key.borrow() == self.key, "this is another key's gate");
        self.forget();
        let flight = Flight::new(key, self.hash, state);
        self.shard.current.insert_unique(self.hash, flight.clone(), Flight::key_hash);
        flight
    }

    /// Leaves the key with no current flight, and tells whether it had one. That flight keeps its
    /// waiters, and stays in the table until it is removed.
    #[inline]
    pub fn forget(&mut self) -> bool {
        !self.shard.current.is_empty() && self.forget_current()
    }

    fn forget_current(&mut self) -> bool {
        let key = self.key;
        let Ok(found) = self.shard.current.find_entry(self.hash, |f| f.key().borrow() == key)
        else {
            return false;
        };
        let flight = found.remove().0;
        self.shard.keep_forgotten(flight);
        shrink_if_sparse(&mut self.shard.current, Flight::key_hash);
        true
    }

    /// Takes one of this key's flights out of the table, and tells whether it was the current one.
    #[inline]
    pub fn remove(&mut self, flight: &Flight<K, T, S>) -> bool {
        // The caller has a handle too, so dropping the table's runs no destructor under the lock.
        let Shard { current, forgotten } = &mut *self.shard;
        if let Ok(found) = current.find_entry(self.hash, |other| other.is(flight)) {
            found.remove();
            shrink_if_sparse(current, Flight::key_hash);
            return true;
        }
        if let Ok(found) = forgotten.find_entry(flight.own_hash(), |other| other.is(flight)) {
            found.remove();
            shrink_if_sparse(forgotten, Flight::own_hash);
        }
        false
    }
}

impl<K: Hash + Eq, T, S> Default for Flights<K, T, S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, T, S> fmt::Debug for Flights<K, T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flights").finish_non_exhaustive()
    }
}

impl<K, T, S, Q: ?Sized> fmt::Debug for Gate<'_, K, T, S, Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gate").finish_non_exhaustive()
    }
}
