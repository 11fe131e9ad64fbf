//! Where an entry lives.

pub(crate) const SHARDS: usize = if cfg!(larder_shuttle) { 2 } else { 32 };

const SLOT_BITS: u32 = 27;

/// A shard and a slot in it, in four bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place(u32);

impl Place {
    /// The end of a queue.
    pub(crate) const NOWHERE: Self = Self(u32::MAX);
    /// Slots are numbered below this, which keeps `NOWHERE` free.
    pub(crate) const SLOTS: usize = (1 << SLOT_BITS) - 1;

    #[inline]
    pub(crate) fn new(shard: usize, slot: usize) -> Self {
        Self(((shard << SLOT_BITS) | slot) as u32)
    }

    #[inline]
    pub(crate) fn shard(self) -> usize {
        (self.0 >> SLOT_BITS) as usize
    }

    #[inline]
    pub(crate) fn slot(self) -> usize {
        self.0 as usize & Self::SLOTS
    }
}

/// The parts of a key's hash: the shard that it picks, and 32 bits for use within it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeyHash {
    pub(crate) shard: usize,
    /// Never zero.
    pub(crate) bits: u32,
}

impl KeyHash {
    #[inline]
    pub(crate) fn new(hash: u64) -> Self {
        Self { shard: (hash >> 32) as usize % SHARDS, bits: (hash as u32).max(1) }
    }

    #[inline]
    pub(crate) fn pack(self) -> u64 {
        (self.shard as u64) << 32 | u64::from(self.bits)
    }
}

/// Appends to a vector that has an item for each slot. Growing by a sixteenth, not by doubling,
/// keeps the bytes per entry nearly the same at every size.
#[inline]
pub(crate) fn push_slot<T>(slots: &mut Vec<T>, item: T) {
    if slots.len() == slots.capacity() {
        slots.reserve_exact(slots.len() / 16 + 4);
    }
    slots.push(item);
}

/// Cuts such a vector down, and gives the memory back.
pub(crate) fn keep_slots<T>(slots: &mut Vec<T>, len: usize) {
    slots.truncate(len);
    slots.shrink_to_fit();
}
