//! A store behind a timeout and a circuit breaker.
//!
//! The stores for Redis and memcached have both for each of their nodes. Any other store is treated
//! here as one node.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use larder_lease::{Client, unless_silent};
use larder_store::{Claim, Namespace, Part, Read, Store, StoreError, StoreErrorKind};

use crate::health::Availability;
use crate::runtime::sleep;

const FAILURES_THAT_OPEN: u32 = 3;

pub(crate) struct Calls {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) namespace: Namespace,
    pub(crate) client: Arc<Client>,
    pub(crate) timeout: Duration,
    /// Whether the store times its own calls, keeps each node's health and pipelines.
    pub(crate) has_nodes: bool,
    answers: AtomicU64,
    failures_in_a_row: AtomicU32,
    last_failure: Mutex<Option<StoreError>>,
}

impl Calls {
    pub(crate) fn new(store: Arc<dyn Store>, name: String, timeout: Duration) -> Self {
        let namespace = Namespace::new(name);
        let has_nodes = store.server_of(&namespace, Part::Name).is_some();
        let client =
            Arc::new(Client { timeout: has_nodes.then_some(timeout), ..Client::default() });
        client.attach(&namespace);
        Self {
            store,
            namespace,
            client,
            timeout,
            has_nodes,
            answers: AtomicU64::new(0),
            failures_in_a_row: AtomicU32::new(0),
            last_failure: Mutex::new(None),
        }
    }

    /// How many writes to have on their way at once, so that a burst does not time itself out.
    pub(crate) fn most_writes(&self) -> usize {
        if self.has_nodes { 256 } else { 64 }
    }

    /// While the breaker is open, only the background task tries the store, so no caller pays for
    /// finding out whether it is back.
    fn is_open(&self) -> bool {
        self.failures_in_a_row.load(SeqCst) >= FAILURES_THAT_OPEN
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.is_open() && self.client.health.is_up()
    }

    pub(crate) fn is_down_for(&self, key: &[u8]) -> bool {
        let is_down = |key| self.outage_at(key).is_some();
        !self.is_up() && (self.is_open() || is_down(None) || is_down(Some(key)))
    }

    /// The node of `key`, if it is down and the store as a whole is not.
    pub(crate) fn dead_node_of(&self, key: &[u8]) -> Option<u64> {
        let is_dead = self.outage_at(Some(key)).is_some() && self.outage_at(None).is_none();
        self.store.server_of(&self.namespace, Part::Key(key)).filter(|_| is_dead)
    }

    pub(crate) fn availability(&self) -> (Availability, Option<StoreError>) {
        if self.is_open() {
            let cause = self.last_failure.lock().unwrap_or_else(PoisonError::into_inner).clone();
            return (Availability::Down, cause);
        }
        match (self.outage_at(None), self.client.health.outage_among(|_| true)) {
            (Some(cause), _) => (Availability::Down, Some(cause)),
            (None, Some(cause)) => (Availability::PartlyDown, Some(cause)),
            (None, None) => (Availability::Up, None),
        }
    }

    /// Why the node of `key`, or with `None` that of the generation, is down.
    fn outage_at(&self, key: Option<&[u8]>) -> Option<StoreError> {
        self.client
            .health
            .outage_of(self.store.server_of(&self.namespace, key.map_or(Part::Name, Part::Key))?)
    }

    pub(crate) async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        if self.is_open() {
            let cause = "it failed three times in a row, and is being tried in the background";
            return Err(StoreError::new(StoreErrorKind::Unavailable, cause));
        }
        self.attempt(call).await.inspect_err(|error| {
            if !self.has_nodes && !is_refusal(error) {
                *self.last_failure.lock().unwrap_or_else(PoisonError::into_inner) =
                    Some(error.clone());
                _ = self.failures_in_a_row.fetch_update(SeqCst, SeqCst, |n| n.checked_add(1));
            }
        })
    }

    /// Calls whatever the breaker says. An answer closes it, and failure does not count, so that
    /// retries aimed at one dead server do not shut callers out of the others.
    pub(crate) async fn attempt<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let panicked = |_| Err(StoreError::new(StoreErrorKind::Unavailable, "its code panicked"));
        let call =
            AssertUnwindSafe(call).catch_unwind().map(|ended| ended.unwrap_or_else(panicked));
        if self.has_nodes {
            return call.await;
        }
        let result = unless_silent(self.timeout, sleep, || self.answers.load(SeqCst), call).await?;
        if result.as_ref().err().is_none_or(is_refusal) {
            self.answers.fetch_add(1, SeqCst);
            self.failures_in_a_row.store(0, SeqCst);
        }
        result
    }

    /// Tries whatever is down.
    pub(crate) async fn probe(&self) {
        if self.has_nodes {
            self.store.__probe(&self.namespace).await;
        } else if self.is_open() {
            self.read_nothing().await;
        }
    }

    /// Reads a name that no key is encoded as, and another each time, to try each server in turn.
    pub(crate) async fn read_nothing(&self) {
        let name = format!("?{}", larder_random::token().get() as u16);
        let reads = [Read::new(name.as_bytes(), Claim::Never)];
        let _ = self.attempt(self.store.get(&self.namespace, &reads, self.timeout)).await;
    }
}

fn is_refusal(error: &StoreError) -> bool {
    matches!(error.kind(), StoreErrorKind::Rejected | StoreErrorKind::TooLarge)
}
