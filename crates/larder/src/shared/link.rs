//! A store behind a timeout and a circuit breaker.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use larder_store::{Namespace, Store, StoreError, StoreErrorKind};

use crate::runtime::timeout;

const FAILURES_THAT_OPEN: u32 = 3;

pub(super) struct Link {
    pub(super) store: Arc<dyn Store>,
    pub(super) namespace: Namespace,
    pub(super) timeout: Duration,
    failures_in_a_row: AtomicU32,
}

impl Link {
    pub(super) fn new(store: Arc<dyn Store>, name: String, timeout: Duration) -> Self {
        Self {
            store,
            namespace: Namespace::new(name),
            timeout,
            failures_in_a_row: AtomicU32::new(0),
        }
    }

    /// While the breaker is open, only the task that mends the link tries the store, so no caller
    /// pays for finding out whether it is back.
    pub(super) fn is_broken(&self) -> bool {
        self.failures_in_a_row.load(SeqCst) >= FAILURES_THAT_OPEN
    }

    pub(super) async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        if self.is_broken() {
            let cause = "it failed three times in a row, and is being tried in the background";
            return Err(StoreError::new(StoreErrorKind::Unavailable, cause));
        }
        let count = |failures: u32| failures.checked_add(1);
        self.attempt(call)
            .await
            .inspect_err(|_| _ = self.failures_in_a_row.fetch_update(SeqCst, SeqCst, count))
    }

    /// Calls whatever the breaker says. Success closes it, and failure does not count, so that
    /// retries aimed at one dead server do not shut callers out of the others.
    pub(super) async fn attempt<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let result = match timeout(self.timeout, AssertUnwindSafe(call).catch_unwind()).await {
            Some(Ok(result)) => result,
            Some(Err(_)) => Err(StoreError::new(StoreErrorKind::Unavailable, "its code panicked")),
            None => {
                let cause = format!("no answer within store_timeout ({:?})", self.timeout);
                Err(StoreError::new(StoreErrorKind::Timeout, cause))
            }
        };
        if result.is_ok() && self.failures_in_a_row.load(SeqCst) > 0 {
            self.failures_in_a_row.store(0, SeqCst);
        }
        result
    }
}
