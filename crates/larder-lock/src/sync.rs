//! The primitives that a model-checked build swaps for shuttle's.

use std::sync::PoisonError;
#[cfg(not(larder_shuttle))]
pub(crate) use std::sync::{Mutex, MutexGuard};

#[cfg(larder_shuttle)]
pub(crate) use shuttle::sync::{Mutex, MutexGuard};

/// Ignores poison: the only code that can panic under a lock is a key's, before any change.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Randomly keyed, unless a schedule has to replay.
pub(crate) fn hasher() -> ahash::RandomState {
    if cfg!(larder_shuttle) {
        ahash::RandomState::with_seeds(1, 2, 3, 4)
    } else {
        ahash::RandomState::new()
    }
}
