//! Single reads that are gathered into batches, beside async-graphql's `DataLoader`.
//!
//! Each wave is 1,000 reads of new keys at once, in batches of 100, and the origin takes no time.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_graphql::dataloader::{CacheFactory, DataLoader, Loader, LruCache, NoCache};
use futures_util::future::join_all;
use larder::{Builder, Cache};
use larder_benches::rounds::Rounds;
use larder_benches::table::{Table, figure};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

const WAVE: u64 = 1_000;
const WAVES: u64 = 50;
const BATCH: usize = 100;
const CAPACITY: usize = 10_000;
/// Every batch fills, so none waits for this long.
const WINDOW: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Entrant {
    Larder,
    DataLoader,
}

#[derive(Clone, Copy)]
enum Readers {
    /// As the resolvers of one GraphQL query are.
    OneTask,
    /// As the requests of a service are.
    TaskEach,
}

#[derive(Clone, Default)]
struct Origin {
    calls: Arc<AtomicU64>,
}

impl Origin {
    async fn select(&self, keys: &[u64]) -> HashMap<u64, u64> {
        self.calls.fetch_add(1, Relaxed);
        tokio::task::yield_now().await;
        keys.iter().map(|&key| (key, !key)).collect()
    }
}

impl Loader<u64> for Origin {
    type Value = u64;
    type Error = Infallible;

    async fn load(&self, keys: &[u64]) -> Result<HashMap<u64, u64>, Infallible> {
        Ok(self.select(keys).await)
    }
}

trait Batching: Send + Sync + 'static {
    fn read(&self, key: u64) -> impl Future<Output = Option<u64>> + Send;
}

impl Batching for Cache<u64, u64, Infallible> {
    async fn read(&self, key: u64) -> Option<u64> {
        self.get(&key).await.ok()
    }
}

impl<C: CacheFactory> Batching for DataLoader<Origin, C> {
    async fn read(&self, key: u64) -> Option<u64> {
        self.load_one(key).await.ok()?
    }
}

fn larder(origin: Origin, builder: Builder<u64, u64, Infallible>) -> impl Batching {
    let loader = move |keys: Vec<u64>| {
        let origin = origin.clone();
        async move { Ok(origin.select(&keys).await) }
    };
    builder.batch_window(WINDOW).max_batch_size(BATCH).build_batched(loader).expect("it is valid")
}

fn data_loader(origin: Origin, cache: impl CacheFactory) -> impl Batching {
    DataLoader::with_cache(origin, tokio::spawn, cache).delay(WINDOW).max_batch_size(BATCH)
}

async fn nanos_per_key(batching: impl Batching, readers: Readers) -> f64 {
    let (batching, start) = (Arc::new(batching), Instant::now());
    for wave in 0..WAVES {
        let reads = (wave * WAVE..(wave + 1) * WAVE).map(|key| {
            let batching = Arc::clone(&batching);
            async move { assert_eq!(batching.read(key).await, Some(!key)) }
        });
        match readers {
            Readers::OneTask => join_all(reads).await,
            Readers::TaskEach => reads.collect::<JoinSet<_>>().join_all().await,
        };
    }
    start.elapsed().as_secs_f64() * 1e9 / (WAVES * WAVE) as f64
}

fn measure(runtime: &Runtime, entrant: Entrant, keeps_values: bool, readers: Readers) -> f64 {
    let origin = Origin::default();
    let calls = Arc::clone(&origin.calls);
    let run = runtime.spawn(async move {
        let builder = Cache::pull_through().capacity(CAPACITY);
        match (entrant, keeps_values) {
            (Entrant::Larder, true) => nanos_per_key(larder(origin, builder), readers).await,
            (Entrant::Larder, false) => {
                nanos_per_key(larder(origin, builder.ttl(Duration::ZERO)), readers).await
            }
            (Entrant::DataLoader, true) => {
                nanos_per_key(data_loader(origin, LruCache::new(CAPACITY)), readers).await
            }
            (Entrant::DataLoader, false) => {
                nanos_per_key(data_loader(origin, NoCache), readers).await
            }
        }
    });
    let nanos = runtime.block_on(run).expect("every read has its value");
    let full_batches = WAVES * WAVE / BATCH as u64;
    assert!(calls.load(Relaxed) < 2 * full_batches, "the reads were not gathered");
    nanos
}

fn main() -> std::io::Result<()> {
    let labels = ["Values", "Readers", "Workers"];
    let mut table = Table::new(&labels, ["larder, ns", "DataLoader, ns", "Ratio"]);
    for (values, keeps_values) in [("10,000 kept", true), ("None kept", false)] {
        for (name, readers) in [("One task", Readers::OneTask), ("A task each", Readers::TaskEach)]
        {
            for workers in [1, 2] {
                let mut runtime = tokio::runtime::Builder::new_multi_thread();
                let runtime = runtime.worker_threads(workers).enable_time().build()?;
                let times =
                    Rounds(15).median(name, &[Entrant::Larder, Entrant::DataLoader], |it| {
                        measure(&runtime, it, keeps_values, readers)
                    });
                let ratio = times.ratio(Entrant::Larder, Entrant::DataLoader);
                let figures = [times[Entrant::Larder], times[Entrant::DataLoader], ratio];
                table.row(&[values, name, &workers.to_string()], figures.map(figure));
            }
        }
    }
    println!("{table}");
    Ok(())
}
