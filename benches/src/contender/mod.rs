//! The caches under test, each behind its own loading call.

mod amalgam;
mod foyer;
mod hash_table;
mod larder;
mod moka;
mod quick_cache;
mod subject;

use std::sync::Arc;
use std::time::Duration;

use ::larder::Cache;
use ::larder::Eviction::Lru;

pub use self::larder::Larder;
pub use self::subject::Subject;
use crate::origin::Origin;

/// One cache, adapted. Every adapter keeps its cache's default policy, hasher and sharding.
pub trait Adapter: Send + Sync + 'static {
    /// What it loads from.
    type Origin: Origin;

    /// The cache's own loading call.
    fn get(&self, key: &KeyOf<Self>) -> impl Future<Output = ValueOf<Self>> + Send;

    /// Does whatever upkeep the cache has put off.
    fn settle(&self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// How many entries the cache says that it holds.
    fn entries(&self) -> usize;
}

/// An adapter's key.
pub type KeyOf<A> = <<A as Adapter>::Origin as Origin>::Key;
/// An adapter's value.
pub type ValueOf<A> = <<A as Adapter>::Origin as Origin>::Value;

/// The settings that every contender gets, as far as it has them.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// The most entries to hold.
    pub capacity: usize,
    /// How long an entry lives.
    pub ttl: Duration,
}

impl Bounds {
    /// This capacity, and a TTL that is checked on every hit but outlasts any benchmark.
    pub fn of(capacity: usize) -> Self {
        Self { capacity, ttl: Duration::from_secs(24 * 60 * 60) }
    }
}

/// A cache, and the way it is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// larder with its default policy, S3-FIFO.
    Larder,
    /// The same with `record_stats`.
    LarderWithStats,
    /// larder's `auto_fetch`, which is exact FIFO.
    LarderFifo,
    /// larder with exact LRU.
    LarderLru,
    /// `moka::future::Cache`.
    Moka,
    /// `quick_cache::sync::Cache`, which has no TTL.
    QuickCache,
    /// The same with a deadline stored beside each value.
    QuickCacheWithTtl,
    /// The same with no TTL, through `get` and `insert` in place of its loading call.
    QuickCacheInsert,
    /// `foyer_memory::Cache`, which has no TTL.
    Foyer,
    /// `amalgam::Cache`, whose keys are text.
    Amalgam,
    /// The same with no capacity, which selects a faster store.
    AmalgamUnbounded,
    /// Not a cache: the yardstick for how costs grow with size.
    HashTable,
}

impl Contender {
    /// larder as it comes, and every peer that has a capacity.
    pub const FIELD: [Self; 6] = [
        Self::Larder,
        Self::Moka,
        Self::QuickCache,
        Self::QuickCacheWithTtl,
        Self::Foyer,
        Self::Amalgam,
    ];

    /// One for each eviction policy. amalgam-cache is not among them: it sorts all its entries for
    /// each eviction, so a long trace would take hours.
    pub const POLICIES: [Self; 7] = [
        Self::Larder,
        Self::LarderFifo,
        Self::LarderLru,
        Self::Moka,
        Self::QuickCache,
        Self::QuickCacheInsert,
        Self::Foyer,
    ];

    /// Its name in tables and on command lines.
    pub fn name(self) -> &'static str {
        match self {
            Self::Larder => "larder",
            Self::LarderWithStats => "larder+stats",
            Self::LarderFifo => "larder-fifo",
            Self::LarderLru => "larder-lru",
            Self::Moka => "moka",
            Self::QuickCache => "quick_cache",
            Self::QuickCacheWithTtl => "quick_cache+ttl",
            Self::QuickCacheInsert => "quick_cache-insert",
            Self::Foyer => "foyer",
            Self::Amalgam => "amalgam",
            Self::AmalgamUnbounded => "amalgam-unbounded",
            Self::HashTable => "hash-table",
        }
    }

    /// Whether it evicts in batches, and so runs over its capacity in between.
    pub fn defers_eviction(self) -> bool {
        self == Self::Moka
    }

    /// An empty cache in front of `O`.
    pub fn build<O: Origin>(self, bounds: Bounds) -> Arc<dyn Subject<O::Key>> {
        let Bounds { capacity, ttl } = bounds;
        let bounded = || Cache::pull_through().capacity(capacity).ttl(ttl);
        match self {
            Self::Larder => Arc::new(Larder::<O>::new(bounded())),
            Self::LarderWithStats => Arc::new(Larder::<O>::new(bounded().record_stats())),
            Self::LarderFifo => Arc::new(Larder::<O>::new(Cache::auto_fetch(capacity, ttl))),
            Self::LarderLru => Arc::new(Larder::<O>::new(bounded().eviction(Lru))),
            Self::Moka => Arc::new(moka::Moka::<O>::new(bounds)),
            Self::QuickCache => Arc::new(quick_cache::Plain::<O>::new(bounds)),
            Self::QuickCacheWithTtl => Arc::new(quick_cache::WithTtl::<O>::new(bounds)),
            Self::QuickCacheInsert => Arc::new(quick_cache::GetThenInsert::<O>::new(bounds)),
            Self::Foyer => Arc::new(foyer::Foyer::<O>::new(bounds)),
            Self::Amalgam => Arc::new(amalgam::Amalgam::<O>::new(Some(capacity), ttl)),
            Self::AmalgamUnbounded => Arc::new(amalgam::Amalgam::<O>::new(None, ttl)),
            Self::HashTable => Arc::new(hash_table::HashTable::<O>::new()),
        }
    }
}
