//! A table of evicted keys and when each was last seen, in three bytes a key and without the keys.

use super::clock::STAMPS;

const WAYS: usize = 8;
/// The bits of a tag that hold its [`Departure`].
const FLAGS: u16 = 3;

/// How an entry left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Departure {
    /// From the small queue, without having been read.
    Unread = 0,
    /// From the small queue, where it was read but not promoted.
    Read = 1,
    /// From the main queue.
    Main = 2,
    /// It has since been missed, and that has been counted.
    Lost = 3,
}

impl Departure {
    #[inline]
    fn in_tag(tag: u16) -> Self {
        [Self::Unread, Self::Read, Self::Main, Self::Lost][usize::from(tag & FLAGS)]
    }
}

/// A short FIFO queue, newest first.
#[derive(Clone, Copy, Default)]
struct Bucket {
    /// A 14-bit fingerprint and the flags, or zero. One lookup in 2,000 matches falsely.
    tags: [u16; WAYS],
    seen: [u8; WAYS],
}

/// Meant to keep a key for `SPAN` turnovers, a power of two. Its times are in 64ths of that, so they
/// wrap after four spans.
#[derive(Default)]
pub(super) struct Ghost<const SPAN: u16> {
    buckets: Vec<Bucket>,
}

impl<const SPAN: u16> Ghost<SPAN> {
    /// The clock's stamps in one unit of time here.
    const UNIT: u16 = SPAN * STAMPS / 64;
    /// The same in turnovers.
    pub(super) const PRECISION: f64 = SPAN as f64 / 64.0;

    pub(super) fn with_room_for(keys: usize) -> Self {
        Self { buckets: vec![Bucket::default(); keys.div_ceil(WAYS)] }
    }

    #[inline]
    pub(super) fn remember(&mut self, hash: u64, departure: Departure, seen: u16, now: u16) {
        let (bucket, fingerprint) = self.locate(hash);
        let Some(bucket) = self.buckets.get_mut(bucket) else { return };
        // Half of the range is left for the time that the key spends here.
        let seen = now.wrapping_sub(now.wrapping_sub(seen).min(128 * Self::UNIT));
        bucket.tags.copy_within(..WAYS - 1, 1);
        bucket.seen.copy_within(..WAYS - 1, 1);
        bucket.tags[0] = fingerprint | departure as u16;
        bucket.seen[0] = (seen / Self::UNIT) as u8;
    }

    /// Forgets a key, and tells how it left and for how many turnovers it was away, rounded up.
    #[inline]
    pub(super) fn take(&mut self, hash: u64, now: u16) -> Option<(Departure, f64)> {
        // The gap stays, or the older keys would linger until their times wrapped.
        self.retag(hash, now, |_| 0)
    }

    /// As [`take`](Self::take), but it goes on knowing the key, as lost.
    pub(super) fn lose(&mut self, hash: u64, now: u16) -> Option<(Departure, f64)> {
        self.retag(hash, now, |tag| tag | Departure::Lost as u16)
    }

    #[inline]
    pub(super) fn departure(&self, hash: u64) -> Option<Departure> {
        self.find(hash).map(|(bucket, way)| Departure::in_tag(self.buckets[bucket].tags[way]))
    }

    #[inline]
    fn retag(&mut self, hash: u64, now: u16, new: impl Fn(u16) -> u16) -> Option<(Departure, f64)> {
        let (bucket, way) = self.find(hash)?;
        let Bucket { tags, seen } = &mut self.buckets[bucket];
        let departure = Departure::in_tag(tags[way]);
        tags[way] = new(tags[way]);
        let units = ((now / Self::UNIT) as u8).wrapping_sub(seen[way]);
        Some((departure, (f64::from(units) + 1.0) * Self::PRECISION))
    }

    #[inline]
    fn find(&self, hash: u64) -> Option<(usize, usize)> {
        let (bucket, fingerprint) = self.locate(hash);
        let tags = &self.buckets.get(bucket)?.tags;
        Some((bucket, tags.iter().position(|tag| tag & !FLAGS == fingerprint)?))
    }

    /// Brings a key's bucket, which may lie across two lines, into the processor's cache.
    #[inline]
    pub(super) fn warm(&self, hash: u64) {
        if let Some(Bucket { tags, seen }) = self.buckets.get(self.locate(hash).0) {
            std::hint::black_box(tags[0] ^ u16::from(seen[WAYS - 1]));
        }
    }

    #[inline]
    fn locate(&self, hash: u64) -> (usize, u16) {
        let bucket = ((hash >> 32) * self.buckets.len() as u64) >> 32;
        (bucket as usize, (hash as u16 & !FLAGS).max(FLAGS + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: Departure = Departure::Read;

    #[test]
    fn a_key_is_recalled_once_with_its_time_away_though_the_clock_wraps() {
        let mut ghost = Ghost::<2>::with_room_for(8);
        ghost.remember(400, READ, u16::MAX - 99, u16::MAX);
        assert_eq!(ghost.take(404, 156), None);
        assert_eq!(ghost.take(400, 156), Some((READ, 1.0 + 1.0 / 32.0)));
        assert_eq!(ghost.take(400, 156), None);
    }

    #[test]
    fn a_key_that_was_idle_for_longer_than_times_reach_does_not_look_young() {
        let mut ghost = Ghost::<2>::with_room_for(8);
        ghost.remember(400, READ, 0, 8 * STAMPS);
        assert!(ghost.take(400, 8 * STAMPS).unwrap().1 > 4.0);
    }
}
