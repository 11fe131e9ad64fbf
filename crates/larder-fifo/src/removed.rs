use std::collections::VecDeque;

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

/// The entries that one call removed, in order. They are dropped with this, so a caller that holds a
/// lock of its own can let go of it first.
#[derive(Debug)]
pub struct Removed<K, V> {
    /// An insert seldom removes more than one, and then this needs no allocation.
    first: Option<(Entry<K, V>, Cause)>,
    rest: Option<Box<Rest<K, V>>>,
}

#[derive(Debug)]
struct Rest<K, V>(VecDeque<(Entry<K, V>, Cause)>);

impl<K, V> Removed<K, V> {
    #[inline]
    pub(crate) fn push(&mut self, entry: Entry<K, V>, cause: Cause) {
        match &mut self.first {
            Some(_) => self.push_another(entry, cause),
            none => _ = none.insert((entry, cause)),
        }
    }

    pub(crate) fn append(&mut self, more: Self) {
        more.for_each(|(entry, cause)| self.push(entry, cause));
    }

    #[cold]
    fn push_another(&mut self, entry: Entry<K, V>, cause: Cause) {
        let rest = self.rest.get_or_insert_with(|| Box::new(Rest(VecDeque::new())));
        rest.0.push_back((entry, cause));
    }
}

impl<K, V> Iterator for Removed<K, V> {
    type Item = (Entry<K, V>, Cause);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.first.take().or_else(|| self.rest.as_mut()?.0.pop_front())
    }
}

impl<K, V> Default for Removed<K, V> {
    #[inline]
    fn default() -> Self {
        Self { first: None, rest: None }
    }
}
