//! Hit ratios of a cache that is filled by `insert`.

mod shapes;

use larder::{Cache, Eviction, ManualCache};

pub use self::shapes::{Call, HELD_OUT, MEAN_WEIGHT, Shape, TUNED_ON, weight};

/// The caches that are compared, in the order of [`hit_ratios`].
pub const CACHES: [&str; 5] = ["larder", "larder-s3fifo", "larder-lru", "moka", "quick_cache"];

/// Each cache's hit ratio in percent, from when LRU has evicted twice as many entries as fit.
pub fn hit_ratios(shape: Shape, capacity: usize, seed: u64) -> [f64; CACHES.len()] {
    let calls = shape.calls(capacity, seed);
    let weigher = Weigher(shape.is_weighted);
    let most = capacity as u64 * if shape.is_weighted { MEAN_WEIGHT } else { 1 };
    let larder = |eviction| -> ManualCache<u64, ()> {
        let builder = Cache::builder().eviction(eviction).record_stats();
        let builder = builder.max_weight(most, move |&key, ()| weigher.of(key));
        builder.build_manual().expect("the settings are valid")
    };
    let lru = larder(Eviction::Lru);
    let has_turned_over_twice = |&call: &Call| {
        make(&lru, call);
        lru.stats().is_some_and(|stats| stats.evicted >= 2 * capacity as u64)
    };
    let start = calls.iter().position(has_turned_over_twice).expect("every shape is long enough");

    let moka = moka::sync::Cache::builder().max_capacity(most);
    let caches: [&dyn Plain; CACHES.len()] = [
        &larder(Eviction::Adaptive),
        &larder(Eviction::S3Fifo),
        &larder(Eviction::Lru),
        &moka.weigher(move |&key, ()| weigher.of(key) as u32).build(),
        &quick_cache::sync::Cache::with_weighter(capacity, most, weigher),
    ];
    caches.map(|cache| {
        let results = calls.iter().map(|&call| make(cache, call)).enumerate();
        let counted: Vec<_> = results.filter_map(|(at, hit)| hit.filter(|_| at > start)).collect();
        100.0 * counted.iter().filter(|&&hit| hit).count() as f64 / counted.len() as f64
    })
}

/// Tells whether the call hit, if it counts.
fn make(cache: &dyn Plain, call: Call) -> Option<bool> {
    let hit = match call {
        Call::Insert(_) => None,
        Call::Probe(key) => {
            cache.read(key);
            None
        }
        Call::Take(key) => Some(cache.take(key)),
        Call::Read(key) | Call::Load(key) | Call::Count(key) => Some(cache.read(key)),
    };
    if let (Call::Insert(key) | Call::Count(key), _) | (Call::Load(key), Some(false)) = (call, hit)
    {
        cache.store(key);
    }
    hit
}

/// Gives each key its [`weight`], or else one.
#[derive(Clone, Copy)]
struct Weigher(bool);

impl Weigher {
    fn of(self, key: u64) -> u64 {
        if self.0 { weight(key) } else { 1 }
    }
}

impl quick_cache::Weighter<u64, ()> for Weigher {
    fn weight(&self, &key: &u64, (): &()) -> u64 {
        self.of(key)
    }
}

/// A cache's calls that load nothing.
trait Plain {
    fn store(&self, key: u64);
    fn read(&self, key: u64) -> bool;
    fn take(&self, key: u64) -> bool;
}

impl Plain for ManualCache<u64, ()> {
    fn store(&self, key: u64) {
        self.insert_local(key, ());
    }

    fn read(&self, key: u64) -> bool {
        self.get_if_present(&key).is_some()
    }

    fn take(&self, key: u64) -> bool {
        self.remove_local(&key).is_some()
    }
}

impl Plain for moka::sync::Cache<u64, ()> {
    fn store(&self, key: u64) {
        self.insert(key, ());
        self.run_pending_tasks();
    }

    fn read(&self, key: u64) -> bool {
        self.get(&key).is_some()
    }

    fn take(&self, key: u64) -> bool {
        self.remove(&key).is_some()
    }
}

impl Plain for quick_cache::sync::Cache<u64, (), Weigher> {
    fn store(&self, key: u64) {
        self.insert(key, ());
    }

    fn read(&self, key: u64) -> bool {
        self.get(&key).is_some()
    }

    fn take(&self, key: u64) -> bool {
        self.remove(&key).is_some()
    }
}
