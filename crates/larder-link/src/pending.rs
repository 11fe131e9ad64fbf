//! The writes that did not reach the store, kept as invalidations until they do.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use larder_random::HashMap;

use crate::overflow::Overflow;

/// With more than this, the whole name is cleared instead.
const MOST: usize = 10_000;

/// What a write does away with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Invalidation {
    /// The entry under this name.
    Key(Vec<u8>),
    /// The entries with this tag.
    Tag(String),
    /// Every entry.
    Clear,
}

/// Each invalidation has a number, so that sending it does not settle one that came meanwhile.
#[derive(Default)]
pub(crate) struct Pending {
    owed: Mutex<Owed>,
    /// Spares reads the lock.
    has_any: AtomicBool,
}

#[derive(Default)]
struct Owed {
    latest: u64,
    keys: HashMap<Vec<u8>, u64>,
    tags: Arc<HashMap<String, u64>>,
    clear: Option<u64>,
    overflow: Option<Overflow>,
    /// Whether the clear is one that nobody asked for.
    has_overflowed: bool,
    /// How many writes the clear or the overflow stands for.
    unlisted: usize,
    /// How many are owed again after a failover. They are bounded already, and take no room.
    again: usize,
}

/// The tags that were owed at some moment.
pub(crate) struct OwedTags(Option<Arc<HashMap<String, u64>>>);

impl OwedTags {
    /// The number of the latest invalidation of any of `tags`, or zero.
    pub(crate) fn latest_of(&self, tags: &[String]) -> u64 {
        tags.iter().filter_map(|tag| self.0.as_ref()?.get(tag).copied()).max().unwrap_or(0)
    }
}

impl Pending {
    /// `dead_node` is that of a key, if it is down while others work.
    pub(crate) fn add(&self, invalidation: Invalidation, dead_node: Option<u64>) {
        let mut owed = self.owed();
        owed.latest += 1;
        // Keys of dead nodes leave room for the rest.
        let most = if dead_node.is_none() && owed.overflow.is_some() { 2 * MOST } else { MOST };
        let (latest, has_room) =
            (owed.latest, owed.keys.len() + owed.tags.len() < most + owed.again);
        match (invalidation, dead_node) {
            (Invalidation::Key(key), _) if has_room => _ = owed.keys.insert(key, latest),
            (Invalidation::Tag(tag), _) if has_room => {
                Arc::make_mut(&mut owed.tags).insert(tag, latest);
            }
            (Invalidation::Key(key), Some(node)) => {
                owed.overflow.get_or_insert_default().add(key, node);
                owed.unlisted += 1;
            }
            (Invalidation::Clear, _) => owed.replace_with_clear(false),
            _ => {
                owed.unlisted += 1;
                owed.replace_with_clear(true);
            }
        }
        self.has_any.store(true, SeqCst);
    }

    pub(crate) fn add_again(&self, invalidation: Invalidation) {
        let mut owed = self.owed();
        owed.again += usize::from(owed.number_of(&invalidation).is_none());
        drop(owed);
        self.add(invalidation, None);
    }

    /// How many writes are owed. Those of one key or tag count once.
    pub(crate) fn count(&self) -> usize {
        self.owed().count().max(usize::from(!self.is_empty()))
    }

    pub(crate) fn owe_clear_if_due(&self, is_down_for: impl Fn(&[u8]) -> bool) {
        let mut owed = self.owed();
        if owed.overflow.as_ref().is_some_and(|overflow| overflow.is_clear_due(is_down_for)) {
            owed.latest += 1;
            owed.replace_with_clear(true);
        }
    }

    /// Whether the clear that is owed stands for too many other writes. Says so once.
    pub(crate) fn take_overflow(&self) -> bool {
        std::mem::take(&mut self.owed().has_overflowed)
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.has_any.load(SeqCst)
    }

    /// Whether `key` is owed, by itself or with all the others.
    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        !self.is_empty() && {
            let owed = self.owed();
            let has_overflowed = owed.overflow.as_ref().is_some_and(|it| it.may_contain(key));
            owed.clear.is_some() || owed.keys.contains_key(key) || has_overflowed
        }
    }

    pub(crate) fn tags(&self) -> OwedTags {
        OwedTags((!self.is_empty()).then(|| Arc::clone(&self.owed().tags)))
    }

    pub(crate) fn list(&self) -> Vec<Invalidation> {
        let owed = self.owed();
        let tags = owed.tags.keys().cloned().map(Invalidation::Tag);
        let keys = owed.keys.keys().cloned().map(Invalidation::Key);
        owed.clear.map(|_| Invalidation::Clear).into_iter().chain(tags).chain(keys).collect()
    }

    /// Its number, if it is still owed.
    pub(crate) fn number_of(&self, invalidation: &Invalidation) -> Option<u64> {
        self.owed().number_of(invalidation)
    }

    /// The latest number. A write that begins now settles those up to it.
    pub(crate) fn latest(&self) -> u64 {
        self.owed().latest
    }

    pub(crate) fn settle(&self, invalidation: &Invalidation, up_to: u64) {
        let mut owed = self.owed();
        if owed.number_of(invalidation).is_none_or(|number| number > up_to) {
            return;
        }
        match invalidation {
            Invalidation::Key(key) => owed.keys.remove(key),
            Invalidation::Tag(tag) => Arc::make_mut(&mut owed.tags).remove(tag),
            Invalidation::Clear => {
                (owed.unlisted, owed.has_overflowed) = (0, false);
                owed.clear.take()
            }
        };
        let has_listed = !owed.keys.is_empty() || !owed.tags.is_empty();
        if !has_listed && owed.clear.is_none() && owed.overflow.is_none() {
            *owed = Owed { latest: owed.latest, ..Owed::default() };
            self.has_any.store(false, SeqCst);
        }
    }

    fn owed(&self) -> MutexGuard<'_, Owed> {
        self.owed.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Owed {
    fn count(&self) -> usize {
        let own_clear = usize::from(self.clear.is_some() && !self.has_overflowed);
        self.keys.len() + self.tags.len() + self.unlisted + own_clear
    }

    fn replace_with_clear(&mut self, has_overflowed: bool) {
        let unlisted = self.count();
        *self = Self {
            latest: self.latest,
            clear: Some(self.latest),
            has_overflowed,
            unlisted,
            ..Self::default()
        };
    }

    fn number_of(&self, invalidation: &Invalidation) -> Option<u64> {
        match invalidation {
            Invalidation::Key(key) => self.keys.get(key).copied(),
            Invalidation::Tag(tag) => self.tags.get(tag).copied(),
            Invalidation::Clear => self.clear,
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if !self.is_empty() {
            tracing::warn!("a cache was dropped with writes that never reached its shared store");
        }
    }
}
