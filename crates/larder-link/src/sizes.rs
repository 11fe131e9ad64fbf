//! Bounding the bytes in flight, by going from the sizes that have just been seen to the next.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// For each of: a runtime's reads, the puts of loads, and callers' writes.
const MOST_IN_FLIGHT: usize = 4 << 20;
/// What a value is taken to weigh until one has been read.
const FIRST_GUESS: usize = 512 << 10;
/// A burst begins with at most so many keys in flight, since its values may be unlike the last.
const MOST_KEYS_AT_FIRST: usize = 64;
const UNKNOWN: usize = usize::MAX;

/// The size of recent values. It rises at once, and falls by halves.
pub(crate) struct Size(AtomicUsize);

impl Default for Size {
    fn default() -> Self {
        Self(AtomicUsize::new(UNKNOWN))
    }
}

impl Size {
    pub(crate) fn learn(&self, bytes: usize) {
        let before = self.known().unwrap_or(0);
        self.0.store(bytes.max(before / 2), Relaxed);
    }

    /// How many keys a burst may have in flight, once `answered` of its reads are.
    pub(crate) fn most_reads(&self, answered: usize) -> usize {
        let by_bytes = MOST_IN_FLIGHT / self.known().unwrap_or(FIRST_GUESS).max(1);
        by_bytes.clamp(1, MOST_KEYS_AT_FIRST.saturating_add(answered.saturating_mul(4)))
    }

    /// Whether so many keys may be read in one call.
    pub(crate) fn allows_whole(&self, keys: usize) -> bool {
        keys.saturating_mul(self.known().unwrap_or(FIRST_GUESS)) <= 16 * MOST_IN_FLIGHT
    }

    /// How many of its `turns` a put takes. The first of a burst sets the size before the rest ask.
    pub(crate) fn turns_of_a_put(&self, turns: usize) -> u32 {
        (self.known().unwrap_or(0) / (MOST_IN_FLIGHT / turns)).clamp(1, turns / 2) as u32
    }

    fn known(&self) -> Option<usize> {
        Some(self.0.load(Relaxed)).filter(|bytes| *bytes != UNKNOWN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_begins_small_and_grows_only_if_its_values_are() {
        let size = Size::default();
        assert_eq!((size.most_reads(0), size.turns_of_a_put(256)), (8, 1));
        size.learn(100);
        assert_eq!((size.most_reads(0), size.most_reads(1_000)), (64, 4_064));
        size.learn(1 << 20);
        assert_eq!((size.most_reads(1_000), size.turns_of_a_put(256)), (4, 64));
    }
}
