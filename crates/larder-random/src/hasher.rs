use std::hash::{BuildHasher, Hash};

/// The standard map, in an order that a seed decides.
pub type HashMap<K, V> = std::collections::HashMap<K, V, RandomState>;

/// The standard set, in an order that a seed decides.
pub type HashSet<T> = std::collections::HashSet<T, RandomState>;

/// ahash, with keys of its own.
#[derive(Clone, Debug)]
pub struct RandomState(ahash::RandomState);

impl RandomState {
    /// Draws the keys.
    pub fn new() -> Self {
        #[cfg(larder_simulation)]
        let state = ahash::RandomState::with_seeds(crate::simulation::next(), 2, 3, 4);
        #[cfg(larder_shuttle)]
        let state = ahash::RandomState::with_seeds(1, 2, 3, 4);
        #[cfg(not(any(larder_simulation, larder_shuttle)))]
        let state = ahash::RandomState::new();
        Self(state)
    }

    /// The hash of `value`.
    #[inline]
    pub fn hash_one(&self, value: impl Hash) -> u64 {
        self.0.hash_one(value)
    }
}

impl Default for RandomState {
    fn default() -> Self {
        Self::new()
    }
}

impl BuildHasher for RandomState {
    type Hasher = ahash::AHasher;

    #[inline]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hasher_has_keys_of_its_own_and_a_clone_shares_them() {
        let (first, second) = (RandomState::new(), RandomState::new());
        assert_ne!(first.hash_one(7), second.hash_one(7));
        assert_eq!(first.hash_one(7), first.clone().hash_one(7));
    }
}
