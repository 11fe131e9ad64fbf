//! Changing an entry, in three steps: `prepare` and `finish` run users' code outside the key's
//! gate, and `apply` runs between them, inside it.

use std::sync::Arc;

use larder_clock::Tick;
use larder_fifo::{Cause, Entry, Removed};

use super::{Engine, Fault, Key, Value};
use crate::error::contain;
use crate::hooks::RemovalCause;
use crate::register::Watch;
use crate::stored::{LocalCopy, Stored, Terms};

/// A new value for a key, or else the removal of its old one, and whatever that displaces.
pub(super) struct Change<K, V> {
    new: Option<New<K, V>>,
    /// Keeps `new` from being stored, without dropping it under the gate.
    is_vetoed: bool,
    /// The deadline and the birth of what was stored, for the sweeper.
    span: Option<(Tick, Tick)>,
    displaced: Removed<K, Stored<K, V>>,
    replaced: Option<Entry<K, Stored<K, V>>>,
}

struct New<K, V> {
    key: K,
    stored: Stored<K, V>,
    born: Tick,
    deadline: Tick,
    weight: u64,
}

impl<K, V> Change<K, V> {
    #[inline]
    pub(super) fn removal() -> Self {
        let displaced = Removed::default();
        Self { new: None, is_vetoed: false, span: None, displaced, replaced: None }
    }

    #[inline]
    pub(super) fn unless(&mut self, veto: bool) -> &mut Self {
        self.is_vetoed |= veto;
        self
    }

    #[inline]
    pub(super) fn has_value(&self) -> bool {
        !self.is_vetoed && self.new.as_ref().is_some_and(|new| !new.stored.is_struck())
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// A value that has no time to live, or is too heavy, makes a removal.
    #[inline]
    pub(super) fn prepare(&self, key: &K, value: V, terms: Terms<K>) -> Change<K, V> {
        let (config, mut change) = (&self.config, Change::removal());
        let deadlines = config.lifetimes.deadlines(terms.life, &config.timeline);
        let idle = config.lifetimes.ageing.idle;
        let deadline =
            idle.map_or(deadlines.limit, |idle| self.now().plus(idle).min(deadlines.limit));
        let weight = config.hooks.weigher.as_ref().map_or(1, |weigh| weigh(key, &value));
        if deadline > terms.life.born && (weight <= 1 || weight <= self.entries.max_weight()) {
            let born = terms.life.born;
            let watched = idle.is_some() || config.sampler.is_some();
            let stored = Stored::new(value, terms, deadlines, &config.lifetimes, watched);
            change.new = Some(New { key: key.clone(), stored, born, deadline, weight });
        } else {
            contain(|| drop(value));
        }
        change
    }

    /// Tells whether the key now has the new value. Call under its gate.
    ///
    /// A tag that is struck after the check here is purged under the same gate, so later.
    #[inline]
    pub(super) fn apply(&self, key: &K, change: &mut Change<K, V>) -> bool {
        let is_kept = change.has_value() && self.is_enabled();
        if is_kept && change.new.as_ref().is_some_and(|new| self.renews_copy(key, &new.stored)) {
            return true;
        }
        match change.new.take_if(|_| is_kept) {
            Some(New { key, stored, born, deadline, weight }) => {
                change.displaced = self.entries.insert(key, stored, deadline, weight);
                change.span = Some((deadline, born));
            }
            None => change.replaced = self.entries.remove_if(key, |_| true),
        }
        is_kept
    }

    /// A copy of the version that is already held only renews the trust in it. The entry keeps its
    /// place, its back-off and its first reckoning of its age.
    #[inline]
    fn renews_copy(&self, key: &K, new: &Stored<K, V>) -> bool {
        let copy = new.extras.as_ref().and_then(|extras| extras.terms.copy.as_deref());
        let Some(&LocalCopy { version: Some(version), trust, .. }) = copy else { return false };
        self.entries.peek(key, |held| self.now() < held.deadline()) == Some(true)
            && self.entries.update(key, |held| held.confirm(version, trust)) == Some(true)
    }

    #[inline]
    pub(super) fn finish(self: &Arc<Self>, change: &mut Change<K, V>) {
        if let Some(entry) = change.replaced.take() {
            self.dispose(entry, RemovalCause::Replaced);
        }
        if let Some(unused) = change.new.take() {
            contain(|| drop(unused));
        }
        self.settle(&mut change.displaced, change.span);
    }

    /// What follows a store, given the deadline and the birth of what was stored.
    #[inline(always)]
    pub(super) fn settle(
        self: &Arc<Self>,
        displaced: &mut Removed<K, Stored<K, V>>,
        span: Option<(Tick, Tick)>,
    ) {
        self.dispose_all(displaced);
        if let Some((deadline, born)) = span {
            self.sweep_by(deadline, born);
        }
        self.keep_publishing();
    }

    #[inline(always)]
    pub(super) fn dispose_all(&self, removed: &mut Removed<K, Stored<K, V>>) {
        for (entry, cause) in removed {
            let cause = match cause {
                Cause::Replaced => RemovalCause::Replaced,
                Cause::Expired => RemovalCause::Expired,
                _ => RemovalCause::Evicted,
            };
            self.dispose(entry, cause);
        }
    }

    /// Counts, announces and drops a removed entry. Call outside every lock.
    #[inline(always)]
    pub(super) fn dispose(&self, entry: Entry<K, Stored<K, V>>, cause: RemovalCause) {
        if self.config.hooks.on_removal.is_some() || self.config.counters.is_some() {
            self.announce(&entry, cause);
        }
        contain(|| drop(entry));
    }

    fn announce(&self, entry: &Entry<K, Stored<K, V>>, mut cause: RemovalCause) {
        // An entry that was already dead did not die of whatever happened to free it.
        if entry.value().is_struck() {
            cause = RemovalCause::Invalidated;
        } else if !self.config.timeline.is_before(entry.deadline()) {
            cause = RemovalCause::Expired;
        }
        self.count(cause.into());
        if let Some(on_removal) = &self.config.hooks.on_removal {
            contain(|| on_removal(entry.key(), &entry.value().value, cause));
        }
    }

    pub(super) fn local_copy(
        &self,
        key: &K,
        watch: &Watch<K>,
        read: Tick,
    ) -> Option<Box<LocalCopy<K>>> {
        self.config.tier.as_ref().map(|tier| Box::new(tier.local_copy(key, watch, read)))
    }

    pub(crate) fn set_capacity(&self, capacity: usize) {
        self.dispose_all(&mut self.entries.set_capacity(capacity));
    }

    pub(crate) fn set_max_weight(&self, max_weight: u64) {
        self.dispose_all(&mut self.entries.set_max_weight(max_weight));
    }
}
