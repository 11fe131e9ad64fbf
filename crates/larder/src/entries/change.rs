//! Changing entries. Users' code must not run under a lock, so a change has three steps: `prepare`
//! weighs the value, `apply` may be called under a lock, and `finish` disposes of what that removed.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder_clock::Tick;
use larder_fifo::Removed;

use super::removal::{disposing, is_disposing};
use super::{Entries, Entry, InsertOptions, RemovalCause, Stored, Tagged, Terms};
use crate::bounds::{Key, Value};
use crate::error::contain;

/// A new value for a key, or else the removal of its old one, and whatever that displaces. It is
/// large, so it stays where it is made, and each step fills it in.
pub(crate) struct Change<K, V> {
    new: Option<(K, Stored<K, V>)>,
    born: Tick,
    deadline: Tick,
    weight: u64,
    /// Set once the new value is stored.
    displaced: Option<Removed<K, Stored<K, V>>>,
    removed: Option<Entry<K, V>>,
}

impl<K, V> Change<K, V> {
    #[inline]
    pub(crate) fn removal() -> Self {
        Self {
            new: None,
            born: Tick::PAST,
            deadline: Tick::PAST,
            weight: 1,
            displaced: None,
            removed: None,
        }
    }

    #[inline]
    pub(crate) fn has_value(&self) -> bool {
        self.new.as_ref().is_some_and(|(_, stored)| !stored.is_invalidated())
    }
}

impl<K: Key, V: Value> Entries<K, V> {
    /// The TTL that a value has in place of the cache's: the one that it was `given`, or else what
    /// `ttl_from` says. That is users' code.
    #[inline]
    pub(crate) fn ttl_of(&self, key: &K, value: &V, given: Option<Duration>) -> Option<Duration> {
        given.or_else(|| self.ttl_from.as_ref().map(|ttl_from| ttl_from(key, value)))
    }

    /// The options of an insert, with the value's [own TTL](Self::ttl_of).
    #[inline]
    pub(crate) fn options_for(&self, key: &K, value: &V, options: InsertOptions) -> InsertOptions {
        InsertOptions { ttl: self.ttl_of(key, value, options.ttl), ..options }
    }

    /// The terms on which another value would stand where the key's entry does.
    pub(crate) fn terms_of(&self, key: &K) -> Option<Terms<K>> {
        self.inspect(key, |entry, _| {
            let stored = entry.value();
            let tags = stored.tags().map(|tag| tag.for_key(key)).collect();
            let (life, _) = stored.life_and_limit(&self.lifetimes);
            Terms { tags, retry: stored.retry(), ..Terms::new(life) }
        })
    }

    /// Gives `change` a new value, unless that has no time to live or is too heavy.
    #[inline]
    pub(crate) fn prepare(
        &self,
        change: &mut Change<K, V>,
        key: &K,
        value: V,
        terms: &mut Terms<K>,
    ) {
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        let deadlines = self.lifetimes.deadlines(terms.life);
        let idle_at = self.idle.map(|idle| self.now().plus(idle).plus(self.idle_step));
        change.born = terms.life.born;
        change.deadline = deadlines.limit.min(idle_at.unwrap_or(Tick::NEVER));
        change.weight = self.weigher.as_ref().map_or(1, |weigh| weigh(key, &value));
        let is_too_heavy = change.weight > 1 && change.weight > self.map.max_weight();
        if change.deadline <= change.born || is_too_heavy {
            return contain(|| drop(value));
        }
        let serial = if self.is_sampled { SERIALS.fetch_add(1, Relaxed) } else { 0 };
        change.new =
            Some((key.clone(), Stored::new(value, terms, deadlines, serial, &self.lifetimes)));
    }

    /// Stores the new value if it `may_stay`, and otherwise removes the old one. Tells whether the
    /// key now has the new value.
    #[inline]
    pub(crate) fn apply(&self, key: &K, change: &mut Change<K, V>, may_stay: bool) -> bool {
        if !(may_stay && change.has_value()) {
            change.removed = self.map.remove_if(key, |_| true);
            return false;
        }
        let copy = change.new.as_ref().and_then(|(_, stored)| stored.copy());
        if let Some((copies, copy)) = self.copies.as_ref().zip(copy) {
            // A copy of the version that is already held only renews the trust in it. The entry
            // keeps its place, its back-off and its first reckoning of its age.
            if self.renew_copy(key, *copy) {
                return true;
            }
            copies.add(key, copy);
        }
        if let Some((key, stored)) = change.new.take() {
            _ = change.displaced.insert(self.map.insert(
                key,
                stored,
                change.deadline,
                change.weight,
            ));
        }
        true
    }

    /// Puts `new` in place of the entry's copy if that has the same version, and tells whether it has.
    pub(crate) fn renew_copy(&self, key: &K, new: super::copies::LocalCopy) -> bool {
        let is_same =
            |held: &Stored<K, V>| held.copy().is_some_and(|copy| copy.has_version_of(&new));
        let renew = |held: &mut Stored<K, V>| {
            let is_same = is_same(held);
            held.copy_mut().filter(|_| is_same).map(|copy| *copy = new).is_some()
        };
        self.inspect(key, |entry, _| is_same(entry.value())) == Some(true)
            && self.map.update(key, renew) == Some(true)
    }

    #[inline]
    pub(crate) fn finish(&self, change: &mut Change<K, V>) {
        if let Some(displaced) = &mut change.displaced {
            self.dispose_all(displaced);
            return self.sweeper.expect(change.deadline, change.born);
        }
        if let Some(entry) = change.removed.take() {
            self.dispose(entry, RemovalCause::Replaced);
        }
        contain(|| change.new = None);
        self.sweeper.help();
    }

    /// Takes the key's entry out if `test` holds for it. The caller must [`dispose`](Self::dispose).
    #[must_use]
    pub(crate) fn take_if<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        test: impl FnOnce(&Stored<K, V>) -> bool,
    ) -> Option<Entry<K, V>>
    where
        K: Borrow<Q>,
    {
        self.map.remove_if(key, |entry| test(entry.value()))
    }

    /// Takes every entry out. The caller must [`dispose`](Self::dispose) of each.
    pub(crate) fn take_all(&self) -> impl Iterator<Item = Entry<K, V>> + use<K, V> {
        self.map.clear()
    }

    /// Counts, announces and drops a removed entry. Call outside every lock.
    #[inline]
    pub(crate) fn dispose(&self, entry: Entry<K, V>, mut cause: RemovalCause) {
        if let Some((copies, copy)) = self.copies.as_ref().zip(entry.value().copy()) {
            copies.remove(entry.key(), copy);
        }
        if self.on_removal.is_some() || self.counters.are_kept() {
            // An entry that was already dead did not die of whatever happened to free it.
            if entry.value().is_invalidated() {
                cause = RemovalCause::Invalidated;
            } else if !self.timeline.is_before(entry.deadline()) {
                cause = RemovalCause::Expired;
            }
            self.counters.count(cause.counter());
        }
        disposing(|| {
            if let Some(on_removal) = &self.on_removal {
                contain(|| on_removal(entry.key(), &entry.value().value, cause));
            }
            contain(|| drop(entry));
        });
    }

    #[inline]
    fn dispose_all(&self, removed: &mut Removed<K, Stored<K, V>>) {
        removed.for_each(|(entry, cause)| self.dispose(entry, RemovalCause::of(cause)));
    }

    pub(crate) fn announces_removals(&self) -> bool {
        self.on_removal.is_some()
    }

    /// Counts a failed refresh against the key's entry, if it has one.
    pub(crate) fn back_off(&self, key: &K) {
        if self.holds(key, |_| true) {
            let now = self.now();
            self.map.update(key, |stored| stored.back_off(now, &self.lifetimes));
        }
    }

    /// Tags the key's entry if it was `born` then. Otherwise `tag` is left as it is.
    pub(crate) fn add_tag(&self, key: &K, born: Tick, tag: &mut Option<Tagged<K>>) {
        self.map.update(key, |stored| {
            let is_that_entry = stored.life_and_limit(&self.lifetimes).0.born == born;
            if let Some(tag) = tag.take_if(|_| is_that_entry) {
                stored.add_tag(tag, &self.lifetimes);
            }
        });
    }

    pub(crate) fn set_capacity(&self, capacity: usize) {
        // In steps, a callback's call would be nested once for each of them.
        if is_disposing() {
            return self.dispose_all(&mut self.map.set_capacity(capacity));
        }
        self.map.set_capacity_with(capacity, |mut step| self.dispose_all(&mut step));
    }

    pub(crate) fn set_max_weight(&self, max_weight: u64) {
        if is_disposing() {
            return self.dispose_all(&mut self.map.set_max_weight(max_weight));
        }
        self.map.set_max_weight_with(max_weight, |mut step| self.dispose_all(&mut step));
    }

    /// No entry expires before this.
    pub(crate) fn next_expiry(&self) -> Tick {
        self.map.next_expiry()
    }

    /// Frees a few expired entries and counts them. `None` if none was due.
    pub(crate) fn sweep(&self, now: Tick) -> Option<usize> {
        let expired = self.map.sweep(now)?;
        Some(expired.map(|(entry, _)| self.dispose(entry, RemovalCause::Expired)).count())
    }
}
