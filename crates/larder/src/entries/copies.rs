//! What an entry needs in front of a shared store: how long it is trusted without asking, and how
//! another process's broadcast finds it.

#[path = "copy_progress.rs"]
mod copy_progress;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use hashbrown::HashTable;
use larder_clock::{AtomicTick, Tick};
use larder_health::{Outage, Servers};
use larder_store::Version;

pub(crate) use self::copy_progress::CopyProgress;
use crate::bounds::Key;
use crate::nesting::{Epoch, Errand};
use crate::runtime::sync::{Mutex, lock};

const SHARDS: usize = 16;
/// A copy from before this many changes of the subscription gets no time under `trust_in_outage`
/// that can be counted.
const PERIODS_REMEMBERED: usize = 64;

/// The store's side of an entry.
#[derive(Clone, Copy)]
pub(crate) struct LocalCopy {
    /// Or `NO_VERSION`.
    version: u64,
    until: Tick,
    period: Period,
    as_of: Epoch,
    name: NameHash,
    /// Those that hold its key and its tags.
    servers: Servers,
}

/// Where a key is in the store.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) name: NameHash,
    pub(crate) servers: Servers,
}

impl Place {
    pub(crate) const NOWHERE: Self = Self { name: NameHash::NONE, servers: Servers::NONE };
}

/// How long a copy may be used without asking the store.
#[derive(Clone, Copy)]
pub(crate) struct Trust {
    pub(crate) until: Tick,
    /// The last period in which it is good.
    pub(crate) period: Period,
    /// The store was asked no earlier.
    pub(crate) as_of: Epoch,
}

/// Counts the changes of the subscription. It is live in the odd periods, and a copy that belongs to
/// one of those is good only while writes are being heard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Period(u32);

impl Period {
    pub(crate) fn is_heard(self) -> bool {
        self.0 % 2 == 1
    }

    /// The period that ends when the subscription next becomes live.
    pub(crate) fn unheard(self) -> Self {
        Self(self.0.next_multiple_of(2))
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A hash of a key's name in the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct NameHash(u32);

impl NameHash {
    /// For a key that cannot be encoded, and so is in no broadcast.
    pub(crate) const NONE: Self = Self(0);

    /// A table takes its bucket from the low bits and its tag from the high ones.
    fn widen(self) -> u64 {
        u64::from(self.0).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
    }
}

impl LocalCopy {
    const NO_VERSION: u64 = u64::MAX;

    /// It has no version if the value is not the store's.
    pub(crate) fn new(
        Place { name, servers }: Place,
        version: Option<Version>,
        trust: Trust,
    ) -> Self {
        let version = version.map_or(Self::NO_VERSION, |version| version.0);
        Self {
            version,
            until: trust.until,
            period: trust.period,
            as_of: trust.as_of,
            name,
            servers,
        }
    }

    pub(crate) fn version(&self) -> Option<Version> {
        (self.version != Self::NO_VERSION).then_some(Version(self.version))
    }

    pub(crate) fn needing(self, servers: Servers) -> Self {
        Self { servers: self.servers | servers, ..self }
    }

    pub(crate) fn has_version_of(&self, other: &Self) -> bool {
        self.version().is_some() && self.version == other.version
    }

    pub(crate) fn without_version(self) -> Self {
        Self { version: Self::NO_VERSION, ..self }
    }

    pub(crate) fn trust(&self) -> Trust {
        Trust { until: self.until, period: self.period, as_of: self.as_of }
    }
}

/// What all of a cache's copies depend on.
///
/// Trust is made of deadlines that each hit checks. So a process that was paused, or whose
/// subscription fell silent, stops trusting its copies without any task having to notice.
pub(crate) struct Copies<K> {
    period: AtomicU32,
    heard_until: AtomicTick,
    /// The link's latest [`Outage`].
    outage_of_reads: AtomicU64,
    outage_of_writes: AtomicU64,
    trust_in_outage: Duration,
    /// When each of the last periods ended.
    ends: Mutex<VecDeque<(Period, Tick)>>,
    hasher: larder_random::RandomState,
    names: Box<[Mutex<HashTable<Named<K>>>; SHARDS]>,
}

/// A key that a broadcast has to find, and for how many entries and flights.
struct Named<K> {
    name: NameHash,
    holders: u32,
    key: K,
}

impl<K> Copies<K> {
    pub(crate) fn new(trust_in_outage: Duration) -> Arc<Self> {
        Arc::new(Self {
            period: AtomicU32::new(0),
            heard_until: AtomicTick::new(Tick::PAST),
            outage_of_reads: AtomicU64::new(0),
            outage_of_writes: AtomicU64::new(0),
            trust_in_outage,
            ends: Mutex::default(),
            hasher: larder_random::RandomState::new(),
            names: Box::default(),
        })
    }

    pub(crate) fn period(&self) -> Period {
        Period(self.period.load(SeqCst))
    }

    /// Whether a write in another process would be heard now.
    pub(crate) fn is_hearing(&self, now: Tick) -> bool {
        now < self.heard_until.load() && self.period().is_heard()
    }

    /// Records that the subscription is live `until` then, or with `None`, that it is not.
    pub(crate) fn hear(&self, until: Option<Tick>, now: Tick) {
        let mut ends = lock(&self.ends);
        let period = self.period();
        let end = if period.is_heard() { now.min(self.heard_until.load()) } else { now };
        if let Some(until) = until {
            self.heard_until.store(until);
        }
        if period.is_heard() != until.is_some() {
            ends.truncate(PERIODS_REMEMBERED - 1);
            ends.push_front((period, end));
            self.period.store(period.next().0, SeqCst);
        }
    }

    pub(crate) fn set_outage(&self, outage: Outage) {
        self.outage_of_reads.store(outage.of_reads.0, SeqCst);
        self.outage_of_writes.store(outage.of_writes.0, SeqCst);
    }

    /// Whether the store is known to be unable to vouch for the copy. One with no version would
    /// first have to be stored.
    pub(crate) fn is_in_outage(&self, copy: &LocalCopy) -> bool {
        let outage =
            if copy.version().is_some() { &self.outage_of_reads } else { &self.outage_of_writes };
        copy.servers.overlaps(Servers(outage.load(SeqCst)))
    }

    pub(crate) fn trusts_in_outage(&self) -> bool {
        !self.trust_in_outage.is_zero()
    }

    /// Until when the copy is trusted, outage or not.
    #[inline]
    pub(crate) fn trusted_until(&self, copy: &LocalCopy) -> Tick {
        // In this order, a later period's deadline is never taken for the copy's own.
        let heard_until =
            if copy.period.is_heard() { self.heard_until.load() } else { Tick::NEVER };
        if self.period() <= copy.period { copy.until.min(heard_until) } else { Tick::PAST }
    }

    /// Until when this thread's read may take the copy with no further look.
    #[inline]
    pub(crate) fn hit_until(&self, copy: &LocalCopy) -> Tick {
        if Errand::is_leased_after(copy.as_of) { Tick::PAST } else { self.trusted_until(copy) }
    }

    /// Whether the loader that reads has to ask the store about the copy, and can.
    pub(crate) fn predates_lease(&self, copy: &LocalCopy, now: Tick) -> bool {
        Errand::is_leased_after(copy.as_of) && !self.is_excused(copy, now)
    }

    /// If the store cannot vouch for a copy now, for whatever reason, `trust_in_outage` applies.
    pub(crate) fn is_trusted(&self, copy: &LocalCopy, now: Tick) -> bool {
        now < self.trusted_until(copy) || self.is_excused(copy, now)
    }

    fn is_excused(&self, copy: &LocalCopy, now: Tick) -> bool {
        self.is_in_outage(copy) && now < self.trusted_in_outage_until(copy)
    }

    /// Until when the copy is trusted if the store cannot vouch for it.
    pub(crate) fn trusted_in_outage_until(&self, copy: &LocalCopy) -> Tick {
        if !self.trusts_in_outage() {
            return self.trusted_until(copy);
        }
        let ends = lock(&self.ends);
        let end = ends.iter().find(|(period, _)| *period == copy.period);
        let due = end.map_or_else(|| self.trusted_until(copy), |(_, end)| copy.until.min(*end));
        due.plus(self.trust_in_outage)
    }

    pub(crate) fn hash(&self, name: &[u8]) -> NameHash {
        NameHash((self.hasher.hash_one(name) as u32).max(1))
    }

    fn shard(&self, name: NameHash) -> &Mutex<HashTable<Named<K>>> {
        &self.names[name.0 as usize % SHARDS]
    }
}

impl<K: Key> Copies<K> {
    /// The keys whose name may be this one.
    pub(crate) fn keys_named(&self, name: &[u8]) -> Vec<K> {
        let name = self.hash(name);
        let shard = lock(self.shard(name));
        let named = shard.iter_hash(name.widen()).filter(|named| named.name == name);
        named.map(|named| named.key.clone()).collect()
    }

    /// Lets broadcasts find `key` until the result is dropped.
    pub(crate) fn listen_for(self: &Arc<Self>, key: &K, place: Place) -> Listening<K> {
        self.hold(key, place.name);
        Listening { copies: Arc::clone(self), key: key.clone(), place }
    }

    /// Call as an entry is stored, and [`remove`](Self::remove) once it has left.
    pub(super) fn add(&self, key: &K, copy: &LocalCopy) {
        self.hold(key, copy.name);
    }

    pub(super) fn remove(&self, key: &K, copy: &LocalCopy) {
        self.release(key, copy.name);
    }

    fn hold(&self, key: &K, name: NameHash) {
        if name != NameHash::NONE {
            let mut shard = lock(self.shard(name));
            let is_it = |named: &Named<K>| named.name == name && named.key == *key;
            let named = shard.entry(name.widen(), is_it, |named| named.name.widen());
            named
                .or_insert_with(|| Named { name, holders: 0, key: key.clone() })
                .get_mut()
                .holders += 1;
        }
    }

    fn release(&self, key: &K, name: NameHash) {
        let _key_to_drop_unlocked;
        let mut shard = lock(self.shard(name));
        let is_it = |named: &Named<K>| named.name == name && named.key == *key;
        let Ok(mut named) = shard.find_entry(name.widen(), is_it) else { return };
        named.get_mut().holders -= 1;
        if named.get().holders == 0 {
            _key_to_drop_unlocked = named.remove().0;
            if shard.len() + 8 < shard.num_buckets() / 8 {
                shard.shrink_to_fit(|named| named.name.widen());
            }
        }
    }
}

/// While this lives, a broadcast of the key counts as a write of it in this process.
pub(crate) struct Listening<K: Key> {
    copies: Arc<Copies<K>>,
    key: K,
    place: Place,
}

impl<K: Key> Listening<K> {
    pub(crate) fn copy(&self, version: Option<Version>, trust: Trust) -> LocalCopy {
        LocalCopy::new(self.place, version, trust)
    }
}

impl<K: Key> Drop for Listening<K> {
    fn drop(&mut self) {
        self.copies.release(&self.key, self.place.name);
    }
}
