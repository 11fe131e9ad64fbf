//! The lock that a model-checked build swaps for shuttle's.

#[cfg(not(larder_shuttle))]
pub(crate) use std::sync::{Mutex, MutexGuard};

#[cfg(larder_shuttle)]
pub(crate) use shuttle::sync::{Mutex, MutexGuard};
