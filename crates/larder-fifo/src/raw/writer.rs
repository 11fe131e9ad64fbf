//! The locks for changing which entries a shard holds, and the changes that they allow.

use larder_clock::Tick;

use super::RawCache;
use crate::entry::Entry;
use crate::ledger::Ledger;
use crate::misses::Misses;
use crate::place::Place;
use crate::removed::{Cause, Removed};
use crate::room::Size;
use crate::shard::Shard;
use crate::shards::{Locked, Part, Visitor};
use crate::slots::{Seen, Slots};
use crate::whole::Guard;

/// A shard, and the right to use the ledger that its entries are in.
pub(super) struct Writer<'a, K, V> {
    pub(super) part: Locked<'a, K, V>,
    pub(super) whole: Option<Guard<'a>>,
}

/// How a writer can get at the entries of other shards.
#[derive(Clone, Copy)]
pub(super) enum Others {
    InTheSameLedger,
    IfFree,
    Awaited,
}

impl<K, V> Writer<'_, K, V> {
    #[inline]
    pub(super) fn others(&self) -> Others {
        match (&self.part.own, &self.whole) {
            (None, _) => Others::InTheSameLedger,
            (Some(_), None) => Others::IfFree,
            (Some(_), Some(_)) => Others::Awaited,
        }
    }
}

impl<K, V> RawCache<K, V> {
    #[inline(never)]
    pub(super) fn writer(&self, shard: usize) -> Writer<'_, K, V> {
        self.upgrade(self.shards.lock(shard)).unwrap_or_else(|| self.writer_of_whole(shard))
    }

    /// `None` if that would mean waiting, for which the shard has to be let go.
    #[inline(always)]
    pub(super) fn upgrade<'a>(&'a self, part: Locked<'a, K, V>) -> Option<Writer<'a, K, V>> {
        let whole =
            if self.whole.shards_work_alone() { None } else { Some(self.whole.try_lock()?) };
        Some(Writer { part, whole })
    }

    #[inline(never)]
    pub(super) fn writer_of_whole(&self, shard: usize) -> Writer<'_, K, V> {
        let whole = Some(self.whole.lock());
        Writer { part: self.shards.lock(shard), whole }
    }

    /// Lets go, and then divides or joins the cache if its size calls for that.
    #[inline]
    pub(super) fn finish(&self, writer: Writer<'_, K, V>) {
        let is_divided = writer.part.own.is_some();
        drop(writer);
        if self.whole.has_outgrown(is_divided) {
            self.reshape();
        }
    }

    #[inline]
    pub(super) fn edit<'e>(&'e self, writer: &'e mut Writer<'_, K, V>) -> Edit<'e, K, V> {
        let (index, Part { shard, own }) = (writer.part.index, &mut *writer.part);
        let (ledger, misses) = match own {
            Some(own) => (&mut own.ledger, &own.misses),
            None => {
                let ledger = writer.whole.as_deref_mut().and_then(Option::as_mut);
                (ledger.expect("a shard with no ledger is in the whole's"), &*self.whole.misses)
            }
        };
        Edit { ledger, misses, reach: Reach { index, shard, others: Visitor::of(&self.shards) } }
    }

    /// Takes an entry of the writer's shard out, and gives its room back.
    #[inline(never)]
    pub(super) fn remove(&self, mut writer: Writer<'_, K, V>, slot: usize) -> Entry<K, V> {
        let mut edit = self.edit(&mut writer);
        let (entry, size) = edit.take(slot);
        self.whole.room.give_back(size);
        edit.tidy();
        drop(edit);
        self.finish(writer);
        entry
    }

    /// Frees the expired entries of one block of a shard, and counts them.
    #[inline(never)]
    pub(super) fn sweep_shard(&self, shard: usize, now: Tick, removed: &mut Removed<K, V>) -> u64 {
        let (mut writer, mut freed) = (self.writer(shard), Size::default());
        let mut edit = self.edit(&mut writer);
        for slot in edit.reach.shard.calendar.take_due(now).unwrap_or_default() {
            match edit.reach.shard.get(slot).map(Entry::deadline) {
                Some(deadline) if now < deadline => edit.reach.shard.calendar.note(slot, deadline),
                Some(_) => {
                    let (entry, size) = edit.take(slot);
                    removed.push(entry, Cause::Expired);
                    freed = freed + size;
                }
                None => {}
            }
        }
        self.whole.room.give_back(freed);
        edit.tidy();
        drop(edit);
        self.finish(writer);
        freed.len
    }
}

/// A ledger and the entries that are in it.
pub(super) struct Edit<'a, K, V> {
    pub(super) ledger: &'a mut Ledger,
    pub(super) misses: &'a Misses,
    pub(super) reach: Reach<'a, K, V>,
}

/// The shard that a writer holds, and the others, which only the whole's ledger names.
pub(super) struct Reach<'a, K, V> {
    index: usize,
    pub(super) shard: &'a mut Shard<K, V>,
    others: Visitor<'a, K, V>,
}

impl<K, V> Reach<'_, K, V> {
    #[inline]
    fn shard_of(&mut self, place: Place) -> &mut Shard<K, V> {
        if place.shard() == self.index {
            self.shard
        } else {
            &mut self.others.visit(place.shard()).shard
        }
    }
}

impl<K, V> Slots for Reach<'_, K, V> {
    fn look(&mut self, place: Place) -> Seen<'_> {
        self.shard_of(place).look(place.slot())
    }
}

/// Each of these leaves it to the caller to give the room back, and to [`tidy`](Self::tidy).
impl<K, V> Edit<'_, K, V> {
    fn take(&mut self, slot: usize) -> (Entry<K, V>, Size) {
        let (entry, weight) = (self.reach.shard.take(slot), self.reach.shard.weight(slot));
        self.ledger.queues.unlink(entry.usage.queue(), Place::new(self.reach.index, slot), weight);
        (entry, Size::of_one(weight))
    }

    /// As [`Ledger::evict`].
    #[inline]
    pub(super) fn evict(
        &mut self,
        joining_small: u64,
        passed: &mut usize,
        removed: &mut Removed<K, V>,
    ) -> Option<Size> {
        let place = self.ledger.evict(joining_small, passed, &mut self.reach)?;
        let is_other = place.shard() != self.reach.index;
        let shard = self.reach.shard_of(place);
        let size = Size::of_one(shard.weight(place.slot()));
        removed.push(shard.take(place.slot()), Cause::Evicted);
        if is_other && shard.is_untidy() {
            tidy(shard, place.shard(), self.ledger);
        }
        Some(size)
    }

    /// Gives back the shard's memory if it is mostly empty. All its entries must be in a queue.
    #[inline]
    pub(super) fn tidy(&mut self) {
        if self.reach.shard.is_untidy() {
            tidy(self.reach.shard, self.reach.index, self.ledger);
        }
    }
}

#[cold]
fn tidy<K, V>(shard: &mut Shard<K, V>, index: usize, ledger: &mut Ledger) {
    let len = shard.tidy(|from, to, entry| {
        ledger.queues.relocate(entry.usage.queue(), Place::new(index, from), Place::new(index, to));
    });
    if let Some(len) = len {
        ledger.keep_slots(index, len);
    }
}
