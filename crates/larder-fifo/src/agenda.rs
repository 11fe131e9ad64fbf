//! Which shard is the next to have an expired entry.

use std::array;

use crossbeam_utils::CachePadded;
use larder_clock::{AtomicTick, Tick, Timeline};

use crate::place::SHARDS;
use crate::sync::{Mutex, if_free, unpoisoned};

/// A bound that moves later takes no lock, since whoever misses that only looks in vain.
pub(crate) struct Agenda {
    pub(crate) timeline: Option<Timeline>,
    /// No later than any of the shards'. It is written under the lock.
    earliest: AtomicTick,
    /// The innermost lock.
    lock: CachePadded<Mutex<()>>,
    /// Each shard's lower bound on its deadlines, which is written under that shard's lock.
    shards: [AtomicTick; SHARDS],
}

impl Agenda {
    pub(crate) fn new() -> Self {
        let never = || AtomicTick::new(Tick::NEVER);
        let (lock, shards) = (Mutex::new(()).into(), array::from_fn(|_| never()));
        Self { timeline: None, earliest: never(), lock, shards }
    }

    /// No entry expires before this. Whoever brings it forward later sees what the caller did before.
    pub(crate) fn next_expiry(&self) -> Tick {
        let _lock = unpoisoned(self.lock.lock());
        self.first().0
    }

    /// A shard that may have an entry that has expired by `now`.
    pub(crate) fn due_at(&self, now: Tick) -> Option<usize> {
        let (earliest, shard) = self.first();
        (earliest <= now && !earliest.is_never()).then_some(shard)
    }

    /// The time and such a shard, if the cache can tell the time.
    #[inline]
    pub(crate) fn due_now(&self) -> Option<(Tick, usize)> {
        let (timeline, earliest) = (self.timeline.as_ref()?, self.earliest.load());
        if earliest.is_never() || timeline.is_before(earliest) {
            return None;
        }
        self.look_again(timeline.now())
    }

    #[cold]
    fn look_again(&self, now: Tick) -> Option<(Tick, usize)> {
        let shard = self.due_at(now);
        if shard.is_none()
            && let Some(_lock) = if_free(self.lock.try_lock())
        {
            self.earliest.store(self.first().0);
        }
        Some((now, shard?))
    }

    #[cold]
    pub(crate) fn set(&self, shard: usize, earliest: Tick) {
        let is_sooner = earliest < self.shards[shard].load();
        let _lock = is_sooner.then(|| unpoisoned(self.lock.lock()));
        self.shards[shard].store(earliest);
        if is_sooner && earliest < self.earliest.load() {
            self.earliest.store(earliest);
        }
    }

    fn first(&self) -> (Tick, usize) {
        let bounds = self.shards.iter().map(AtomicTick::load).zip(0..);
        bounds.min_by_key(|&(bound, _)| bound).expect("there is a shard")
    }
}
