use smallvec::SmallVec;

use crate::entry::Entry;

/// Why a [`RawCache`](crate::RawCache) gave up an entry that it was not asked to remove.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// Its key was written again.
    Replaced,
    /// Its room was needed, or it could never fit.
    Evicted,
    /// Its deadline had passed.
    Expired,
}

/// The entries that one call removed. They are dropped with this, so a caller that holds a lock of
/// its own can let go of it first.
#[derive(Debug)]
pub struct Removed<K, V>(SmallVec<[(Entry<K, V>, Cause); 1]>);

impl<K, V> Removed<K, V> {
    #[inline]
    pub(crate) fn push(&mut self, entry: Entry<K, V>, cause: Cause) {
        self.0.push((entry, cause));
    }

    /// Whether nothing was removed.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries, in the order of their removal.
    #[inline]
    pub fn drain(&mut self) -> impl Iterator<Item = (Entry<K, V>, Cause)> {
        self.0.drain(..)
    }
}

impl<K, V> Default for Removed<K, V> {
    #[inline]
    fn default() -> Self {
        Self(SmallVec::new())
    }
}
