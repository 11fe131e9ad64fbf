//! Looking at entries, without loading or locking a gate.

use std::borrow::Borrow;
use std::hash::Hash;
use std::time::Duration;

use larder_clock::Tick;
use larder_fifo::Entry;
use larder_freshness::{Decision, Policy, Refresh, State};
use larder_store::Version;

use super::{Engine, Fault, Key, Value};
use crate::reading::{Reading, Source};
use crate::stats::Count;
use crate::stored::Stored;

/// A failure that nobody has retried for this long says nothing about the origin any more.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

/// Why a quick look did not end a read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Doubt {
    Absent,
    /// There is an entry, and the state machine has to judge it.
    Unjudged,
    /// No quick look was taken.
    Unseen,
}

/// What is known, at one moment, of an entry that is within its limit.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    age: Duration,
    policy: Policy,
    /// What its failures say of a refresh, if none is running.
    refresh: Refresh,
    /// False for a local copy that may be used only after asking the store.
    pub(super) trusted: bool,
    pub(super) serial: u64,
    pub(super) version: Option<Version>,
}

impl Standing {
    pub(super) fn decide(&self, running: bool) -> Decision {
        let refresh = match (running, self.refresh) {
            (false, refresh) => refresh,
            (true, Refresh::Idle) => Refresh::Running,
            (true, _) => Refresh::Retrying,
        };
        self.policy.decide(self.age, refresh)
    }

    pub(super) fn state(&self) -> State {
        self.policy.state(self.age)
    }
}

/// Whether the value is returned without waiting.
#[inline]
pub(super) fn is_hit(decision: Decision) -> bool {
    matches!(decision, Decision::Serve | Decision::ServeAndRefresh | Decision::BackOff)
}

pub(super) struct Seen<V> {
    pub(super) value: V,
    pub(super) standing: Standing,
}

impl<V> Seen<V> {
    pub(super) fn into_reading(self, source: Source) -> Reading<V> {
        Reading { value: self.value, age: self.standing.age, state: self.standing.state(), source }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// The hit path: the value, if its deadline shows that there is nothing to decide.
    #[inline(always)]
    pub(crate) fn glance<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<V, Doubt>
    where
        K: Borrow<Q>,
    {
        let found = self.entries.read(
            key,
            #[inline(always)]
            |entry| {
                let stored = entry.value();
                let is_calm = self.is_calm(stored.calm_until) || self.is_calm_and_tagged(stored);
                is_calm.then(|| stored.value.clone())
            },
        );
        let value = found.ok_or(Doubt::Absent)?.ok_or(Doubt::Unjudged)?;
        self.count(Count::Hits);
        Ok(value)
    }

    #[inline(always)]
    fn is_calm(&self, until: Tick) -> bool {
        self.config.timeline.is_before(until.min(self.heard_until.load()))
    }

    #[cold]
    fn is_calm_and_tagged(&self, stored: &Stored<K, V>) -> bool {
        stored.extras.as_ref().is_some_and(|extras| {
            !extras.terms.tags.is_empty()
                && self.is_calm(extras.calm_until())
                && !extras.terms.is_struck()
        })
    }

    /// `None` if the entry is past its limit or invalidated, and only waits to be freed.
    pub(super) fn standing(&self, entry: &Entry<K, Stored<K, V>>, now: Tick) -> Option<Standing> {
        let (stored, lifetimes) = (entry.value(), &self.config.lifetimes);
        if now >= entry.deadline() || stored.is_struck() {
            return None;
        }
        let (life, extras) = (stored.life(lifetimes), stored.extras.as_deref());
        let copy = extras.and_then(|extras| extras.terms.copy.as_ref());
        Some(Standing {
            age: now.since(life.born),
            policy: lifetimes.policy(life.ttl),
            refresh: match extras.and_then(|extras| extras.setback) {
                None => Refresh::Idle,
                Some(setback) if now < setback.retry_at => Refresh::BackingOff,
                Some(setback) if now < setback.retry_at.plus(FORGIVEN_AFTER) => Refresh::RetryDue,
                Some(_) => Refresh::Idle,
            },
            trusted: copy.is_none_or(|copy| copy.is_trusted(now, self.heard_until.load())),
            serial: stored.serial(),
            version: stored.version(),
        })
    }

    /// A copy of the key's entry for a read, which restarts its idle time.
    #[inline]
    pub(super) fn see<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Seen<V>>
    where
        K: Borrow<Q>,
    {
        self.see_if(key, |_| true)
    }

    /// As [`see`](Self::see), but spares the clone unless the entry `is_wanted`.
    #[inline]
    pub(super) fn see_if<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        is_wanted: impl FnOnce(&Standing) -> bool,
    ) -> Option<Seen<V>>
    where
        K: Borrow<Q>,
    {
        self.entries.peek(key, |entry| {
            let now = self.now();
            let standing = self.standing(entry, now).filter(is_wanted)?;
            if let Some(idle) = self.config.lifetimes.ageing.idle
                && let Some(extras) = &entry.value().extras
            {
                entry.postpone(now.plus(idle).min(extras.deadlines.limit));
            }
            Some(Seen { value: entry.value().value.clone(), standing })
        })?
    }

    /// Whether `peek`, `contains` and `values` show this entry.
    pub(crate) fn is_visible(&self, entry: &Entry<K, Stored<K, V>>) -> bool {
        let standing = self.standing(entry, self.now());
        standing.is_some_and(|standing| standing.trusted && standing.state() != State::Expired)
    }
}
