use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};

use larder_store::StoreError;

/// The latest error for the cache to report, until a read gives it a key to report it with.
#[derive(Debug, Default)]
pub struct Notices {
    latest: Mutex<Option<StoreError>>,
    /// Spares reads the lock.
    has_any: AtomicBool,
}

impl Notices {
    /// Has `error` reported once, in place of any that is still waiting.
    pub fn post(&self, error: StoreError) {
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
        self.has_any.store(true, SeqCst);
    }

    /// The error that is waiting.
    pub fn take(&self) -> Option<StoreError> {
        (self.has_any.load(SeqCst) && self.has_any.swap(false, SeqCst))
            .then(|| self.latest.lock().unwrap_or_else(PoisonError::into_inner).take())?
    }
}
