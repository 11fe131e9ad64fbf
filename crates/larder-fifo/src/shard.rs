//! The part of the cache that readers see: entries in numbered slots, and an index by hash.

use std::borrow::Borrow;
use std::mem;

use crate::allocator::Reminder;
use crate::calendar::Calendar;
use crate::entry::Entry;
use crate::index::{Guess, Index};
use crate::place::{Place, keep_slots, push_slot};
use crate::slots::Seen;
use crate::usage::Usage;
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

#[repr(C)] // What a hit reads comes first.
pub(crate) struct Shard<K, V> {
    pub(crate) index: Index,
    slots: Vec<Slot<K, V>>,
    /// How many of the slots are held.
    len: u32,
    vacant: Option<u32>,
    weights: Weights,
    pub(crate) calendar: Calendar,
    reminder: Reminder,
}

impl<K, V> Shard<K, V> {
    #[inline(always)]
    pub(crate) fn find<Q: Eq + ?Sized>(&self, hash: u32, key: &Q) -> Option<(usize, &Entry<K, V>)>
    where
        K: Borrow<Q>,
    {
        let Guess::Try(slot) = self.index.guess(hash) else { return None };
        match self.get(slot) {
            Some(entry) if entry.key.borrow() == key => Some((slot, entry)),
            _ => self.search(hash, key),
        }
    }

    #[cold]
    fn search<Q: Eq + ?Sized>(&self, hash: u32, key: &Q) -> Option<(usize, &Entry<K, V>)>
    where
        K: Borrow<Q>,
    {
        let slot = self.index.candidates(hash, &mut |slot| self.held(slot).key.borrow() == key)?;
        Some((slot, self.held(slot)))
    }

    /// The slot of the entry that has the same key.
    #[inline(never)]
    pub(crate) fn slot_of(&self, entry: &Entry<K, V>) -> Option<usize>
    where
        K: Eq,
    {
        Some(self.find(entry.hash.get(), &entry.key)?.0)
    }

    /// Shows `visit` the entries whose keys have this hash.
    pub(crate) fn with_hash(&self, hash: u32, mut visit: impl FnMut(&Entry<K, V>)) {
        self.index.candidates(hash, &mut |slot| {
            if self.held(slot).hash.get() == hash {
                visit(self.held(slot));
            }
            false
        });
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
        let Self { slots, mut len, mut reminder, .. } = self;
        slots.into_iter().filter_map(move |slot| {
            let Slot::Held(entry) = slot else { return None };
            len -= 1;
            reminder.remind(len);
            Some(entry)
        })
    }

    /// Adds an entry whose key is not here, and returns its slot.
    #[inline(always)]
    pub(crate) fn add(&mut self, entry: Entry<K, V>, weight: u64) -> usize {
        let (hash, deadline) = (entry.hash.get(), entry.deadline());
        let slot = match self.vacant {
            Some(slot) => {
                let was = mem::replace(&mut self.slots[slot as usize], Slot::Held(entry));
                let Slot::Vacant(next) = was else { unreachable!("only vacant slots are linked") };
                self.vacant = next;
                slot
            }
            None => {
                assert!(self.slots.len() < Place::SLOTS, "too many keys have the same hash");
                if !self.index.has_room_for(self.slots.len()) {
                    self.rebuild_index(self.slots.len() + 1);
                }
                push_slot(&mut self.slots, Slot::Held(entry));
                self.slots.len() as u32 - 1
            }
        };
        self.len += 1;
        self.reminder.note_growth(self.len);
        self.index.add(hash, slot as usize);
        self.weights.set(slot as usize, weight);
        self.calendar.note(slot as usize, deadline);
        slot as usize
    }

    /// Swaps in a new entry for the same key, which inherits what the key has earned.
    #[inline(always)]
    pub(crate) fn replace(&mut self, slot: usize, entry: &mut Entry<K, V>, weight: u64) -> &Usage {
        self.weights.set(slot, weight);
        self.calendar.note(slot, entry.deadline());
        let held = self.held_mut(slot);
        held.swap_contents(entry);
        &held.usage
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, slot: usize) -> Entry<K, V> {
        let was = mem::replace(&mut self.slots[slot], Slot::Vacant(self.vacant));
        let Slot::Held(entry) = was else { unreachable!("only held slots are taken") };
        self.vacant = Some(slot as u32);
        self.len -= 1;
        self.index.remove(entry.hash.get(), slot);
        entry
    }

    #[inline]
    pub(crate) fn is_untidy(&self) -> bool {
        self.is_sparse() || self.reminder.is_due(self.len)
    }

    /// Gives back memory. If it [compacts](Self::compact) itself, it returns the new number of slots.
    pub(crate) fn tidy(&mut self, moved: impl FnMut(usize, usize, &Entry<K, V>)) -> Option<usize> {
        self.reminder.remind(self.len);
        self.is_sparse().then(|| self.compact(moved))
    }

    /// Whether so many slots are vacant that compacting is paid for by the removals behind them.
    #[inline]
    fn is_sparse(&self) -> bool {
        self.slots.len() > 16 && (self.len as usize) < self.slots.len() / 4
    }

    /// Moves entries into the lowest slots, tells `moved` of each, and frees the rest. Returns the
    /// new number of slots.
    fn compact(&mut self, mut moved: impl FnMut(usize, usize, &Entry<K, V>)) -> usize {
        let len = self.len as usize;
        let (low, high) = self.slots.split_at_mut(len);
        let holes = low.iter_mut().enumerate().filter(|(_, slot)| slot.entry().is_none());
        let strays = (len..).zip(high).filter(|(_, slot)| slot.entry().is_some());
        for ((to, hole), (from, stray)) in holes.zip(strays) {
            mem::swap(hole, stray);
            if let Some(entry) = hole.entry() {
                self.weights.set(to, self.weights.get(from));
                self.calendar.note(to, entry.deadline());
                moved(from, to, entry);
            }
        }
        keep_slots(&mut self.slots, len);
        self.weights.keep_slots(len);
        self.calendar.keep_slots(len);
        self.vacant = None;
        self.rebuild_index(len);
        len
    }

    /// It reads the slots in order, and runs none of the keys' code.
    #[cold]
    fn rebuild_index(&mut self, slots: usize) {
        self.index = Index::for_slots(slots);
        for (slot, held) in self.slots.iter().enumerate() {
            if let Some(entry) = held.entry() {
                self.index.add(entry.hash.get(), slot);
            }
        }
    }
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self {
            index: Index::default(),
            slots: Vec::new(),
            len: 0,
            vacant: None,
            weights: Weights::default(),
            calendar: Calendar::default(),
            reminder: Reminder::default(),
        }
    }
}
