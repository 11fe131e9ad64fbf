use std::borrow::Borrow;
use std::fmt;
use std::future::poll_fn;
use std::hash::Hash;
use std::sync::Arc;
use std::task::Poll;

use crossbeam_utils::CachePadded;

use crate::queues::{Queues, Ticket};
use crate::shards::Shards;
use crate::sync::{Mutex, lock};

/// A guard keeps only its own shard alive, so guards of distinct keys share no counter.
type Shard<K> = Arc<CachePadded<Mutex<Queues<K>>>>;

/// An async mutex for each key, first come first served. Clones are the same lock.
///
/// ```
/// # #[tokio::main] async fn main() {
/// let files = larder_lock::KeyedLock::new();
/// let guard = files.lock("a.txt".to_owned()).await;
/// assert!(files.is_active("a.txt"));
///
/// tokio::spawn(async move { drop(guard) });
/// files.wait_for_active().await;
/// assert!(files.active_keys().is_empty());
/// # }
/// ```
pub struct KeyedLock<K> {
    shards: Arc<Shards<Shard<K>>>,
}

/// Holds one key of a [`KeyedLock`] until it is dropped. It borrows nothing.
#[must_use = "the key is released when the guard is dropped"]
pub struct KeyGuard<K> {
    shard: Shard<K>,
    ticket: Ticket,
}

impl<K: Hash + Eq> KeyedLock<K> {
    /// A lock with no key held.
    pub fn new() -> Self {
        let shard = || Arc::new(CachePadded::new(Mutex::new(Queues::new())));
        Self { shards: Arc::new(Shards::new(shard)) }
    }

    /// Waits for `key`. The place in its queue is taken when the future is first polled, and
    /// given up if it is dropped.
    pub async fn lock(&self, key: K) -> KeyGuard<K> {
        let guard = self.enqueue(key);
        if !guard.ticket.opened_the_queue() {
            poll_fn(|cx| {
                let replaced = lock(&guard.shard).wait(guard.ticket, cx.waker());
                if replaced.is_some() { Poll::Pending } else { Poll::Ready(()) }
            })
            .await;
        }
        guard
    }

    /// The guard exists from the moment of queueing, so one destructor serves a holder, a waiter,
    /// and a waiter that was handed the key but cancelled before it woke.
    fn enqueue(&self, key: K) -> KeyGuard<K> {
        let hash = self.shards.hash(&key);
        let shard = self.shards.of(hash);
        let mut queues = lock(shard);
        match queues.join(hash, &key) {
            None => KeyGuard { ticket: queues.open(hash, key), shard: Arc::clone(shard) },
            Some(ticket) => {
                drop(queues);
                let guard = KeyGuard { ticket, shard: Arc::clone(shard) };
                drop(key);
                guard
            }
        }
    }

    /// Takes `key` if nobody holds it or waits for it.
    pub fn try_lock(&self, key: K) -> Option<KeyGuard<K>> {
        let hash = self.shards.hash(&key);
        let shard = self.shards.of(hash);
        let mut queues = lock(shard);
        if queues.contains(hash, &key) {
            return None;
        }
        Some(KeyGuard { ticket: queues.open(hash, key), shard: Arc::clone(shard) })
    }

    /// Runs `work` while holding `key`.
    pub async fn run<F: IntoFuture>(&self, key: K, work: F) -> F::Output {
        let _guard = self.lock(key).await;
        work.await
    }

    /// Whether anyone holds `key`.
    pub fn is_active<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let hash = self.shards.hash(key);
        lock(self.shards.of(hash)).contains(hash, key)
    }

    /// The keys that are held, in no order.
    pub fn active_keys(&self) -> Vec<K>
    where
        K: Clone,
    {
        let mut keys = Vec::new();
        self.shards.iter().for_each(|shard| keys.extend(lock(shard).keys().cloned()));
        keys
    }

    /// How many keys are held.
    pub fn active_count(&self) -> usize {
        self.shards.iter().map(|shard| lock(shard).keys().len()).sum()
    }

    /// Waits until all who hold or wait for a key at this call have left. Later ones do not count.
    pub fn wait_for_active(&self) -> impl Future<Output = ()> + Send + use<K> {
        let signals: Vec<_> = self.shards.iter().filter_map(|shard| lock(shard).drain()).collect();
        async move {
            for signal in signals {
                let _ = signal.await;
            }
        }
    }
}

impl<K> Drop for KeyGuard<K> {
    fn drop(&mut self) {
        let aftermath = lock(&self.shard).leave(self.ticket);
        aftermath.run();
    }
}

impl<K> Clone for KeyedLock<K> {
    fn clone(&self) -> Self {
        Self { shards: Arc::clone(&self.shards) }
    }
}

impl<K: Hash + Eq> Default for KeyedLock<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K> fmt::Debug for KeyedLock<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyedLock").finish_non_exhaustive()
    }
}

impl<K> fmt::Debug for KeyGuard<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyGuard").finish_non_exhaustive()
    }
}
