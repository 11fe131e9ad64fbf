use std::fmt;
use std::sync::Arc;

use tokio::sync::SetOnce;

/// A handle on one execution in a [`Flights`](crate::Flights) table. It ends with an outcome `T`,
/// and carries a state `S` that all its holders see.
pub struct Flight<K, T, S = ()>(Arc<Inner<K, T, S>>);

struct Inner<K, T, S> {
    key: K,
    hash: u64,
    state: S,
    outcome: SetOnce<T>,
}

impl<K, T, S> Flight<K, T, S> {
    pub(crate) fn new(key: K, hash: u64, state: S) -> Self {
        Self(Arc::new(Inner { key, hash, state, outcome: SetOnce::new() }))
    }

    pub(crate) fn key_hash(&self) -> u64 {
        self.0.hash
    }

    /// A hash of this execution itself, which tells it from others of the same key.
    pub(crate) fn own_hash(&self) -> u64 {
        if cfg!(larder_simulation) {
            // No seed decides an address.
            return self.key_hash();
        }
        (Arc::as_ptr(&self.0).addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The key that it runs for.
    pub fn key(&self) -> &K {
        &self.0.key
    }

    /// The state that it began with.
    pub fn state(&self) -> &S {
        &self.0.state
    }

    /// Whether a table or anyone else has a handle on it. If not, nobody needs its outcome.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Hands `outcome` to all who wait. Only the first outcome counts.
    pub fn publish(&self, outcome: T) {
        let _ = self.0.outcome.set(outcome);
    }

    /// Waits for the outcome.
    pub async fn outcome(&self) -> &T {
        self.0.outcome.wait().await
    }
}

impl<K, T, S> Clone for Flight<K, T, S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, T, S> fmt::Debug for Flight<K, T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flight").field("ended", &self.0.outcome.initialized()).finish()
    }
}
