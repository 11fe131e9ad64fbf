//! What belongs to the whole cache and not to a shard, and the rules by which it is divided.
//!
//! A cache begins with one ledger, behind a lock of its own. A large one whose order need not be
//! exact is *divided*: each shard then has a ledger under the shard's lock, and a writer takes no other.
//!
//! Only the holder of the whole cache's lock may wait for a shard while it has another. So nobody may
//! wait for that lock while holding a shard.

use std::sync::atomic::Ordering::{Acquire, Release};

use crossbeam_utils::CachePadded;

use crate::eviction::Eviction;
use crate::ledger::Ledger;
use crate::misses::Misses;
use crate::place::{KeyHash, SHARDS};
use crate::room::Room;
use crate::shards::Own;
use crate::sync::{AtomicBool, Mutex, MutexGuard, if_free, unpoisoned};

/// With fewer entries than this, each shard's policy would have too little to learn from.
const DIVIDE_AT: u64 = if cfg!(larder_shuttle) { 3 } else { 256 * SHARDS as u64 };
const JOIN_BELOW: u64 = DIVIDE_AT.div_ceil(2);
/// A shard makes room alone for an entry that weighs at most one in this many of all that it holds.
const LIGHT: u64 = if cfg!(larder_shuttle) { 1 } else { 8 };

pub(crate) struct Whole {
    pub(crate) eviction: Eviction,
    /// Whether a shard's lock is enough for using its ledger. Written under the lock.
    shards_work_alone: AtomicBool,
    pub(crate) room: CachePadded<Room>,
    /// Those of a cache that is not divided.
    pub(crate) misses: CachePadded<Misses>,
    /// `None` if the cache is divided.
    ledger: Mutex<Option<Ledger>>,
    /// Held by whoever is next in line for the ledger.
    turnstile: Mutex<()>,
}

pub(crate) type Guard<'a> = MutexGuard<'a, Option<Ledger>>;

impl Whole {
    pub(crate) fn new(eviction: Eviction, capacity: usize, max_weight: u64) -> Box<Self> {
        Box::new(Self {
            eviction,
            shards_work_alone: AtomicBool::new(false),
            room: Room::new(capacity, max_weight).into(),
            misses: CachePadded::default(),
            ledger: Mutex::new(Some(Ledger::of_whole(eviction))),
            turnstile: Mutex::new(()),
        })
    }

    pub(crate) fn lock(&self) -> Guard<'_> {
        self.try_lock().unwrap_or_else(|| {
            let _next = unpoisoned(self.turnstile.lock());
            unpoisoned(self.ledger.lock())
        })
    }

    /// Call after a long step, with no shard locked. A mutex is not fair, so a thread that took the
    /// lock again at once could keep a sleeping one out for any number of steps.
    pub(crate) fn give_way(&self) {
        drop(self.turnstile.lock());
    }

    pub(crate) fn try_lock(&self) -> Option<Guard<'_>> {
        if_free(self.ledger.try_lock())
    }

    /// Ask with a shard locked. The answer holds for as long as that is.
    #[inline]
    pub(crate) fn shards_work_alone(&self) -> bool {
        self.shards_work_alone.load(Acquire)
    }

    /// Leaves a note for the ledger of the key's shard.
    #[inline(never)]
    pub(crate) fn note_miss(&self, hash: KeyHash, own: Option<&Own>) {
        if self.eviction == Eviction::Adaptive {
            own.map_or(&*self.misses, |own| &own.misses).note(hash);
        }
    }

    /// Takes the lock, and sends every writer that comes later to it.
    pub(crate) fn close(&self) -> Closed<'_> {
        let ledger = self.lock();
        self.shards_work_alone.store(false, Release);
        Closed { whole: self, ledger }
    }

    /// Whether a cache that `is_divided`, or is not, has come to a size for the other form.
    #[inline]
    pub(crate) fn has_outgrown(&self, is_divided: bool) -> bool {
        let len = self.room.len.used();
        if is_divided {
            len < JOIN_BELOW
        } else {
            len >= DIVIDE_AT && self.eviction == Eviction::Adaptive
        }
    }

    /// Whether a shard's ledger has enough to make room for an entry of this weight.
    #[inline]
    pub(crate) fn can_make_room(ledger: &Ledger, weight: u64) -> bool {
        weight <= ledger.queues.weight() / LIGHT
    }

    /// Whether a shard's ledger has well under its share of the entries.
    #[inline]
    pub(crate) fn is_lean(&self, ledger: &Ledger) -> bool {
        ledger.queues.len() as u64 * (8 * SHARDS as u64) < self.room.len.used() * 7
    }
}

/// The lock, for a change that no writer may overlap.
pub(crate) struct Closed<'a> {
    whole: &'a Whole,
    pub(crate) ledger: Guard<'a>,
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.whole.shards_work_alone.store(self.ledger.is_none(), Release);
    }
}
