//! All shards, each behind its lock.

use std::hint::black_box;
use std::ops::{Deref, DerefMut};

use larder_clock::Tick;

use crate::agenda::Agenda;
use crate::ledger::Ledger;
use crate::lender::{self, Lender};
use crate::misses::Misses;
use crate::place::{KeyHash, Place};
use crate::shard::Shard;
use crate::slots::{Seen, Slots};

/// What one lock guards.
#[repr(C)] // What a hit reads comes first.
pub(crate) struct Part<K, V> {
    pub(crate) shard: Shard<K, V>,
    /// Only in a divided cache.
    pub(crate) own: Option<Box<Own>>,
}

/// A shard's own ledger, and the misses that wait for it.
pub(crate) struct Own {
    pub(crate) ledger: Ledger,
    pub(crate) misses: Misses,
}

impl<K, V> Part<K, V> {
    /// Reads ahead what a new key and its likely victim need, and the victim after that, so that
    /// those cache misses overlap. One after another, they are most of an insert's time.
    #[inline(never)]
    pub(crate) fn warm(&self, new: KeyHash, weight: u64) {
        let Self { shard, own: Some(own) } = self else { return };
        shard.index.warm(new.bits);
        let Some(place) = own.ledger.candidate(weight) else { return };
        let victim = shard.held(place.slot());
        shard.index.warm(victim.hash.get());
        own.ledger.warm([new, KeyHash { bits: victim.hash.get(), ..new }]);
        let next = own.ledger.queues.next(victim.usage.queue(), Some(place));
        if let Some(next) = next.and_then(|next| shard.get(next.slot())) {
            black_box((next.hash, next.deadline()));
        }
    }
}

impl<K, V> Default for Part<K, V> {
    fn default() -> Self {
        Self { shard: Shard::default(), own: None }
    }
}

pub(crate) struct Shards<K, V> {
    lender: Lender<Part<K, V>>,
    pub(crate) agenda: Box<Agenda>,
}

impl<K, V> Shards<K, V> {
    pub(crate) fn new() -> Self {
        Self { lender: Lender::new(), agenda: Box::new(Agenda::new()) }
    }

    #[inline(always)]
    pub(crate) fn read<R>(&self, shard: usize, read: impl FnOnce(&Part<K, V>) -> R) -> R {
        self.lender.read(shard, read)
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Locked<'_, K, V> {
        self.locked(index, self.lender.lock(index))
    }

    pub(crate) fn try_lock(&self, index: usize) -> Option<Locked<'_, K, V>> {
        Some(self.locked(index, self.lender.try_lock(index)?))
    }

    #[inline]
    fn locked<'a>(
        &'a self,
        index: usize,
        part: lender::Locked<'a, Part<K, V>>,
    ) -> Locked<'a, K, V> {
        Locked { earliest: part.shard.calendar.earliest(), part, index, agenda: &self.agenda }
    }
}

/// A part that is locked for writing. Letting go of it brings the agenda up to date.
pub(crate) struct Locked<'a, K, V> {
    part: lender::Locked<'a, Part<K, V>>,
    pub(crate) index: usize,
    /// What the agenda has for it.
    earliest: Tick,
    agenda: &'a Agenda,
}

impl<K, V> Deref for Locked<'_, K, V> {
    type Target = Part<K, V>;

    fn deref(&self) -> &Part<K, V> {
        &self.part
    }
}

impl<K, V> DerefMut for Locked<'_, K, V> {
    fn deref_mut(&mut self) -> &mut Part<K, V> {
        &mut self.part
    }
}

impl<K, V> Drop for Locked<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.part.shard.calendar.earliest() != self.earliest {
            self.agenda.set(self.index, self.part.shard.calendar.earliest());
        }
    }
}

/// Locks one shard after another, for whoever holds the whole cache's lock.
pub(crate) struct Visitor<'a, K, V> {
    shards: &'a Shards<K, V>,
    last: Option<Locked<'a, K, V>>,
}

impl<'a, K, V> Visitor<'a, K, V> {
    #[inline]
    pub(crate) fn of(shards: &'a Shards<K, V>) -> Self {
        Self { shards, last: None }
    }

    #[inline(never)]
    pub(crate) fn visit(&mut self, index: usize) -> &mut Part<K, V> {
        self.last.take_if(|last| last.index != index);
        self.last.get_or_insert_with(|| self.shards.lock(index))
    }
}

impl<K, V> Slots for Visitor<'_, K, V> {
    fn look(&mut self, place: Place) -> Seen<'_> {
        self.visit(place.shard()).shard.look(place.slot())
    }
}
