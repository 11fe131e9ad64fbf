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
