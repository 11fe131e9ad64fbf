//! The part of the cache that readers see: entries in numbered slots, and an index by hash.

use std::borrow::Borrow;
use std::hint::black_box;
use std::mem;

use hashbrown::HashTable;

use crate::calendar::Calendar;
use crate::entry::Entry;
use crate::place::{Place, keep_slots, push_slot};
use crate::slots::Seen;
use crate::weights::Weights;

enum Slot<K, V> {
    Held(Entry<K, V>),
    /// Links to the next vacant slot.
    Vacant(Option<u32>),
}

impl<K, V> Slot<K, V> {
    #[inline]
    fn entry(&self) -> Option<&Entry<K, V>> {
        match self {
            Self::Held(entry) => Some(entry),
            Self::Vacant(_) => None,
        }
    }
}

/// The index holds slot numbers, not entries, because a table is between 44% and 88% full and an
/// empty bucket should be cheap.
#[repr(C)] // What a hit reads comes first.
pub(crate) struct Shard<K, V> {
    index: HashTable<u32>,
    slots: Vec<Slot<K, V>>,
    vacant: Option<u32>,
    weights: Weights,
    pub(crate) calendar: Calendar,
}

/// The table takes its bucket from the low bits and its tag from the high ones.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn rehash<K, V>(slots: &[Slot<K, V>]) -> impl Fn(&u32) -> u64 {
    |&slot| slots[slot as usize].entry().map_or(0, |entry| widen(entry.hash.get()))
}

impl<K, V> Shard<K, V> {
    #[inline(always)]
    pub(crate) fn find<Q: Eq + ?Sized>(&self, hash: u32, key: &Q) -> Option<(usize, &Entry<K, V>)>
    where
        K: Borrow<Q>,
    {
        // The table reads its tags and only then a bucket. Touching the likely bucket now makes the
        // two cache misses overlap, which saves a quarter of a hit in a large cache.
        black_box(self.index.get_bucket(hash as usize & (self.index.num_buckets() - 1)).copied());
        let mut found = None;
        self.index
            .find(widen(hash), |&slot| {
                found = self.get(slot as usize).filter(|entry| entry.key.borrow() == key);
                found.is_some()
            })
            .and_then(|&slot| Some((slot as usize, found?)))
    }

    /// The slot of the entry that has the same key.
    #[inline(never)]
    pub(crate) fn slot_of(&self, entry: &Entry<K, V>) -> Option<usize>
    where
        K: Eq,
    {
        Some(self.find(entry.hash.get(), &entry.key)?.0)
    }

    /// The entries whose keys have this hash.
    pub(crate) fn with_hash(&self, hash: u32) -> impl Iterator<Item = &Entry<K, V>> {
        let entries = self.index.iter_hash(widen(hash)).map(|&slot| self.held(slot as usize));
        entries.filter(move |entry| entry.hash.get() == hash)
    }

    #[inline]
    pub(crate) fn look(&self, slot: usize) -> Seen<'_> {
        let Entry { usage, hash, .. } = self.held(slot);
        Seen { usage, hash: hash.get(), weight: self.weight(slot) }
    }

    #[inline]
    pub(crate) fn get(&self, slot: usize) -> Option<&Entry<K, V>> {
        self.slots.get(slot)?.entry()
    }

    #[inline]
    pub(crate) fn held(&self, slot: usize) -> &Entry<K, V> {
        self.get(slot).expect("the queues and the index name only held slots")
    }

    #[inline]
    pub(crate) fn held_mut(&mut self, slot: usize) -> &mut Entry<K, V> {
        match &mut self.slots[slot] {
            Slot::Held(entry) => entry,
            Slot::Vacant(_) => unreachable!("the index names only held slots"),
        }
    }

    /// The weight of the slot's entry, or of its last one.
    #[inline]
    pub(crate) fn weight(&self, slot: usize) -> u64 {
        self.weights.get(slot)
    }

    /// The number of slots, held or vacant.
    pub(crate) fn slots(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = Entry<K, V>> {
        self.slots.into_iter().filter_map(|slot| match slot {
            Slot::Held(entry) => Some(entry),
            Slot::Vacant(_) => None,
        })
    }

    /// Adds an entry whose key is not here, and returns its slot.
    #[inline(always)]
    pub(crate) fn add(&mut self, entry: Entry<K, V>, weight: u64) -> usize {
        let (hash, deadline) = (widen(entry.hash.get()), entry.deadline());
        let slot = match self.vacant {
            Some(slot) => {
                let was = mem::replace(&mut self.slots[slot as usize], Slot::Held(entry));
                let Slot::Vacant(next) = was else { unreachable!("only vacant slots are linked") };
                self.vacant = next;
                slot
            }
            None => {
                assert!(self.slots.len() < Place::SLOTS, "too many keys have the same hash");
                push_slot(&mut self.slots, Slot::Held(entry));
                self.slots.len() as u32 - 1
            }
        };
        self.index.insert_unique(hash, slot, rehash(&self.slots));
        self.weights.set(slot as usize, weight);
        self.calendar.note(slot as usize, deadline);
        slot as usize
    }

    /// Swaps in a new entry for the same key, which inherits what the key has earned.
    #[inline(always)]
    pub(crate) fn replace(
        &mut self,
        slot: usize,
        mut entry: Entry<K, V>,
        weight: u64,
    ) -> Entry<K, V> {
        self.weights.set(slot, weight);
        self.calendar.note(slot, entry.deadline());
        let old = self.held_mut(slot);
        mem::swap(&mut entry.usage, &mut old.usage);
        mem::replace(old, entry)
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, slot: usize) -> Entry<K, V> {
        let was = mem::replace(&mut self.slots[slot], Slot::Vacant(self.vacant));
        let Slot::Held(entry) = was else { unreachable!("only held slots are taken") };
        self.vacant = Some(slot as u32);
        if let Ok(found) = self.index.find_entry(widen(entry.hash.get()), |&s| s as usize == slot) {
            found.remove();
        }
        entry
    }

    /// Whether so many slots are vacant that compacting is paid for by the removals behind them.
    #[inline]
    pub(crate) fn is_sparse(&self) -> bool {
        self.slots.len() > 16 && self.index.len() < self.slots.len() / 4
    }

    /// Moves entries into the lowest slots, tells `moved` of each, and frees the rest. Returns the
    /// new number of slots.
    pub(crate) fn compact(&mut self, mut moved: impl FnMut(usize, usize, &Entry<K, V>)) -> usize {
        let len = self.index.len();
        let (low, high) = self.slots.split_at_mut(len);
        let holes = low.iter_mut().enumerate().filter(|(_, slot)| slot.entry().is_none());
        let strays = (len..).zip(high).filter(|(_, slot)| slot.entry().is_some());
        for ((to, hole), (from, stray)) in holes.zip(strays) {
            mem::swap(hole, stray);
            if let Some(entry) = hole.entry()
                && let Some(slot) =
                    self.index.find_mut(widen(entry.hash.get()), |&s| s as usize == from)
            {
                *slot = to as u32;
                self.weights.set(to, self.weights.get(from));
                self.calendar.note(to, entry.deadline());
                moved(from, to, entry);
            }
        }
        keep_slots(&mut self.slots, len);
        self.weights.keep_slots(len);
        self.calendar.keep_slots(len);
        self.vacant = None;
        self.index.shrink_to_fit(rehash(&self.slots));
        len
    }
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        let (weights, calendar) = (Weights::default(), Calendar::default());
        Self { index: HashTable::new(), slots: Vec::new(), vacant: None, weights, calendar }
    }
}
