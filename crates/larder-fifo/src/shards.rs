//! All shards, and which of them is the next to have an expired entry.

use std::ops::{Deref, DerefMut};

use crossbeam_utils::CachePadded;
use larder_clock::{AtomicTick, Tick, Timeline};

use crate::lender::{self, Lender};
use crate::misses::Misses;
use crate::place::SHARDS;
use crate::shard::Shard;
use crate::sync::{Mutex, unpoisoned};

pub(crate) struct Shards<K, V> {
    lender: Lender<Shard<K, V>>,
    pub(crate) agenda: Box<Agenda>,
    pub(crate) misses: Box<CachePadded<Misses>>,
}

impl<K, V> Shards<K, V> {
    pub(crate) fn new() -> Self {
        let (earliest, shards) = (AtomicTick::new(Tick::NEVER), Mutex::new([Tick::NEVER; SHARDS]));
        Self {
            lender: Lender::new(),
            misses: Box::default(),
            agenda: Box::new(Agenda { timeline: None, earliest, shards }),
        }
    }

    #[inline(always)]
    pub(crate) fn read<R>(&self, shard: usize, read: impl FnOnce(&Shard<K, V>) -> R) -> R {
        self.lender.read(shard, read)
    }

    #[inline(always)]
    pub(crate) fn lock(&self, index: usize) -> Locked<'_, K, V> {
        let shard = self.lender.lock(index);
        Locked { earliest: shard.calendar.earliest(), shard, index, agenda: &self.agenda }
    }

    #[inline]
    pub(crate) fn write<R>(&self, shard: usize, write: impl FnOnce(&mut Shard<K, V>) -> R) -> R {
        write(&mut self.lock(shard))
    }
}

/// A shard that is locked for writing. Letting go of it brings the agenda up to date.
pub(crate) struct Locked<'a, K, V> {
    shard: lender::Locked<'a, Shard<K, V>>,
    index: usize,
    /// What the agenda has for it.
    earliest: Tick,
    agenda: &'a Agenda,
}

impl<K, V> Deref for Locked<'_, K, V> {
    type Target = Shard<K, V>;

    fn deref(&self) -> &Shard<K, V> {
        &self.shard
    }
}

impl<K, V> DerefMut for Locked<'_, K, V> {
    fn deref_mut(&mut self) -> &mut Shard<K, V> {
        &mut self.shard
    }
}

impl<K, V> Drop for Locked<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.shard.calendar.earliest() != self.earliest {
            self.agenda.set(self.index, self.shard.calendar.earliest());
        }
    }
}

/// Each shard's lower bound on its deadlines. Its lock is the innermost.
pub(crate) struct Agenda {
    pub(crate) timeline: Option<Timeline>,
    /// The earliest of them, for those who need no more than a hint.
    earliest: AtomicTick,
    shards: Mutex<[Tick; SHARDS]>,
}

impl Agenda {
    /// The earliest bound, and its shard.
    pub(crate) fn first(&self) -> (Tick, usize) {
        let shards = unpoisoned(self.shards.lock());
        shards.iter().copied().zip(0..).min().expect("there is a shard")
    }

    /// The time, if the cache can tell it and an entry may have expired.
    #[inline]
    pub(crate) fn now_if_due(&self) -> Option<Tick> {
        let (timeline, earliest) = (self.timeline.as_ref()?, self.earliest.load());
        (!earliest.is_never() && !timeline.is_before(earliest)).then(|| timeline.now())
    }

    #[cold]
    fn set(&self, shard: usize, earliest: Tick) {
        let mut shards = unpoisoned(self.shards.lock());
        shards[shard] = earliest;
        self.earliest.store(shards.iter().copied().fold(Tick::NEVER, Tick::min));
    }
}
