//! Keeps the allocator from saving up a long pause while a shard is emptied.
//!
//! glibc merges small freed blocks only when a large one of the same arena comes or goes, and then all
//! at once. After millions of values that takes seconds, and it would fall to a call that resizes a shard
//! under its lock. So a shard that shrinks frees a large block now and then. Other allocators lose nothing.

use std::hint::black_box;

/// How many entries a shard loses between two reminders.
const STEP: u32 = 256;
/// Enough for glibc to merge when it is freed, and too little to get a mapping of its own.
const LARGE: usize = 80 << 10;

#[derive(Default)]
pub(crate) struct Reminder {
    /// It stays in the arena of a thread that filled the shard, as the values do, whoever resizes it.
    block: Vec<u8>,
    /// The most entries that the shard has held since the last reminder.
    peak: u32,
}

impl Reminder {
    /// Call when the shard has grown to `len` entries.
    #[inline]
    pub(crate) fn note_growth(&mut self, len: u32) {
        if len > self.peak {
            self.peak = len;
            if len.is_multiple_of(STEP) {
                self.block = vec![0];
            }
        }
    }

    #[inline]
    pub(crate) fn is_due(&self, len: u32) -> bool {
        len + STEP <= self.peak
    }

    /// Reminds the allocator, if that is due in a shard of `len` entries.
    pub(crate) fn remind(&mut self, len: u32) {
        if self.is_due(len) {
            self.peak = len;
            self.block.reserve_exact(LARGE);
            black_box(&mut self.block).shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shard_that_shrinks_reminds_and_it_keeps_no_memory_for_that() {
        let mut reminder = Reminder::default();
        (1..=10 * STEP).for_each(|len| reminder.note_growth(len));
        let churn = allocation_counter::measure(|| {
            for _ in 0..10 * STEP {
                reminder.remind(10 * STEP - 1);
                reminder.note_growth(10 * STEP);
            }
        });
        assert_eq!(churn.count_total, 0);
        let drain = allocation_counter::measure(|| {
            (0..10 * STEP).rev().for_each(|len| reminder.remind(len));
        });
        assert_eq!((drain.bytes_total / LARGE as u64, drain.bytes_current), (10, 0));
    }
}
