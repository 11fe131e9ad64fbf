//! The bounds of the whole cache, and how much of them is in use.
//!
//! Only whoever holds a ledger takes room or gives it back, and a bound changes only while no other
//! ledger is held. A new entry that takes the place of one as heavy changes nothing here, so the
//! writers of a full cache only read it.

use std::ops::{Add, Sub};
use std::sync::atomic::Ordering::Relaxed;

use crate::sync::AtomicU64;

/// Half of what a `Place` can name, since shards do not fill evenly.
const MOST_ENTRIES: u64 = 1 << 31;

/// A number of entries, and their weight.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) len: u64,
    pub(crate) weight: u64,
}

impl Size {
    #[inline]
    pub(crate) fn of_one(weight: u64) -> Self {
        Self { len: 1, weight }
    }
}

impl Add for Size {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { len: self.len + other.len, weight: self.weight + other.weight }
    }
}

/// Stops at zero.
impl Sub for Size {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        let len = self.len.saturating_sub(other.len);
        Self { len, weight: self.weight.saturating_sub(other.weight) }
    }
}

pub(crate) struct Room {
    pub(crate) len: Bound<MOST_ENTRIES>,
    pub(crate) weight: Bound<{ u64::MAX }>,
}

impl Room {
    pub(crate) fn new(capacity: usize, max_weight: u64) -> Self {
        Self { len: Bound::new(capacity as u64), weight: Bound::new(max_weight) }
    }

    pub(crate) fn used(&self) -> Size {
        Size { len: self.len.used(), weight: self.weight.used() }
    }

    /// Whether an entry of this weight fits once all others are gone.
    #[inline]
    pub(crate) fn could_hold(&self, weight: u64) -> bool {
        self.len.most() > 0 && weight <= self.weight.most()
    }

    /// The share of the tighter bound that is in use.
    pub(crate) fn fullness(&self) -> f64 {
        self.len.share().max(self.weight.share())
    }

    /// Whether a bound has been lowered below what is in use.
    pub(crate) fn is_exceeded(&self) -> bool {
        self.len.used() > self.len.most() || self.weight.used() > self.weight.most()
    }

    /// Gives back the room that was `freed` and takes what is `wanted`, or else does neither.
    #[inline]
    pub(crate) fn trade(&self, freed: Size, wanted: Size) -> bool {
        let more = wanted - freed;
        freed == wanted || (self.has_room_for(more) && self.settle(more, freed - wanted))
    }

    #[inline]
    pub(crate) fn has_room_for(&self, more: Size) -> bool {
        self.len.has_room(more.len) && self.weight.has_room(more.weight)
    }

    fn settle(&self, more: Size, less: Size) -> bool {
        if !self.len.take(more.len) {
            return false;
        }
        let fits = self.weight.take(more.weight);
        self.give_back(if fits { less } else { Size { len: more.len, weight: 0 } });
        fits
    }

    #[inline]
    pub(crate) fn give_back(&self, freed: Size) {
        self.len.give_back(freed.len);
        self.weight.give_back(freed.weight);
    }
}

/// A count that is raised only within what it is set to, and within `LIMIT`.
pub(crate) struct Bound<const LIMIT: u64> {
    most: AtomicU64,
    used: AtomicU64,
}

impl<const LIMIT: u64> Bound<LIMIT> {
    fn new(most: u64) -> Self {
        Self { most: AtomicU64::new(most), used: AtomicU64::new(0) }
    }

    #[inline]
    pub(crate) fn most(&self) -> u64 {
        self.most.load(Relaxed)
    }

    pub(crate) fn set_most(&self, most: u64) {
        self.most.store(most, Relaxed);
    }

    #[inline]
    pub(crate) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    fn share(&self) -> f64 {
        self.used() as f64 / self.most() as f64
    }

    #[inline]
    fn plus(&self, used: u64, more: u64) -> Option<u64> {
        used.checked_add(more).filter(|&sum| sum <= self.most().min(LIMIT))
    }

    #[inline]
    fn has_room(&self, more: u64) -> bool {
        more == 0 || self.plus(self.used(), more).is_some()
    }

    fn take(&self, more: u64) -> bool {
        more == 0 || self.used.fetch_update(Relaxed, Relaxed, |used| self.plus(used, more)).is_ok()
    }

    #[inline]
    fn give_back(&self, freed: u64) {
        if freed > 0 {
            self.used.fetch_sub(freed, Relaxed);
        }
    }
}
