//! Making up for failed calls in the background: probing what is down, giving back leases that
//! nobody holds, and retrying invalidations.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use larder_lock::{KeyGuard, KeyedLock};
use larder_store::StoreError;

use crate::calls::Calls;
use crate::health::{Availability, Health};
use crate::pending::{Invalidation, Pending};
use crate::runtime::{sleep, timeout};
use crate::tasks::{Job, Running, Tasks};

const RETRY_EVERY: Duration = Duration::from_millis(500);
/// A node is down while others work, so there is more to gain from finding it back.
const RETRY_NODES_EVERY: Duration = Duration::from_millis(250);

/// Hears what the link does on its own. It must not call the store, or keep the cache alive.
pub trait Observer: Send + Sync + 'static {
    /// A retry has taken effect. A tag or a clear has then also removed what this process stored
    /// since it first failed, which must not live on here alone.
    fn retried(&self, invalidation: &Invalidation);

    /// The availability has changed, or whether writes are owed. Calls come one at a time, in order.
    fn health_changed(&self, health: &Health);

    /// A retry took effect but for its broadcast, and no caller is there to be told.
    fn broadcast_refused(&self, error: StoreError);
}

pub(crate) struct Recovery {
    pub(crate) calls: Calls,
    pub(crate) pending: Pending,
    pub(crate) tasks: Tasks,
    key_turns: KeyedLock<Vec<u8>>,
    observer: OnceLock<Box<dyn Observer>>,
    reported: Mutex<(Availability, bool)>,
    /// Whether the last report was of trouble.
    is_troubled: AtomicBool,
}

/// Sees to whatever a call leaves behind, even if it is cancelled.
struct AfterCall<'a>(&'a Arc<Recovery>);

impl Drop for AfterCall<'_> {
    fn drop(&mut self) {
        self.0.review();
    }
}

impl Recovery {
    pub(crate) fn new(calls: Calls) -> Self {
        Self {
            calls,
            pending: Pending::default(),
            tasks: Tasks::default(),
            key_turns: KeyedLock::new(),
            observer: OnceLock::new(),
            reported: Mutex::default(),
            is_troubled: AtomicBool::new(false),
        }
    }

    pub(crate) fn observe(&self, observer: Box<dyn Observer>) {
        let _ = self.observer.set(observer);
    }

    pub(crate) fn health(&self) -> Health {
        let (availability, cause) = self.calls.availability();
        Health { availability, cause, writes_owed: !self.pending.is_empty() }
    }

    /// Makes one call to the store.
    pub(crate) async fn call<T>(
        self: &Arc<Self>,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let _after = AfterCall(self);
        self.calls.call(call).await
    }

    pub(crate) fn owe(self: &Arc<Self>, invalidation: Invalidation) {
        let dead_node = match &invalidation {
            Invalidation::Key(key) => self.calls.dead_node_of(key),
            _ => None,
        };
        self.pending.add(invalidation, dead_node);
        self.review();
    }

    /// Writes of one key reach the store and this process in the same order.
    pub(crate) async fn key_turn(&self, invalidation: &Invalidation) -> Option<KeyGuard<Vec<u8>>> {
        let Invalidation::Key(key) = invalidation else { return None };
        Some(self.key_turns.lock(key.clone()).await)
    }

    pub(crate) async fn send(&self, invalidation: &Invalidation) -> Result<(), StoreError> {
        let Calls { store, namespace, .. } = &self.calls;
        match invalidation {
            Invalidation::Key(key) => store.delete(namespace, key).await,
            Invalidation::Tag(tag) => store.invalidate_tag(namespace, tag).await,
            Invalidation::Clear => store.clear(namespace).await,
        }
    }

    /// Reports any change of health, and starts the task if there is work for it.
    pub(crate) fn review(self: &Arc<Self>) {
        if self.has_work() || self.is_troubled.load(SeqCst) {
            self.report();
            self.start();
        }
    }

    pub(crate) fn start(self: &Arc<Self>) {
        if self.has_work()
            && let Some(running) = self.tasks.begin(Job::Recover)
        {
            self.tasks.spawn(Arc::clone(self).run(running));
        }
    }

    fn has_work(&self) -> bool {
        !self.calls.is_up() || !self.pending.is_empty() || !self.calls.client.abandoned.is_empty()
    }

    fn report(&self) {
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        let health = self.health();
        let state = (health.availability, health.writes_owed);
        if std::mem::replace(&mut *reported, state) != state {
            self.is_troubled.store(state != (Availability::Up, false), SeqCst);
            self.observer.get().inspect(|observer| observer.health_changed(&health));
        }
    }

    async fn run(self: Arc<Self>, running: Running) {
        let has_nodes = self.calls.has_nodes;
        if has_nodes {
            // Sent now, these are answered at the moment when a stalled server goes on.
            self.probe_and_give_back().await;
        }
        let mut running = Some(running);
        while running.is_some() {
            sleep(if has_nodes { RETRY_NODES_EVERY } else { RETRY_EVERY }).await;
            self.probe_and_give_back().await;
            self.retry_all().await;
            self.report();
            // Stopping before looking means that work which comes meanwhile finds a task.
            drop(running);
            running = self.has_work().then(|| self.tasks.begin(Job::Recover)).flatten();
        }
    }

    async fn probe_and_give_back(&self) {
        let Calls { store, namespace, client, has_nodes, .. } = &self.calls;
        self.calls.probe().await;
        self.report();
        let mut leases = client.abandoned.list();
        leases.retain(|(key, _)| !self.calls.is_down_for(key));
        for window in leases.chunks(self.calls.most_writes()) {
            let releases = window.iter().map(|(key, lease)| async move {
                let released = self.calls.attempt(store.release(namespace, key, lease)).await;
                let is_answered = !released.is_err_and(|error| error.is_outage());
                is_answered.then(|| client.abandoned.released(lease)).is_some()
            });
            if !join_all(releases.collect::<Vec<_>>()).await.contains(&true) && !has_nodes {
                break;
            }
        }
    }

    async fn retry_all(&self) {
        self.pending.owe_clear_if_due(|key| self.calls.is_down_for(key));
        // Some of a store's servers may be up, so nothing waits behind the same others for ever.
        let mut owed = self.pending.list();
        larder_random::shuffle(&mut owed);
        for window in owed.chunks(self.calls.most_writes()) {
            let retries: Vec<_> = window.iter().map(|owed| self.retry(owed)).collect();
            let errors: Vec<_> = join_all(retries).await.into_iter().flatten().collect();
            // A call to a node that is down costs nothing, and says nothing of the others.
            let is_futile = |error: &StoreError| !(self.calls.has_nodes && error.is_outage());
            if errors.len() == window.len() && errors.iter().all(is_futile) {
                break;
            }
        }
    }

    /// Gives the store's error, if it is still owed because of one.
    async fn retry(&self, invalidation: &Invalidation) -> Option<StoreError> {
        // The write that has the turn may be in a runtime that has gone idle.
        let _turn = timeout(self.calls.timeout, self.key_turn(invalidation)).await?;
        let number = self.pending.number_of(invalidation)?;
        let refusal = match self.calls.attempt(self.send(invalidation)).await {
            Err(error) if !error.took_effect() => return Some(error),
            sent => sent.err(),
        };
        if let Some(observer) = self.observer.get() {
            observer.retried(invalidation);
            refusal.into_iter().for_each(|error| observer.broadcast_refused(error));
        }
        self.pending.settle(invalidation, number);
        None
    }
}
