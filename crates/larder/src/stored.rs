//! What the cache keeps for each key.

use std::sync::atomic::{AtomicU64, Ordering};

use larder_clock::Tick;
use larder_store::Version;

use crate::cycle::LoadId;
use crate::lifetime::{Deadlines, Life, Lifetimes};
use crate::register::Membership;

/// Two words beside the value. An entry with the cache's own TTL and nothing else needs no more,
/// since its age follows from `calm_until`.
#[repr(C)] // What a hit reads comes first, next to the key.
pub(crate) struct Stored<K, V> {
    /// Until then a hit returns the value and looks no further.
    pub(crate) calm_until: Tick,
    pub(crate) value: V,
    pub(crate) extras: Option<Box<Extras<K>>>,
}

pub(crate) struct Extras<K> {
    pub(crate) terms: Terms<K>,
    pub(crate) deadlines: Deadlines,
    /// Tells this entry from any other of its key, in a cache that watches its hits. Else zero.
    pub(crate) serial: u64,
    pub(crate) setback: Option<Setback>,
}

/// The conditions on which a value is kept.
pub(crate) struct Terms<K> {
    pub(crate) life: Life,
    pub(crate) tags: Vec<Membership<K>>,
    pub(crate) copy: Option<Box<LocalCopy<K>>>,
}

/// What an entry needs in front of a shared store.
pub(crate) struct LocalCopy<K> {
    /// `None` if the value never reached the store.
    pub(crate) version: Option<Version>,
    pub(crate) trust: Trust,
    /// How a broadcast finds it. `None` if its key cannot be encoded.
    pub(crate) member: Option<Membership<K>>,
    pub(crate) seeded_by: Option<LoadId>,
}

impl<K> LocalCopy<K> {
    pub(crate) fn new(
        version: Option<Version>,
        trust: Trust,
        member: Option<Membership<K>>,
    ) -> Self {
        Self { version, trust, member, seeded_by: None }
    }

    /// A loader, and those that it waits for, can read what it has seeded, however late.
    pub(crate) fn is_trusted(&self, now: Tick, heard_until: Tick) -> bool {
        let Trust { until, rests_on_broadcasts } = self.trust;
        (now < until && (now < heard_until || !rests_on_broadcasts))
            || self
                .seeded_by
                .zip(LoadId::current())
                .is_some_and(|(seeder, reader)| seeder.needs(reader))
    }
}

/// How long a local copy may be used without asking the store.
#[derive(Clone, Copy)]
pub(crate) struct Trust {
    pub(crate) until: Tick,
    /// Whether it is only this long because a write elsewhere would be heard.
    pub(crate) rests_on_broadcasts: bool,
}

/// The failures in a row of an entry's refresh.
#[derive(Clone, Copy)]
pub(crate) struct Setback {
    pub(crate) failures: u32,
    pub(crate) retry_at: Tick,
}

impl<K> Terms<K> {
    #[inline]
    pub(crate) fn plain(life: Life) -> Self {
        Self { life, tags: Vec::new(), copy: None }
    }

    /// Whether one of its tags was invalidated, or another process wrote its key.
    pub(crate) fn is_struck(&self) -> bool {
        let member = self.copy.iter().flat_map(|copy| &copy.member);
        self.tags.iter().chain(member).any(Membership::is_struck)
    }

    fn trusted_until(&self) -> Tick {
        self.copy.as_ref().map_or(Tick::NEVER, |copy| copy.trust.until)
    }
}

impl<K> Extras<K> {
    /// When a hit needs more than a look at the tags.
    pub(crate) fn calm_until(&self) -> Tick {
        if self.serial == 0 {
            self.deadlines.due.min(self.terms.trusted_until())
        } else {
            Tick::PAST
        }
    }
}

impl<K, V> Stored<K, V> {
    /// `watched` is for a cache that has to see every hit, to sample it or to note its time.
    #[inline]
    pub(crate) fn new(
        value: V,
        terms: Terms<K>,
        deadlines: Deadlines,
        lifetimes: &Lifetimes,
        watched: bool,
    ) -> Self {
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        let mut stored = Self { value, calm_until: deadlines.due, extras: None };
        let usual = lifetimes.usual_life(deadlines.due);
        let is_usual = (usual.born, usual.ttl) == (terms.life.born, terms.life.ttl);
        if watched || !is_usual || !terms.tags.is_empty() || terms.copy.is_some() {
            let serial = if watched { SERIALS.fetch_add(1, Ordering::Relaxed) } else { 0 };
            stored.extras = Some(Box::new(Extras { terms, deadlines, serial, setback: None }));
            stored.derive_calm();
        }
        stored
    }

    fn derive_calm(&mut self) {
        if let Some(extras) = &self.extras {
            let is_tagged = !extras.terms.tags.is_empty();
            self.calm_until = if is_tagged { Tick::PAST } else { extras.calm_until() };
        }
    }

    pub(crate) fn life(&self, lifetimes: &Lifetimes) -> Life {
        self.extras.as_ref().map_or_else(|| lifetimes.usual_life(self.calm_until), |x| x.terms.life)
    }

    #[inline]
    pub(crate) fn is_struck(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.terms.is_struck())
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = &Membership<K>> {
        self.extras.iter().flat_map(|extras| &extras.terms.tags)
    }

    /// Its tags, unless one of them has already invalidated it.
    pub(crate) fn live_tags(&self) -> impl Iterator<Item = &Membership<K>> {
        (!self.is_struck()).then(|| self.tags()).into_iter().flatten()
    }

    pub(crate) fn add_tags(
        &mut self,
        tags: impl IntoIterator<Item = Membership<K>>,
        lifetimes: &Lifetimes,
    ) {
        self.extras_mut(lifetimes).terms.tags.extend(tags);
        self.derive_calm();
    }

    pub(crate) fn serial(&self) -> u64 {
        self.extras.as_ref().map_or(0, |extras| extras.serial)
    }

    pub(crate) fn version(&self) -> Option<Version> {
        self.extras.as_ref()?.terms.copy.as_ref()?.version
    }

    /// Trusts a copy for longer if it has this version, and tells whether it has.
    pub(crate) fn confirm(&mut self, version: Version, trust: Trust) -> bool {
        let extras = self.extras.as_mut().filter(|extras| !extras.terms.is_struck());
        let copy = extras.and_then(|extras| extras.terms.copy.as_mut());
        let Some(copy) = copy.filter(|copy| copy.version == Some(version)) else { return false };
        copy.trust = trust;
        self.derive_calm();
        true
    }

    fn extras_mut(&mut self, lifetimes: &Lifetimes) -> &mut Extras<K> {
        self.extras.get_or_insert_with(|| {
            let terms = Terms::plain(lifetimes.usual_life(self.calm_until));
            // Only a watched entry's limit is read from here, and that has extras from the start.
            let deadlines = Deadlines { due: self.calm_until, limit: Tick::NEVER };
            Box::new(Extras { terms, deadlines, serial: 0, setback: None })
        })
    }

    /// Counts a failed refresh. A load that failed before one was due is not held against it.
    pub(crate) fn set_back(&mut self, now: Tick, lifetimes: &Lifetimes) {
        let extras = self.extras_mut(lifetimes);
        if now >= extras.deadlines.due {
            let failures = extras.setback.map_or(1, |setback| setback.failures.saturating_add(1));
            let pause = lifetimes.ageing.backoff.pause(failures, rand::random());
            extras.setback = Some(Setback { failures, retry_at: now.plus(pause) });
        }
    }
}
