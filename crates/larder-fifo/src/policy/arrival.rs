//! What a policy is told of a new entry.

use crate::place::KeyHash;

/// A key that was not held.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) hash: KeyHash,
    /// The share of the tighter bound that would be in use with it, if nothing were evicted.
    pub(crate) fullness: f64,
    /// The number of entries with it.
    pub(crate) len: usize,
}
