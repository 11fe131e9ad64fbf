use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::SeqCst};

use larder_clock::Tick;

use crate::nesting::{Epoch, Errand};

const NOT_WAITING: u8 = 0;
const WAITING: u8 = 1;
/// Waiting, and the key was removed since the store was last asked.
const MISSED_A_REMOVAL: u8 = 2;

/// A flight's dealings with the store, as far as its waiters need to know.
#[derive(Default)]
pub(crate) struct CopyProgress {
    copied: OnceLock<Tick>,
    has_started: AtomicBool,
    loading_since: OnceLock<Tick>,
    has_late_reader: AtomicBool,
    waiting: AtomicU8,
    has_waited: AtomicBool,
    leased: AtomicU64,
    /// How far the epoch of its call or load that is under way is before [`Epoch::NEVER`], which means none.
    asked: AtomicU64,
}

impl CopyProgress {
    /// Set once the key's entry is an old value that waiters may prefer to waiting. Those who joined
    /// at this tick or later have to ask the store about it first.
    pub(crate) fn copied(&self) -> Option<Tick> {
        self.copied.get().copied()
    }

    pub(crate) fn set_copied(&self, good_until: Tick) {
        let _ = self.copied.set(good_until);
    }

    /// Whether the task that asks the store has been polled.
    pub(crate) fn has_started(&self) -> bool {
        self.has_started.load(SeqCst)
    }

    pub(crate) fn set_started(&self) {
        self.has_started.store(true, SeqCst);
    }

    /// Whether the flight is past the store, and has gone on to its loader.
    pub(crate) fn is_loading(&self) -> bool {
        self.loading_since.get().is_some()
    }

    pub(crate) fn set_loading(&self, now: Tick) {
        let _ = self.loading_since.set(now);
        self.set_asked(if self.has_lease() { self.leased() } else { Epoch::NEVER });
    }

    /// Whether its loader was called only after `tick`, so that no earlier write can have beaten it.
    pub(crate) fn loads_after(&self, tick: Tick) -> bool {
        self.loading_since.get().is_some_and(|&since| tick < since)
    }

    /// Whether one of its callers has already waited for a load in vain.
    pub(crate) fn has_late_reader(&self) -> bool {
        self.has_late_reader.load(SeqCst)
    }

    pub(crate) fn set_late_reader(&self) {
        self.has_late_reader.store(true, SeqCst);
    }

    /// When it got its lease, or the store's word that it needs none.
    #[inline]
    pub(crate) fn leased(&self) -> Epoch {
        Epoch(self.leased.load(SeqCst))
    }

    pub(crate) fn has_lease(&self) -> bool {
        self.leased() != Epoch::default()
    }

    /// Whether it has found its lease taken, and has yet to get it.
    pub(crate) fn awaits_lease(&self) -> bool {
        self.has_waited.load(SeqCst) && !self.is_loading()
    }

    pub(crate) fn set_leased(&self, epoch: Epoch) {
        self.leased.store(epoch.0, SeqCst);
    }

    /// Whether the flight may end on an answer or a load from before the lease of the loader that reads.
    pub(crate) fn predates_lease(&self) -> bool {
        Errand::is_leased_after(Epoch(!self.asked.load(SeqCst)))
    }

    /// Call as the store is asked.
    pub(crate) fn set_asked(&self, epoch: Epoch) {
        self.asked.store(!epoch.0, SeqCst);
    }

    /// Call whenever it is about to wait for another process's load.
    pub(crate) fn set_waiting(&self) {
        self.has_waited.store(true, SeqCst);
        self.set_asking();
    }

    /// Call whenever it is about to ask the store, which will answer for the removals so far.
    pub(crate) fn set_asking(&self) {
        if self.copied().is_none() {
            self.waiting.store(WAITING, SeqCst);
        }
    }

    /// Call before it acts on an answer. Tells whether the key was removed since it asked.
    pub(crate) fn stop_waiting(&self) -> bool {
        self.waiting.swap(NOT_WAITING, SeqCst) == MISSED_A_REMOVAL
    }

    /// Tells it that its key is being removed. One that is waiting has read nothing, so it is as good
    /// as a new flight, and need not be overtaken.
    pub(crate) fn survives_removal(&self) -> bool {
        let note = |waiting| (waiting != NOT_WAITING).then_some(MISSED_A_REMOVAL);
        self.waiting.fetch_update(SeqCst, SeqCst, note).is_ok()
    }
}
