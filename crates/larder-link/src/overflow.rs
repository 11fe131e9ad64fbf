//! The keys that are owed to dead nodes and too many to list.
//!
//! Only a clear can make up for them, and that also empties the healthy nodes. So it is put off until
//! it can reach a node that needs it, and meanwhile a Bloom filter keeps these keys from being read.

use larder_random::{HashMap, RandomState};

/// A megabyte.
const BITS: usize = 1 << 23;
/// With this many set, one other key in sixteen is taken to be owed.
const MOST_SET: usize = BITS / 16;

pub(crate) struct Overflow {
    hasher: RandomState,
    filter: Vec<u64>,
    bits_set: usize,
    /// One key for each node. Nodes are replaced, so it is the key that tells when one is back.
    samples: HashMap<u64, Vec<u8>>,
}

impl Default for Overflow {
    fn default() -> Self {
        let filter = vec![0; BITS / 64];
        Self { hasher: RandomState::new(), filter, bits_set: 0, samples: HashMap::default() }
    }
}

impl Overflow {
    pub(crate) fn add(&mut self, key: Vec<u8>, node: u64) {
        let (word, bit) = self.place_of(&key);
        self.bits_set += usize::from(self.filter[word] & bit == 0);
        self.filter[word] |= bit;
        self.samples.entry(node).or_insert(key);
    }

    pub(crate) fn may_contain(&self, key: &[u8]) -> bool {
        let (word, bit) = self.place_of(key);
        self.filter[word] & bit != 0
    }

    pub(crate) fn is_clear_due(&self, is_down_for: impl Fn(&[u8]) -> bool) -> bool {
        self.bits_set > MOST_SET || !self.samples.values().all(|key| is_down_for(key))
    }

    fn place_of(&self, key: &[u8]) -> (usize, u64) {
        let index = self.hasher.hash_one(key) as usize % BITS;
        (index / 64, 1 << (index % 64))
    }
}
