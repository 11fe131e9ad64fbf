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
        self.call_even_if_broken(call).await
    }

    pub(super) async fn call_even_if_broken<T>(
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
        let count = |failures: u32| match result {
            Ok(_) => (failures > 0).then_some(0),
            Err(_) => failures.checked_add(1),
        };
        let _ = self.failures_in_a_row.fetch_update(SeqCst, SeqCst, count);
        result
    }
}
