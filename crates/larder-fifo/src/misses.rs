//! The reads that found nothing, on their way to the policy.
//!
//! A reader must not wait for the ledger, so it leaves a note here, and the next new key takes the
//! notes. Racing notes may be lost, which costs a little accuracy and saves a locked instruction.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::place::KeyHash;

/// With the count, they fill two cache lines.
const KEPT: usize = 15;
/// Counting stops here, so that misses write nothing in a cache that gets no new keys.
const MOST: u64 = 1 << 16;

#[derive(Default)]
pub(crate) struct Misses {
    count: AtomicU64,
    sample: [AtomicU64; KEPT],
}

impl Misses {
    #[inline]
    pub(crate) fn note(&self, hash: KeyHash) {
        let count = self.count.load(Relaxed);
        if count < MOST {
            // Each of the misses has the same chance to be kept, wherever it came among them.
            let at = if count < KEPT as u64 {
                count
            } else {
                (u64::from(hash.bits) * (count + 1)) >> 32
            };
            if let Some(note) = self.sample.get(at as usize) {
                note.store(hash.pack(), Relaxed);
            }
            self.count.store(count + 1, Relaxed);
        }
    }

    /// The number of misses since the last call, and the keys of a few of them.
    #[inline]
    pub(crate) fn take(&self) -> (usize, impl ExactSizeIterator<Item = KeyHash>) {
        let count = self.count.load(Relaxed) as usize;
        if count > 0 {
            self.count.store(0, Relaxed);
        }
        (count, self.sample.iter().take(count).map(|hash| KeyHash::new(hash.load(Relaxed))))
    }
}
