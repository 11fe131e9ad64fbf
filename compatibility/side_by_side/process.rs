//! A cache of any version behind one interface. Each has its own connections, as a process would.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// So long that a busy machine is never taken for an outage.
pub const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    /// 81a6675.
    First,
    /// 36f6395.
    Second,
    Current,
}

/// Where the caches meet, and under which name.
#[derive(Clone, Debug)]
pub struct Place {
    pub server: Address,
    pub name: String,
}

#[derive(Clone, Debug)]
pub enum Address {
    Redis(String),
    Memcached(String),
}

pub trait Value: Clone + Send + Sync + Serialize + DeserializeOwned + 'static {}
impl<V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static> Value for V {}

/// Has text to escape and fields to sort, so both versions must encode keys alike.
#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct Key {
    name: &'static str,
    id: u32,
}

fn key(id: u32) -> Key {
    Key { name: "a key: é", id }
}

enum Cache<V> {
    First(first::Cache<Key, V, ()>),
    Second(second::Cache<Key, V, ()>),
    Current(larder::Cache<Key, V, ()>),
}

pub struct Process<V> {
    cache: Cache<V>,
    origin: Arc<Origin>,
}

#[derive(Default)]
struct Origin {
    loads: AtomicUsize,
    bad_entries: AtomicUsize,
    gate: Arc<Mutex<()>>,
}

macro_rules! build {
    ($larder:ident, $place:ident, $value:ident, $origin:ident) => {{
        let shared = match &$place.server {
            Address::Redis(url) => {
                let store = $larder::redis::RedisStore::connect(url.as_str()).await.unwrap();
                $larder::Shared::new(&$place.name, store)
            }
            Address::Memcached(address) => {
                let store = $larder::memcached::MemcachedStore::connect([address]).await.unwrap();
                $larder::Shared::new(&$place.name, store).local_ttl(Duration::from_millis(50))
            }
        };
        let (origin, reports) = ($origin.clone(), $origin.clone());
        $larder::Cache::pull_through()
            .shared(shared.store_timeout(PATIENCE))
            .on_background_error(move |_, error| {
                if matches!(error, $larder::Error::Store(e) if e.kind() == $larder::StoreErrorKind::Data) {
                    reports.bad_entries.fetch_add(1, SeqCst);
                }
            })
            .build_with_context(move |_: Key, load: $larder::Load<Key, V, ()>| {
                let (origin, value) = (origin.clone(), $value.clone());
                async move {
                    load.tag("a tag");
                    origin.loads.fetch_add(1, SeqCst);
                    drop(origin.gate.lock().await);
                    Ok(value)
                }
            })
            .unwrap()
    }};
}

macro_rules! any {
    ($process:expr, $cache:ident => $call:expr) => {
        match &$process.cache {
            Cache::First($cache) => $call,
            Cache::Second($cache) => $call,
            Cache::Current($cache) => $call,
        }
    };
}

#[derive(Clone, Copy, Debug)]
pub enum Write {
    Insert,
    Refresh,
    Invalidate,
    InvalidateTag,
    Clear,
}

impl<V: Value> Process<V> {
    /// Its loader gives `value` for every key.
    pub async fn start(version: Version, place: &Place, value: V) -> Self {
        let origin = Arc::new(Origin::default());
        let cache = match version {
            Version::First => Cache::First(build!(first, place, value, origin)),
            Version::Second => Cache::Second(build!(second, place, value, origin)),
            Version::Current => Cache::Current(build!(larder, place, value, origin)),
        };
        Self { cache, origin }
    }

    pub async fn get(&self, id: u32) -> V {
        any!(self, cache => cache.get(&key(id)).await.unwrap())
    }

    pub async fn write(&self, write: Write, id: u32, inserted: V) {
        any!(self, cache => match write {
            Write::Insert => cache.insert(key(id), inserted).await.unwrap(),
            Write::Refresh => drop(cache.refresh(&key(id)).await.unwrap()),
            Write::Invalidate => drop(cache.invalidate(&key(id)).await.unwrap()),
            Write::InvalidateTag => cache.invalidate_tag("a tag").await.unwrap(),
            Write::Clear => cache.clear().await.unwrap(),
        });
    }

    pub fn loads(&self) -> usize {
        self.origin.loads.load(SeqCst)
    }

    /// How often it has reported that a value did not encode or decode.
    pub fn bad_entries(&self) -> usize {
        self.origin.bad_entries.load(SeqCst)
    }

    /// No load ends until the guard is dropped.
    pub async fn hold_loads(&self) -> OwnedMutexGuard<()> {
        self.origin.gate.clone().lock_owned().await
    }
}
