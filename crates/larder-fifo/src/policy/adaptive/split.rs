//! The small queue's share of the cache.
//!
//! A key that returns is a hit that more room in its queue would have had. Each return moves the
//! boundary by that hit divided by the room that it would have taken, so the boundary rests where
//! one more entry is worth the same to both queues.

use std::mem;

use super::history::{RECENT, Recent};
use crate::queues::Queue;

const LEAST: f64 = 0.005;
/// The share in a new cache.
pub(super) const FIRST: f64 = 0.02;
const MOST: f64 = 0.9;
/// Beyond this share, recency predicts reads better than frequency does.
const RECENCY: f64 = 0.15;
/// No small queue could keep a key for this many turnovers. It is over one, since the misses that
/// a larger queue would have saved are counted in it.
const REACH: f64 = 1.5;
/// What a late return weighs beside the others: it only hints at a hit, where they prove one.
const LATE: f64 = 0.1;
/// The share that written values are given before anything is known of when they are read.
const FOR_WRITES: f64 = 0.5;
/// Each of the first ones claims this many times its own room, since loaded keys queue among them.
const CLAIM: f64 = 8.0;

#[derive(Clone)]
pub(super) struct Split {
    small: f64,
    /// The main queue's share of recent evictions.
    from_main: f64,
    /// What is left of [`FOR_WRITES`].
    unclaimed: f64,
    /// What the small queue has given up until it turns out to need it.
    lent: f64,
}

impl Split {
    pub(super) fn new() -> Self {
        Self { small: FIRST, from_main: 0.1, unclaimed: FOR_WRITES, lent: 0.0 }
    }

    #[inline]
    pub(super) fn small_share(&self) -> f64 {
        self.small
    }

    #[inline]
    pub(super) fn favours_frequency(&self) -> bool {
        self.small < RECENCY
    }

    /// If most victims come from the main queue, most of what leaves the small one was read there.
    /// The written values' share is then in use, and a smaller queue would lose them all.
    #[inline]
    pub(super) fn small_has_room_to_give(&self) -> bool {
        self.from_main < 0.5 || self.small > FOR_WRITES
    }

    /// How many times as long as a key was away its victim must have been idle. One short absence
    /// may be luck, and the less recency counts, the likelier that is: from 1.4 to about 5.
    #[inline]
    pub(super) fn margin(&self) -> f64 {
        1.0 + 0.4 / (0.1 + self.small)
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, queue: Queue, step: f64) {
        self.from_main += (f64::from(queue == Queue::Main) - self.from_main) * step;
    }

    /// A key that the main queue evicted is back. To keep it, that queue needed room for all of its
    /// keys that are remembered. Here and below, `step` is one entry's share of the cache.
    pub(super) fn note_return_from_main(&mut self, step: f64) {
        self.shift(-step / (f64::from(RECENT) * self.from_main.max(0.02)));
    }

    /// A key that the small queue evicted is back, while the main queue holds an idler entry.
    pub(super) fn note_early_return(&mut self, away: f64, step: f64) {
        if away < REACH {
            // Over all absences these weights sum to about one, and favour those just out of reach.
            // A tiny queue looks further ahead than its own length, or it would be slow to grow.
            let horizon = self.small.max(0.1);
            let room = (away - Recent::PRECISION).max(self.small).max(0.05);
            self.shift(step * horizon / (room * room));
        }
    }

    /// A value was written that takes this share of the cache. Whether it will be read is known only
    /// once it would be lost, so it gets the benefit of the doubt.
    #[inline]
    pub(super) fn note_write(&mut self, share: f64) {
        let claimed = self.unclaimed.min(CLAIM * share);
        self.unclaimed -= claimed;
        self.small = self.small.max((self.small + claimed).min(FOR_WRITES));
    }

    /// A key that the small queue evicted was missed, and has not come back.
    pub(super) fn note_loss(&mut self, away: f64, step: f64) {
        // Those that were evicted before the queue last grew say nothing of its present size.
        if away * 1.25 > self.small {
            self.note_early_return(away, step);
        }
    }

    /// A key is back, but the main queue's entries are all in more recent use, as in a loop. They
    /// hit only as long as they stay, so they get the room.
    pub(super) fn note_late_return(&mut self, away: f64, step: f64) {
        self.shift(-step * LATE / away.max(0.1));
    }

    /// Lends the main queue the room of one entry, if the small one has more than that.
    pub(super) fn lend(&mut self, step: f64) -> bool {
        let has_more = self.small > LEAST.max(step);
        self.lend_beyond(self.small - step);
        has_more
    }

    /// Lends the main queue all that the small one has beyond this share.
    pub(super) fn lend_beyond(&mut self, share: f64) {
        let share = share.clamp(LEAST, MOST);
        self.lent += self.small - share;
        (self.small, self.unclaimed) = (share, 0.0);
    }

    pub(super) fn forgive_loan(&mut self) {
        self.lent = 0.0;
    }

    #[inline]
    pub(super) fn call_in_loan(&mut self) {
        self.small = (self.small + mem::take(&mut self.lent)).clamp(LEAST, MOST);
    }

    fn shift(&mut self, by: f64) {
        // In a small cache, one key would otherwise throw the boundary from end to end.
        let by = by.clamp(-self.small / 2.0, self.small / 2.0);
        self.small = (self.small + by).clamp(LEAST, MOST);
    }
}
