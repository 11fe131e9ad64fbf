//! What an entry carries for the eviction policy, in four bytes.

use std::sync::atomic::{AtomicU8, AtomicU16, Ordering::Relaxed};

use crate::queues::Queue;

/// Counting stops here, so that a popular entry's hits write nothing.
pub(crate) const MOST_USES: u8 = 3;

const SPARE_ROUNDS: u8 = 0b0011;
const IN_SMALL: u8 = 0b0100;
const ON_TRIAL: u8 = 0b1000;
const WRITTEN: u8 = 0b1_0000;
const POPULAR: u8 = 0b10_0000;

/// Readers only count uses. The rest is written under the shard's write lock.
pub(crate) struct Usage {
    uses: AtomicU8,
    flags: AtomicU8,
    last_seen: AtomicU16,
}

impl Usage {
    #[inline]
    pub(crate) fn new(uses: u8) -> Self {
        Self { uses: AtomicU8::new(uses), flags: AtomicU8::new(0), last_seen: AtomicU16::new(0) }
    }

    /// Racing increments may be lost, which costs a little accuracy and saves a locked instruction.
    #[inline]
    pub(crate) fn count_use(&self) {
        let uses = self.uses();
        if uses < MOST_USES {
            self.set_uses(uses + 1);
        }
    }

    #[inline]
    pub(crate) fn uses(&self) -> u8 {
        self.uses.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_uses(&self, uses: u8) {
        self.uses.store(uses, Relaxed);
    }

    #[inline]
    pub(crate) fn queue(&self) -> Queue {
        if self.flags(IN_SMALL) == 0 { Queue::Main } else { Queue::Small }
    }

    #[inline]
    pub(crate) fn set_queue(&self, queue: Queue) {
        self.set_flags(IN_SMALL, if queue == Queue::Small { IN_SMALL } else { 0 });
    }

    /// How often it may go round the main queue without being read.
    #[inline]
    pub(crate) fn spare_rounds(&self) -> u8 {
        self.flags(SPARE_ROUNDS)
    }

    #[inline]
    pub(crate) fn set_spare_rounds(&self, rounds: u8) {
        self.set_flags(SPARE_ROUNDS, rounds);
    }

    /// Whether it was read in the small queue, and has not been round the main one since.
    #[inline]
    pub(crate) fn is_on_trial(&self) -> bool {
        self.flags(ON_TRIAL) != 0
    }

    #[inline]
    pub(crate) fn set_on_trial(&self, is_on_trial: bool) {
        self.set_flags(ON_TRIAL, if is_on_trial { ON_TRIAL } else { 0 });
    }

    /// Whether its value was written without having been asked for.
    #[inline]
    pub(crate) fn is_written(&self) -> bool {
        self.flags(WRITTEN) != 0
    }

    #[inline]
    pub(crate) fn set_written(&self) {
        self.set_flags(WRITTEN, WRITTEN);
    }

    /// Whether it was written, and the policy has found it in repeated use.
    #[inline]
    pub(crate) fn is_popular(&self) -> bool {
        self.flags(POPULAR) != 0
    }

    #[inline]
    pub(crate) fn set_popular(&self) {
        self.set_flags(POPULAR, POPULAR);
    }

    /// A value that replaces another has yet to be read, so it must not be the next to go.
    #[inline]
    pub(crate) fn count_overwrite(&self) {
        self.set_written();
        self.set_uses(self.uses().max(1));
    }

    /// When it came in, or the policy last found that it had been read.
    #[inline]
    pub(crate) fn last_seen(&self) -> u16 {
        self.last_seen.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_last_seen(&self, stamp: u16) {
        self.last_seen.store(stamp, Relaxed);
    }

    #[inline]
    fn flags(&self, mask: u8) -> u8 {
        self.flags.load(Relaxed) & mask
    }

    #[inline]
    fn set_flags(&self, mask: u8, flags: u8) {
        self.flags.store(self.flags(!mask) | flags, Relaxed);
    }
}
