//! What the cache keeps for each key, laid out so that each entry pays only for what it has.

use std::mem;
use std::time::Duration;

use larder_clock::Tick;

use super::copies::LocalCopy;
use super::lifetime::{Deadlines, Life, Lifetimes};
use super::tags::Tagged;
use crate::nesting::LoadId;

/// The conditions on which a value is kept.
pub(crate) struct Terms<K> {
    pub(crate) life: Life,
    pub(crate) tags: Vec<Tagged<K>>,
    pub(crate) copy: Option<LocalCopy>,
    /// A copy that a loader seeded can be read by that loader, however long it has run.
    pub(crate) seeded_by: Option<LoadId>,
    /// The back-off that it takes over from the value before it.
    pub(crate) retry: Option<Retry>,
}

impl<K> Terms<K> {
    #[inline]
    pub(crate) fn new(life: Life) -> Self {
        Self { life, tags: Vec::new(), copy: None, seeded_by: None, retry: None }
    }
}

/// A value and two words.
pub(crate) struct Stored<K, V> {
    pub(crate) value: V,
    meta: Meta<K>,
}

enum Meta<K> {
    /// The age and the limit follow from these two.
    Inline {
        ttl: PackedTtl,
        due: Tick,
    },
    Boxed(Box<Details<K>>),
    Copy(Box<(Details<K>, LocalCopy)>),
}

struct Details<K> {
    due: Tick,
    ttl: PackedTtl,
    tag: Option<Tagged<K>>,
    rare: Option<Box<Rare<K>>>,
}

struct Rare<K> {
    life: Life,
    limit: Tick,
    more_tags: Vec<Tagged<K>>,
    /// Tells this entry from any other of its key, in a cache with a sampler. Else zero.
    serial: u64,
    retry: Option<Retry>,
    seeded_by: Option<LoadId>,
}

/// The failures in a row of an entry's refresh, and when the next is due.
#[derive(Clone, Copy)]
pub(crate) struct Retry {
    failures: u32,
    pub(super) at: Tick,
}

/// A TTL of up to two years in seven bytes, which leaves one for the tag of [`Meta`].
#[derive(Clone, Copy)]
struct PackedTtl([u8; 7]);

impl PackedTtl {
    /// The cache's own TTL, however long.
    const USUAL: Self = Self([u8::MAX; 7]);
    const LONGEST: Duration = Duration::from_secs(2 * 365 * 86_400);

    #[inline]
    fn pack(ttl: Duration, lifetimes: &Lifetimes) -> Option<Self> {
        let [bytes @ .., _] = (ttl.as_nanos() as u64).to_le_bytes();
        if ttl < Self::LONGEST {
            Some(Self(bytes))
        } else {
            (ttl == lifetimes.ttl()).then_some(Self::USUAL)
        }
    }

    #[inline]
    fn unpack(self, lifetimes: &Lifetimes) -> Duration {
        let mut bytes = [0; 8];
        bytes[..7].copy_from_slice(&self.0);
        let ttl = Duration::from_nanos(u64::from_le_bytes(bytes));
        if ttl < Self::LONGEST { ttl } else { lifetimes.ttl() }
    }
}

impl<K> Details<K> {
    fn tags(&self) -> impl Iterator<Item = &Tagged<K>> {
        self.tag.iter().chain(self.rare.iter().flat_map(|rare| &rare.more_tags))
    }

    #[inline]
    fn plain_until(&self) -> Tick {
        let is_plain = match &self.rare {
            None => !self.tag.as_ref().is_some_and(Tagged::is_invalidated),
            Some(rare) => rare.serial == 0 && !self.tags().any(Tagged::is_invalidated),
        };
        if is_plain { self.due } else { Tick::PAST }
    }

    fn rare(&mut self, lifetimes: &Lifetimes) -> &mut Rare<K> {
        self.rare.get_or_insert_with(|| {
            let (life, limit) = lifetimes.working_back(self.due, self.ttl.unpack(lifetimes));
            let more_tags = Vec::new();
            Box::new(Rare { life, limit, more_tags, serial: 0, retry: None, seeded_by: None })
        })
    }
}

impl<K> Meta<K> {
    #[inline(never)]
    fn boxed(
        terms: &mut Terms<K>,
        deadlines: Deadlines,
        serial: u64,
        ttl: Option<PackedTtl>,
    ) -> Self {
        let Deadlines { due, limit, is_capped } = deadlines;
        let Terms { life, seeded_by, retry, .. } = *terms;
        let (tag, more_tags) = (terms.tags.pop(), mem::take(&mut terms.tags));
        let is_rare = is_capped
            || ttl.is_none()
            || serial != 0
            || seeded_by.is_some()
            || retry.is_some()
            || !more_tags.is_empty();
        let rare =
            is_rare.then(|| Box::new(Rare { life, limit, more_tags, serial, retry, seeded_by }));
        let details = Details { due, ttl: ttl.unwrap_or(PackedTtl::USUAL), tag, rare };
        match terms.copy {
            Some(copy) => Self::Copy(Box::new((details, copy))),
            None => Self::Boxed(Box::new(details)),
        }
    }
}

impl<K, V> Stored<K, V> {
    /// Takes the tags out of `terms`.
    #[inline]
    pub(super) fn new(
        value: V,
        terms: &mut Terms<K>,
        deadlines: Deadlines,
        serial: u64,
        lifetimes: &Lifetimes,
    ) -> Self {
        let is_plain = terms.tags.is_empty()
            && terms.copy.is_none()
            && terms.retry.is_none()
            && !deadlines.is_capped
            && serial == 0;
        let meta = match PackedTtl::pack(terms.life.ttl, lifetimes) {
            Some(ttl) if is_plain => Meta::Inline { ttl, due: deadlines.due },
            ttl => Meta::boxed(terms, deadlines, serial, ttl),
        };
        Self { value, meta }
    }

    /// Until then a read takes the value and looks no further.
    #[inline]
    pub(super) fn plain_until(&self, trusted_until: impl FnOnce(&LocalCopy) -> Tick) -> Tick {
        match &self.meta {
            Meta::Inline { due, .. } => *due,
            Meta::Boxed(details) => details.plain_until(),
            Meta::Copy(boxed) => boxed.0.plain_until().min(trusted_until(&boxed.1)),
        }
    }

    pub(super) fn due(&self) -> Tick {
        self.packed().0
    }

    pub(super) fn life_and_limit(&self, lifetimes: &Lifetimes) -> (Life, Tick) {
        let (due, ttl) = self.packed();
        let rare = self.rare().map(|rare| (rare.life, rare.limit));
        rare.unwrap_or_else(|| lifetimes.working_back(due, ttl.unpack(lifetimes)))
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = &Tagged<K>> {
        self.details().into_iter().flat_map(Details::tags)
    }

    /// Whether one of its tags was invalidated, so that it only waits to be freed.
    #[inline]
    pub(crate) fn is_invalidated(&self) -> bool {
        self.details().is_some_and(|details| details.tags().any(Tagged::is_invalidated))
    }

    pub(crate) fn serial(&self) -> u64 {
        self.rare().map_or(0, |rare| rare.serial)
    }

    pub(super) fn retry(&self) -> Option<Retry> {
        self.rare()?.retry
    }

    pub(super) fn seeded_by(&self) -> Option<LoadId> {
        self.rare()?.seeded_by
    }

    #[inline]
    pub(crate) fn copy(&self) -> Option<&LocalCopy> {
        if let Meta::Copy(boxed) = &self.meta { Some(&boxed.1) } else { None }
    }

    pub(super) fn copy_mut(&mut self) -> Option<&mut LocalCopy> {
        if let Meta::Copy(boxed) = &mut self.meta { Some(&mut boxed.1) } else { None }
    }

    pub(super) fn add_tag(&mut self, tag: Tagged<K>, lifetimes: &Lifetimes) {
        match self.details_mut() {
            Details { tag: none @ None, .. } => *none = Some(tag),
            details => details.rare(lifetimes).more_tags.push(tag),
        }
    }

    /// Counts a failed refresh. A load that failed before one was due is not held against it.
    pub(super) fn back_off(&mut self, now: Tick, lifetimes: &Lifetimes) {
        if now >= self.due() {
            let retry = &mut self.details_mut().rare(lifetimes).retry;
            let failures = retry.map_or(1, |retry| retry.failures.saturating_add(1));
            *retry = Some(Retry { failures, at: now.plus(lifetimes.pause_after(failures)) });
        }
    }

    fn packed(&self) -> (Tick, PackedTtl) {
        match &self.meta {
            Meta::Inline { ttl, due } => (*due, *ttl),
            Meta::Boxed(details) => (details.due, details.ttl),
            Meta::Copy(boxed) => (boxed.0.due, boxed.0.ttl),
        }
    }

    #[inline]
    fn details(&self) -> Option<&Details<K>> {
        match &self.meta {
            Meta::Inline { .. } => None,
            Meta::Boxed(details) => Some(details),
            Meta::Copy(boxed) => Some(&boxed.0),
        }
    }

    fn rare(&self) -> Option<&Rare<K>> {
        self.details()?.rare.as_deref()
    }

    fn details_mut(&mut self) -> &mut Details<K> {
        if let Meta::Inline { ttl, due } = self.meta {
            self.meta = Meta::Boxed(Box::new(Details { due, ttl, tag: None, rare: None }));
        }
        match &mut self.meta {
            Meta::Boxed(details) => details,
            Meta::Copy(boxed) => &mut boxed.0,
            Meta::Inline { .. } => unreachable!("it was just boxed"),
        }
    }
}
