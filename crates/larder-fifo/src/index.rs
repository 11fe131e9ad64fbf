//! Finds a shard's slots by hash, nearly always on one cache line.
//!
//! A general hash table keeps its tags apart from its items, so that a lookup in a large one waits for
//! memory twice, and an insert that evicts four times. Here one word holds a slot's number and, in the
//! bits that this leaves, a tag. Removals leave no tombstones, so a full cache never rebuilds it.

use std::hint::black_box;

/// The words of a bucket that name slots. One more counts.
const WAYS: usize = 15;
/// How many slots there are for each bucket at most. Any more, and lookups often read two.
const LOAD: usize = 11;
/// Set in every tag, and in neither an empty word nor the counts.
const IN_USE: u32 = 1 << 31;
/// The counts are the bucket's length, and this for each word that passed it because it was full.
const PASSED: u32 = 16;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([u32; WAYS + 1]);

impl Bucket {
    #[inline(always)]
    fn len(&self) -> usize {
        (self.0[WAYS] % PASSED) as usize
    }

    #[inline(always)]
    fn was_passed(&self) -> bool {
        self.0[WAYS] >= PASSED
    }

    /// The bitwise or of what `each` makes of the words, which compiles to a few vector instructions.
    #[inline(always)]
    fn gather(&self, each: impl Fn(u32, u32) -> u32) -> u32 {
        (0..=WAYS).fold(0, |all, way| all | each(way as u32, self.0[way]))
    }
}

/// What one look at the index says of a hash.
pub(crate) enum Guess {
    Absent,
    /// Most likely this slot. Otherwise [`Index::candidates`] has the answer.
    Try(usize),
}

#[derive(Default)]
pub(crate) struct Index {
    buckets: Box<[Bucket]>,
    /// How many low bits of a word are a slot's number.
    slot_bits: u32,
    /// The others.
    tag_mask: u32,
}

impl Index {
    /// An empty index with room for the slots below a number, and for 40% more.
    pub(crate) fn for_slots(slots: usize) -> Self {
        let buckets = (slots + slots * 2 / 5).div_ceil(LOAD);
        let slot_bits = (buckets * LOAD).next_power_of_two().ilog2();
        let buckets = vec![Bucket::default(); buckets].into();
        Self { buckets, slot_bits, tag_mask: u32::MAX << slot_bits }
    }

    #[inline]
    pub(crate) fn has_room_for(&self, slot: usize) -> bool {
        slot < self.buckets.len() * LOAD
    }

    /// Brings a hash's bucket into the processor's cache.
    #[inline]
    pub(crate) fn warm(&self, hash: u32) {
        black_box(self.buckets.get(self.home(hash)).map_or(0, |bucket| bucket.0[WAYS]));
    }

    #[inline(always)]
    pub(crate) fn guess(&self, hash: u32) -> Guess {
        let Some(bucket) = self.buckets.get(self.home(hash)) else { return Guess::Absent };
        let tag = self.tag(hash);
        match bucket.gather(|_, word| if word & self.tag_mask == tag { word } else { 0 }) {
            0 if !bucket.was_passed() => Guess::Absent,
            word => Guess::Try((word & !self.tag_mask) as usize),
        }
    }

    /// Offers `is_found` every slot that was added with this hash, and seldom another, until it is.
    #[inline(never)]
    pub(crate) fn candidates(
        &self,
        hash: u32,
        is_found: &mut dyn FnMut(usize) -> bool,
    ) -> Option<usize> {
        let (tag, mut at) = (self.tag(hash), self.home(hash));
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[at];
            let mut ways = bucket.gather(|way, word| u32::from(word & self.tag_mask == tag) << way);
            while ways != 0 {
                let slot = (bucket.0[ways.trailing_zeros() as usize] & !self.tag_mask) as usize;
                if is_found(slot) {
                    return Some(slot);
                }
                ways &= ways - 1;
            }
            if !bucket.was_passed() {
                break;
            }
            at = self.after(at);
        }
        None
    }

    /// Adds a slot that it [has room for](Self::has_room_for), and that is not in it.
    pub(crate) fn add(&mut self, hash: u32, slot: usize) {
        let (word, mut at) = (self.tag(hash) | slot as u32, self.home(hash));
        while self.buckets[at].len() == WAYS {
            self.buckets[at].0[WAYS] += PASSED;
            at = self.after(at);
        }
        let bucket = &mut self.buckets[at];
        bucket.0[bucket.len()] = word;
        bucket.0[WAYS] += 1;
    }

    /// Removes a slot that was added with this hash.
    pub(crate) fn remove(&mut self, hash: u32, slot: usize) {
        let (wanted, mut at) = (self.tag(hash) | slot as u32, self.home(hash));
        loop {
            let bucket = &mut self.buckets[at];
            let found = bucket.gather(|way, word| if word == wanted { way + 1 } else { 0 });
            if let Some(way) = found.checked_sub(1) {
                let last = bucket.len() - 1;
                bucket.0[way as usize] = bucket.0[last];
                bucket.0[last] = 0;
                return bucket.0[WAYS] -= 1;
            }
            assert!(bucket.was_passed(), "only slots that were added are removed");
            bucket.0[WAYS] -= PASSED;
            at = self.after(at);
        }
    }

    /// By the high bits of the hash.
    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    /// From the low bits.
    #[inline(always)]
    fn tag(&self, hash: u32) -> u32 {
        hash << self.slot_bits | IN_USE
    }

    fn after(&self, at: usize) -> usize {
        if at + 1 == self.buckets.len() { 0 } else { at + 1 }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// `spread` leaves the hashes few tags or few homes, so that they collide and wrap around.
        #[test]
        fn it_offers_every_slot_that_is_in_it_and_is_clean_once_they_are_gone(
            spread in prop::sample::select(vec![u32::MAX, 0xC000_0003, 0xFF, 0]),
            steps in prop::collection::vec((0..110_usize, any::<u32>(), 0..8), 0..400),
        ) {
            let (mut index, mut hashes) = (Index::for_slots(78), [None; 110]);
            assert!(index.has_room_for(109) && !index.has_room_for(110));
            for (slot, hash, luck) in steps {
                hashes[slot].take().inspect(|&old| index.remove(old, slot));
                hashes[slot] = (luck > 0).then_some(hash | !spread);
                hashes[slot].inspect(|&new| index.add(new, slot));
            }
            for slot in 0..hashes.len() {
                let Some(hash) = hashes[slot] else { continue };
                assert!(matches!(index.guess(hash), Guess::Try(_)));
                let mut offered = Vec::new();
                index.candidates(hash, &mut |it| { offered.push(it); false });
                assert!(offered.iter().all(|&it| hashes[it].is_some()));
                assert_eq!(offered.iter().filter(|&&it| it == slot).count(), 1);
                index.remove(hash, slot);
                hashes[slot] = None;
            }
            assert!(index.buckets.iter().all(|bucket| bucket.0 == [0; WAYS + 1]));
        }
    }
}
