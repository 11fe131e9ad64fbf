//! What a policy is told of a new entry.

use crate::place::KeyHash;

/// A key that was not held.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) hash: KeyHash,
    /// The share of the tighter bound on the whole cache that is in use with it, or one if it evicts.
    pub(crate) fullness: f64,
    /// The number of entries in its ledger, with it.
    pub(crate) len: usize,
}
