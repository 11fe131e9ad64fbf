use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MOST_KEYS: usize = 512;
/// A batch that was too slow shrinks no further, since the time may be the distance to the store.
const FEWEST_IF_SLOW: usize = 8;
const MOST_BYTES: usize = 512 << 10;
/// Each lease is a put to come, and must not lapse while that waits for its turn.
const MOST_LEASES: usize = 32;

/// What came of one call.
pub(crate) struct Batch {
    pub(crate) keys: usize,
    pub(crate) bytes: usize,
    pub(crate) leases: usize,
    pub(crate) was_slow: bool,
}

/// How many reads to merge into one call, going by the replies so far.
pub(crate) struct BatchSize(AtomicUsize);

impl BatchSize {
    pub(crate) fn new(keys: usize) -> Self {
        Self(AtomicUsize::new(keys))
    }

    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// It grows only by doubling what has worked.
    pub(crate) fn learn(&self, Batch { keys, bytes, leases, was_slow }: Batch) {
        let by_time =
            if was_slow { (keys / 2).max(FEWEST_IF_SLOW) } else { self.get().max(keys * 2) };
        let by_bytes = MOST_BYTES.saturating_mul(keys).checked_div(bytes).unwrap_or(MOST_KEYS);
        let by_leases = (MOST_LEASES * keys).checked_div(leases).unwrap_or(MOST_KEYS);
        self.0.store(by_time.min(by_bytes).min(by_leases).clamp(1, MOST_KEYS), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_grow_until_their_replies_are_large_or_slow_or_full_of_leases() {
        for (bytes, leases, was_slow, settled) in [
            (100, 0, false, 512),
            (10_000, 0, false, 52),
            (1 << 20, 0, false, 1),
            (0, 1, false, 32),
            (100, 0, true, 8),
        ] {
            let size = BatchSize::new(64);
            for _ in 0..10 {
                let keys = size.get();
                size.learn(Batch { keys, bytes: keys * bytes, leases: keys * leases, was_slow });
            }
            assert_eq!(size.get(), settled);
        }
    }
}
