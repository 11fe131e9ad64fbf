//! The changes that no writer may overlap: dividing, joining and clearing.

use std::hash::Hash;
use std::{mem, slice};

use super::RawCache;
use crate::entry::Entry;
use crate::ledger::Ledger;
use crate::misses::Misses;
use crate::place::SHARDS;
use crate::shards::{Own, Visitor};
use crate::whole::Closed;

impl<K, V> RawCache<K, V> {
    /// Waits for the writers that are at work, and keeps out the rest. Reads go on, and so do the
    /// changes that need no ledger.
    #[inline(never)]
    pub(super) fn close(&self) -> Closed<'_> {
        let closed = self.whole.close();
        if closed.ledger.is_none() {
            let mut visitor = Visitor::of(&self.shards);
            (0..SHARDS).for_each(|shard| _ = visitor.visit(shard));
        }
        closed
    }

    /// Either way, the cache has only a few thousand entries.
    #[cold]
    pub(super) fn reshape(&self) {
        let mut closed = self.close();
        if !self.whole.has_outgrown(closed.ledger.is_none()) {
            return;
        }
        let mut visitor = Visitor::of(&self.shards);
        if let Some(mut whole) = closed.ledger.take() {
            let mut parts = whole.for_each_shard();
            Ledger::hand_over(slice::from_mut(&mut whole), &mut parts, &mut visitor);
            for (shard, ledger) in parts.into_iter().enumerate() {
                visitor.visit(shard).own =
                    Some(Box::new(Own { ledger, misses: Misses::default() }));
            }
        } else {
            let mut parts = Vec::new();
            for shard in 0..SHARDS {
                parts.extend(visitor.visit(shard).own.take().map(|own| own.ledger));
            }
            let whole = closed.ledger.insert(Ledger::of_whole(self.eviction));
            Ledger::hand_over(&mut parts, slice::from_mut(whole), &mut visitor);
        }
    }
}

impl<K: Hash + Eq, V> RawCache<K, V> {
    /// Removes every entry, in a time that does not depend on their number.
    pub fn clear(&self) -> impl Iterator<Item = Entry<K, V>> + use<K, V> {
        let (mut closed, mut visitor) = (self.close(), Visitor::of(&self.shards));
        let parts: Vec<_> = (0..SHARDS).map(|shard| mem::take(visitor.visit(shard))).collect();
        self.whole.room.give_back(self.whole.room.used());
        // Freeing a large ledger takes time too, so that is left to whoever drops the entries.
        let mut ledger = closed.ledger.replace(Ledger::of_whole(self.eviction));
        drop(visitor);
        parts.into_iter().flat_map(move |part| {
            drop(ledger.take());
            part.shard.into_entries()
        })
    }
}
