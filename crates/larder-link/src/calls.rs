//! A store whose every request is timed, and tells the store's [`Health`] what came of it.
//!
//! A store with several servers does that for each of them. Any other is one server, for which it
//! is done here.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use larder_health::{Access, Caller, Health};
use larder_lease::Client;
use larder_store::{Namespace, Part, Store, StoreError, StoreErrorKind};

use crate::uploads::Uploads;
use crate::window::Window;

/// The number of the server of a store that has just one.
const ONLY_SERVER: u64 = 0;

pub(crate) struct Calls {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) namespace: Namespace,
    pub(crate) health: Arc<Health>,
    pub(crate) client: Arc<Client>,
    pub(crate) timeout: Duration,
    /// Whether the store times its requests to each server, and pipelines them.
    pub(crate) has_nodes: bool,
    pub(crate) reads: Window,
    caller: Caller,
}

impl Calls {
    pub(crate) fn new(store: Arc<dyn Store>, name: &str, timeout: Duration) -> Self {
        let health = Health::new(timeout);
        let calls = Self::by(health.caller(), store, name, health, timeout);
        calls.client.attach(&calls.namespace);
        calls
    }

    /// The same store for probes, which reach the servers that are down.
    pub(crate) fn for_probes(&self) -> Self {
        let (store, health) = (Arc::clone(&self.store), Arc::clone(&self.health));
        Self::by(health.prober(), store, self.namespace.name(), health, self.timeout)
    }

    fn by(
        caller: Caller,
        store: Arc<dyn Store>,
        name: &str,
        health: Arc<Health>,
        timeout: Duration,
    ) -> Self {
        let namespace = Namespace::new(name);
        let has_nodes =
            store.server_of(&namespace, Part::Name).is_some() && Caller::is_welcome(&namespace);
        if has_nodes {
            caller.clone().attach(&namespace);
        }
        let (client, reads) = (Arc::default(), Window::new(timeout));
        Self { store, namespace, health, client, timeout, has_nodes, reads, caller }
    }

    /// How many writes to have on their way at once, so that a burst does not time itself out.
    pub(crate) fn most_writes(&self) -> usize {
        if self.has_nodes { 256 } else { 64 }
    }

    /// The bounds for one kind of write.
    pub(crate) fn uploads(&self) -> Uploads {
        Uploads::new(self.most_writes(), self.reads.another())
    }

    pub(crate) fn server_of(&self, part: Part<'_>) -> u64 {
        let server = self.has_nodes.then(|| self.store.server_of(&self.namespace, part));
        server.flatten().unwrap_or(ONLY_SERVER)
    }

    fn is_down(&self, part: Part<'_>) -> bool {
        !self.health.is_well() && self.health.down(self.server_of(part)).is_some()
    }

    pub(crate) fn is_down_for(&self, key: &[u8]) -> bool {
        self.is_down(Part::Name) || self.is_down(Part::Key(key))
    }

    /// The server of `key`, if it is down and the store as a whole is not.
    pub(crate) fn dead_node_of(&self, key: &[u8]) -> Option<u64> {
        let key = Part::Key(key);
        (self.is_down(key) && !self.is_down(Part::Name)).then(|| self.server_of(key))
    }

    pub(crate) async fn call<T>(
        &self,
        access: Access,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.timed(Some(access), call).await
    }

    /// For a call that has failed before. It may be aimed at a dead server that the store does not
    /// tell of, so another failure must not shut callers out of the rest.
    pub(crate) async fn retry<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.timed(None, call).await
    }

    async fn timed<T>(
        &self,
        failure_tells_of: Option<Access>,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        if self.has_nodes {
            return unless_it_panics(call).await;
        }
        let request = self.caller.request(ONLY_SERVER)?;
        let result = unless_it_panics(request.unless_silent(|| None, || 0, call)).await;
        match (&result, failure_tells_of) {
            (Ok(_), _) => request.answered(),
            (Err(error), Some(access)) => request.failed(error, access),
            (Err(_), None) => {}
        }
        result
    }
}

fn unless_it_panics<T>(
    call: impl Future<Output = Result<T, StoreError>>,
) -> impl Future<Output = Result<T, StoreError>> {
    let panicked = |_| Err(StoreError::new(StoreErrorKind::Unavailable, "its code panicked"));
    AssertUnwindSafe(call).catch_unwind().map(move |ended| ended.unwrap_or_else(panicked))
}
