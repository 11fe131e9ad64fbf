//! The best that any eviction policy could do.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use ahash::AHashMap;

/// Belady's rule with bypass: of the held keys and the new one, drop the one next needed last.
#[derive(Debug)]
pub struct Optimum {
    /// For each request, the position of the next one for the same key.
    next_use: Vec<Option<NonZeroUsize>>,
}

impl Optimum {
    /// Looks ahead through the requests once, for any number of capacities.
    pub fn new(keys: &[u64]) -> Self {
        let mut next_use = vec![None; keys.len()];
        let mut last_use = AHashMap::new();
        for (position, key) in keys.iter().enumerate() {
            if let Some(last) = last_use.insert(key, position) {
                next_use[last] = NonZeroUsize::new(position);
            }
        }
        Self { next_use }
    }

    /// The percentage of requests that hit, from a cold start.
    pub fn hit_ratio(&self, capacity: usize) -> f64 {
        // A held key is known by the position at which it is next needed.
        let mut held = BTreeSet::new();
        let mut hits = 0_usize;
        for (position, next_use) in self.next_use.iter().enumerate() {
            if held.first() == Some(&position) {
                held.pop_first();
                hits += 1;
            }
            held.extend(next_use.map(usize::from));
            if held.len() > capacity {
                held.pop_last();
            }
        }
        100.0 * hits as f64 / self.next_use.len() as f64
    }
}
