//! What is held: values with their lifetimes and tags, their expiry, and news of their removal.

mod any_key;
mod change;
#[cfg_attr(not(feature = "shared"), path = "no_copies.rs")]
pub(crate) mod copies;
mod errors;
mod journal;
mod lifetime;
mod options;
mod removal;
mod schedule;
mod split_table;
mod standing;
mod stored;
mod sweeper;
mod tags;
mod time;

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::{Tick, Timeline};
use larder_fifo::{Eviction, RawCache};
use larder_freshness::{Refresh, State};

pub(crate) use self::change::Change;
use self::copies::Copies;
pub(crate) use self::errors::{Errors, Failed, NewError, TakenError};
pub(crate) use self::journal::{Journal, Lane, Watch};
#[cfg(feature = "shared")]
pub(crate) use self::lifetime::Life;
pub(crate) use self::lifetime::{Ageing, Lifetimes};
pub use self::options::InsertOptions;
pub use self::removal::RemovalCause;
pub(crate) use self::schedule::Schedule;
pub use self::schedule::Zone;
pub(crate) use self::standing::{Standing, is_hit};
pub(crate) use self::stored::{Stored, Terms};
pub(crate) use self::sweeper::{Expiring, Sweeper};
pub(crate) use self::tags::{Tagged, Tags};
pub(crate) use self::time::Time;
use self::time::TimeSource;
use crate::bounds::{Key, Value};
use crate::nesting::LoadHandle;
use crate::observe::{Count, Counters};
use crate::runtime;

/// A failure that nobody has retried for this long says nothing about the origin any more.
const FAILURE_FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// A read extends an idle deadline by an eighth more than it must, up to this, so that the next
/// reads write nothing.
const LONGEST_IDLE_STEP: Duration = Duration::from_secs(1);

pub(crate) type Entry<K, V> = larder_fifo::Entry<K, Stored<K, V>>;
pub(crate) type OnRemoval<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
pub(crate) type TtlFrom<K, V> = Box<dyn Fn(&K, &V) -> Duration + Send + Sync>;
pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

pub(crate) struct Settings<K, V> {
    pub(crate) ageing: Ageing,
    pub(crate) daily: Option<Schedule>,
    pub(crate) eviction: Eviction,
    pub(crate) capacity: usize,
    pub(crate) max_weight: u64,
    pub(crate) ttl_from: Option<TtlFrom<K, V>>,
    pub(crate) weigher: Option<Weigher<K, V>>,
    pub(crate) on_removal: Option<OnRemoval<K, V>>,
    /// A sampler has to see every hit.
    pub(crate) is_sampled: bool,
}

/// Why [`Entries::hit`] did not end a read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NoHit {
    Absent,
    /// There is an entry, and the state machine has to judge it.
    Unjudged,
}

/// A bounded map of values that age. It knows nothing of loads.
///
/// It shows no entry that is past its limit or invalidated by tag, and announces each entry that
/// leaves exactly once, through [`dispose`](Self::dispose).
pub(crate) struct Entries<K, V> {
    map: RawCache<K, Stored<K, V>>,
    timeline: Timeline,
    idle: Option<Duration>,
    idle_step: Duration,
    counters: Counters,
    copies: Option<Arc<Copies<K>>>,
    lifetimes: Lifetimes,
    ttl_from: Option<TtlFrom<K, V>>,
    weigher: Option<Weigher<K, V>>,
    on_removal: Option<OnRemoval<K, V>>,
    is_sampled: bool,
    sweeper: Arc<Sweeper>,
}

impl<K: Key, V: Value> Entries<K, V> {
    pub(crate) fn new(
        settings: Settings<K, V>,
        time: &Time,
        copies: Option<Arc<Copies<K>>>,
        counters: Counters,
        sweeper: Arc<Sweeper>,
    ) -> Arc<Self> {
        let (timeline, idle) = (time.timeline.clone(), settings.ageing.idle);
        // A test's clock gets exact expiry.
        let stepped = idle.filter(|_| time.source == TimeSource::System);
        Arc::new(Self {
            map: RawCache::new(settings.eviction, settings.capacity, settings.max_weight)
                .with_timeline(timeline.clone()),
            idle,
            idle_step: stepped.map_or(Duration::ZERO, |idle| (idle / 8).min(LONGEST_IDLE_STEP)),
            counters,
            copies,
            lifetimes: Lifetimes::new(settings.ageing, settings.daily, timeline.clone()),
            timeline,
            ttl_from: settings.ttl_from,
            weigher: settings.weigher,
            on_removal: settings.on_removal,
            is_sampled: settings.is_sampled,
            sweeper,
        })
    }

    /// Counts a use of the key's entry, and returns its value if there is nothing to decide.
    #[inline(always)]
    pub(crate) fn hit<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<V, NoHit>
    where
        K: Borrow<Q>,
    {
        let found = self.map.read(
            key,
            #[inline(always)]
            |entry| self.is_plain_hit(entry).then(|| entry.value().value.clone()),
        );
        let Some(Some(value)) = found else { return Err(self.no_hit(key, found.is_some())) };
        self.counters.count(Count::Hits);
        Ok(value)
    }

    #[inline(always)]
    fn is_plain_hit(&self, entry: &Entry<K, V>) -> bool {
        let until = entry.value().plain_until(|copy| {
            self.copies.as_ref().map_or(Tick::NEVER, |copies| copies.hit_until(copy))
        });
        let until = match self.idle {
            None => until,
            Some(idle) => {
                let deadline = entry.deadline();
                // A deadline that has reached the limit can move no further.
                let is_last = deadline >= until && deadline >= self.limit_of(entry);
                let renew_from = if is_last { Tick::NEVER } else { deadline.minus(idle) };
                until.min(renew_from)
            }
        };
        self.timeline.is_before(until.min(self.sweeper.spares_hits_until()))
    }

    /// Counts a use of the key's entry, for a read that wants more than [`hit`](Self::hit) gives.
    pub(crate) fn touch<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> NoHit
    where
        K: Borrow<Q>,
    {
        self.no_hit(key, self.map.read(key, |_| ()).is_some())
    }

    /// Every read but a plain hit comes by here. It frees an expired entry that it has met only if no
    /// task can, since that runs users' code under whatever locks the reader holds.
    #[inline(never)]
    fn no_hit<Q: Hash + Eq + ?Sized>(&self, key: &Q, is_held: bool) -> NoHit
    where
        K: Borrow<Q>,
    {
        let is_expired = |entry: &Entry<K, V>| !self.timeline.is_before(entry.deadline());
        self.sweeper.help();
        if is_held
            && self.map.peek(key, is_expired) == Some(true)
            && !runtime::is_available()
            && !self.sweeper.has_task()
            && !removal::is_disposing()
            && let Some(entry) = self.map.remove_if(key, is_expired)
        {
            self.dispose(entry, RemovalCause::Expired);
        }
        if is_held { NoHit::Unjudged } else { NoHit::Absent }
    }

    /// What [`hit`](Self::hit) left open, for a read that loads nothing.
    #[inline(never)]
    pub(crate) fn read_visible<Q: Hash + Eq + ?Sized>(&self, key: &Q, no_hit: NoHit) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let found = (no_hit != NoHit::Absent).then(|| self.read_if(key, Standing::is_visible));
        let (value, standing) = found.flatten().unzip();
        self.counters.count(match standing.map(|it| it.state()) {
            Some(State::Fresh) => Count::Hits,
            Some(_) => Count::StaleHits,
            None => Count::Misses,
        });
        value
    }

    /// Looks at the key's entry, if it is within its limit. This is no use of it.
    #[inline]
    pub(crate) fn inspect<Q: Hash + Eq + ?Sized, R>(
        &self,
        key: &Q,
        look: impl FnOnce(&Entry<K, V>, Standing) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
    {
        self.map.peek(key, |entry| Some(look(entry, self.standing(entry)?)))?
    }

    /// The key's value for a read, if it `is_wanted`. That restarts its idle time.
    pub(crate) fn read_if<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        is_wanted: impl FnOnce(&Standing) -> bool,
    ) -> Option<(V, Standing)>
    where
        K: Borrow<Q>,
    {
        self.inspect(key, |entry, standing| {
            is_wanted(&standing).then(|| (self.read_value(entry), standing))
        })?
    }

    /// The entry's value for a read, which restarts its idle time.
    fn read_value(&self, entry: &Entry<K, V>) -> V {
        self.restart_idle_time(entry);
        entry.value().value.clone()
    }

    pub(crate) fn restart_idle_time(&self, entry: &Entry<K, V>) {
        if let Some(needed) = self.idle.map(|idle| self.now().plus(idle))
            && needed > entry.deadline()
        {
            entry.postpone(needed.plus(self.idle_step).min(self.limit_of(entry)));
        }
    }

    /// The key's value, if it is fresh or stale. This is no use of it.
    pub(crate) fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.map.peek(key, |entry| self.visible(entry).cloned())?
    }

    /// The entry's value, if it is fresh or stale.
    pub(crate) fn visible<'e>(&self, entry: &'e Entry<K, V>) -> Option<&'e V> {
        self.standing(entry)?.is_visible().then(|| &entry.value().value)
    }

    /// What `pick` makes of each entry that is fresh or stale, at one moment, oldest first.
    pub(crate) fn collect<R>(&self, pick: impl Fn(&K, &V) -> R) -> Vec<R> {
        self.map.oldest_first(|entry| self.visible(entry).map(|value| pick(entry.key(), value)))
    }

    /// Copies of all entries, dead ones too, made a part of the cache at a time.
    pub(crate) fn scan(&self) -> impl Iterator<Item = (K, V)> {
        self.map.scan(|entry| Some((entry.key().clone(), entry.value().value.clone())))
    }

    /// Whether the key has an entry, dead or alive, for which `test` holds.
    pub(crate) fn holds(&self, key: &K, test: impl FnOnce(&Stored<K, V>) -> bool) -> bool {
        self.map.peek(key, |entry| test(entry.value())) == Some(true)
    }

    /// `None` if the entry is past its limit or invalidated, and only waits to be freed.
    fn standing(&self, entry: &Entry<K, V>) -> Option<Standing> {
        let (stored, now) = (entry.value(), self.now());
        if now >= entry.deadline() || stored.is_invalidated() {
            return None;
        }
        let (life, _) = stored.life_and_limit(&self.lifetimes);
        let refresh = match stored.retry() {
            Some(retry) if now < retry.at => Refresh::BackingOff,
            Some(retry) if now < retry.at.plus(FAILURE_FORGOTTEN_AFTER) => Refresh::RetryDue,
            _ => Refresh::Idle,
        };
        let copy = self.copies.as_ref().zip(stored.copy());
        let is_readers_seed = || {
            let loads = stored.seeded_by().zip(LoadHandle::current());
            loads.is_some_and(|(seeder, reader)| seeder.needs(reader.id))
        };
        Some(Standing {
            age: now.since(life.born),
            policy: self.lifetimes.policy(life.ttl),
            refresh,
            is_trusted: copy.is_none_or(|(copies, copy)| copies.is_trusted(copy, now))
                || is_readers_seed(),
            predates_lease: copy.is_some_and(|(copies, copy)| copies.predates_lease(copy, now))
                && !is_readers_seed(),
            serial: stored.serial(),
            copy: stored.copy().copied(),
        })
    }

    fn limit_of(&self, entry: &Entry<K, V>) -> Tick {
        entry.value().life_and_limit(&self.lifetimes).1
    }

    #[inline]
    pub(crate) fn now(&self) -> Tick {
        self.timeline.now()
    }

    #[inline]
    pub(crate) fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    pub(crate) fn sweeper(&self) -> &Arc<Sweeper> {
        &self.sweeper
    }
}

impl<K, V> Entries<K, V> {
    /// Counts dead entries that are not yet freed.
    pub(crate) fn len(&self) -> usize {
        self.map.len()
    }

    pub(crate) fn weight(&self) -> u64 {
        self.map.weight()
    }

    pub(crate) fn capacity(&self) -> Option<usize> {
        Some(self.map.capacity()).filter(|&it| it != usize::MAX)
    }

    pub(crate) fn max_weight(&self) -> Option<u64> {
        Some(self.map.max_weight()).filter(|&it| it != u64::MAX)
    }

    pub(crate) fn eviction(&self) -> Eviction {
        self.map.eviction()
    }
}
