//! What a member remembers of large entries, so that it can check one without fetching it.

use std::mem;
use std::num::NonZeroU64;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_random::HashMap;
use larder_slot::{Slot, SlotEntry};
use larder_store::{Claim, Read, Record, Version};

use crate::op::Item;

/// An entry with less data is fetched whole, which never takes a second round trip.
const LARGE: usize = 1_024;
/// At least this many outlines are kept, and at most twice as many.
const KEPT: usize = 32_768;
/// Stands for the token of a lease that only a label has shown.
const UNSEEN_TOKEN: NonZeroU64 = NonZeroU64::MAX;

/// Slots with only the start of their data, by key: those used lately, and those used before.
#[derive(Default)]
pub(crate) struct Outlines(Mutex<[HashMap<Vec<u8>, Slot>; 2]>);

impl Outlines {
    /// Takes in a slot that was read or written whole.
    pub(crate) fn note(&self, key: &[u8], slot: &Slot) {
        self.keep(key, outline(slot));
    }

    pub(crate) fn keep(&self, key: &[u8], outline: Option<Slot>) {
        let Some(outline) = outline else { return };
        let [lately, before] = &mut *self.lock();
        if lately.len() >= KEPT {
            *before = mem::take(lately);
        }
        lately.insert(key.to_vec(), outline);
    }

    pub(crate) fn has(&self, key: &[u8], version: Version) -> bool {
        let [lately, before] = &*self.lock();
        let outline = lately.get(key).or_else(|| before.get(key));
        outline.and_then(|slot| slot.entry.as_ref()).is_some_and(|it| it.version() == version)
    }

    /// Call when the key's entry is found past its limit. A lease may keep its slot there for longer.
    pub(crate) fn expire(&self, key: &[u8]) {
        for slot in self.lock().iter_mut().filter_map(|it| it.get_mut(key)) {
            slot.entry.iter_mut().for_each(|entry| entry.record.keep_for = Duration::ZERO);
        }
    }

    /// The version of such an entry, whose value a read that waits for the lease need not fetch.
    pub(crate) fn of_an_expired_entry(&self, read: &Read<'_>) -> Option<Version> {
        let [lately, _] = &*(read.claim != Claim::Never).then(|| self.lock())?;
        let slot = lately.get(read.key).filter(|slot| slot.token.is_some())?;
        slot.entry.as_ref().filter(|it| it.record.keep_for.is_zero()).map(SlotEntry::version)
    }

    /// The slot that `head` is of, with only the start of its data, if its entry still has `version`.
    ///
    /// A label does not say when a lease ends. It is taken to last `lease_ttl` from when it is first
    /// seen, and whoever would claim it after that reads the slot.
    pub(crate) fn recognise(
        &self,
        key: &[u8],
        version: Version,
        head: &Item,
        lease_ttl: Duration,
    ) -> Option<Slot> {
        let outline = self.lock().iter_mut().filter_map(|it| it.remove(key)).reduce(|one, _| one);
        let mut slot =
            outline.filter(|it| it.entry.as_ref().map(SlotEntry::version) == Some(version))?;
        if let Some(label) = head.label {
            if label != slot.label() {
                let token = slot.token.xor(Some(UNSEEN_TOKEN));
                slot = Slot { token, lease_ttl, written_at: head.now, ..slot };
            }
            slot = Some(slot).filter(|slot| slot.label() == label)?;
        } else {
            slot = slot.under_head(&head.bytes)?;
        }
        self.keep(key, Some(slot.clone()));
        Some(slot)
    }

    fn lock(&self) -> MutexGuard<'_, [HashMap<Vec<u8>, Slot>; 2]> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn is_large(entry: &SlotEntry) -> bool {
    entry.record.data.len() >= LARGE
}

/// The slot with only the start of its data, if that is large.
pub(crate) fn outline(slot: &Slot) -> Option<Slot> {
    let entry = slot.entry.as_ref().filter(|entry| is_large(entry))?;
    let Record { data, tags, due_after, keep_for, .. } = &entry.record;
    let record = Record::new(data[..Read::HELD_DATA].to_vec(), tags.clone(), *due_after, *keep_for);
    let entry = SlotEntry { record, nonces: entry.nonces.clone(), ..*entry };
    Some(Slot { entry: Some(entry), ..*slot })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn large() -> Slot {
        let record = Record::new(vec![7; LARGE], Vec::new(), SECOND, Duration::MAX);
        let entry = SlotEntry { stored_at: SECOND, ..SlotEntry::new(&record, Vec::new()) };
        Slot { generation: 1, written_at: SECOND, entry: Some(entry), ..Slot::default() }
    }

    fn version(slot: &Slot) -> Version {
        slot.entry.as_ref().unwrap().version()
    }

    fn heads(slot: &Slot, now: Duration) -> [Item; 2] {
        let bytes = slot.encode()[..crate::HEAD].to_vec();
        [
            Item { bytes, now, label: None },
            Item { bytes: Vec::new(), now, label: Some(slot.label()) },
        ]
    }

    #[test]
    fn a_glimpse_shows_a_lease_come_and_go_and_never_passes_another_entry() {
        for kind in 0..2 {
            let (outlines, free) = (Outlines::default(), large());
            let leased = Slot { token: NonZeroU64::new(5), lease_ttl: SECOND * 6, ..free.clone() };
            let lease_left = |slot: &Slot, now| {
                let seen =
                    outlines.recognise(b"k", version(&free), &heads(slot, now)[kind], SECOND * 6);
                seen.map(|slot| slot.lease_left(now).as_secs())
            };
            outlines.note(b"k", &free);
            assert_eq!(lease_left(&free, SECOND), Some(0));
            assert_eq!(lease_left(&leased, SECOND), Some(6));
            assert_eq!(lease_left(&leased, SECOND * 3), Some(4));
            assert_eq!(lease_left(&free, SECOND * 4), Some(0));
            assert_eq!(lease_left(&large(), SECOND * 4), None);
            assert!(!outlines.has(b"k", version(&free)));
        }
    }

    #[test]
    fn the_outlines_used_longest_ago_make_room() {
        let (outlines, slot) = (Outlines::default(), large());
        (0..=2 * KEPT).for_each(|key| outlines.note(&key.to_be_bytes(), &slot));
        let has = |key: usize| outlines.has(&key.to_be_bytes(), version(&slot));
        assert!(!has(KEPT - 1) && has(KEPT) && has(2 * KEPT));
    }
}
