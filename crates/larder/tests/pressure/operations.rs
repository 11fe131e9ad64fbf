//! A deploy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::{Error, Shared};
use tokio::time::sleep;

use crate::fleet::*;

const KEYS: u32 = 300;

/// Each row is "old" until it is changed, in the order of the keys.
#[derive(Clone, Default)]
struct Table {
    changed: Arc<AtomicU32>,
}

impl Table {
    fn behind(&self, shared: Shared) -> Cache {
        let changed = Arc::clone(&self.changed);
        let row = move |key| if key < changed.load(SeqCst) { "new" } else { "old" };
        let builder = Cache::pull_through().ttl(ms(600_000));
        let builder = builder.shared(shared.trust_in_outage(Duration::MAX));
        builder.build(move |key| std::future::ready(Ok(row(key).to_owned()))).unwrap()
    }

    /// Changes the next row. An invalidation that fails is retried by the cache.
    async fn change(&self, writer: &Cache) {
        let _ = writer.invalidate(&self.changed.fetch_add(1, SeqCst)).await;
    }

    async fn old_values_in(&self, cache: &Cache) -> usize {
        let rows = cache.get_many(0..self.changed.load(SeqCst)).await.unwrap();
        rows.values().filter(|row| *row == "old").count()
    }
}

on!(redis, memcached => a_rolling_deploy_loses_no_write_and_leaves_no_lease);
async fn a_rolling_deploy_loses_no_write_and_leaves_no_lease(servers: Servers) {
    // A lease that was not given back would outlast the wait for it.
    let shared = || servers.shared().lease_ttl(ms(600_000)).wait_for_lease(ms(20_000));
    let table = Table::default();
    let mut fleet: Vec<_> = (0..4).map(|_| Host::start(|| table.behind(shared()))).collect();
    fleet[0].cache.get_many(0..KEYS).await.unwrap();

    for round in 0..4 {
        let (leaving, key) = (fleet.remove(0), KEYS + round);
        let has_lease = Arc::new(AtomicBool::new(false));
        let (cache, loading) = (leaving.cache.clone(), Arc::clone(&has_lease));
        let hung = leaving.runtime.spawn(async move {
            let load = async {
                loading.store(true, SeqCst);
                std::future::pending().await
            };
            cache.get_scoped(&key, load).await
        });
        eventually("the load began", async || has_lease.load(SeqCst)).await;

        // The store stalls under writes whose callers have left, and is back just before the exit.
        servers.set_frozen(0, true);
        let entered = leaving.runtime.enter();
        (0..KEYS / 4).for_each(|_| _ = table.change(&leaving.cache).now_or_never());
        drop(entered);
        sleep(ms(700)).await;
        servers.set_frozen(0, false);
        let cache = leaving.cache.clone();
        // On a busy machine, one grace may not be enough.
        let drain = async move { while cache.drain(ms(300)).await.is_err() {} };
        leaving.runtime.spawn(drain).await.unwrap();
        assert!(matches!(hung.await.unwrap(), Err(Error::Abandoned { .. })));
        leaving.runtime.shutdown_background();

        fleet.push(Host::start(|| table.behind(shared())));
        let start = Instant::now();
        for read in join_all(fleet.iter().map(|host| host.cache.get(&key))).await {
            read.unwrap();
        }
        println!("the key of the abandoned load was read in {:.1?}", start.elapsed());
        assert_eq!(table.old_values_in(&table.behind(shared())).await, 0);
    }
    fleet.into_iter().for_each(|host| host.runtime.shutdown_background());
}

/// A cache on a runtime of its own, whose end takes all its tasks with it as an exit would.
struct Host {
    cache: Cache,
    runtime: tokio::runtime::Runtime,
}

impl Host {
    fn start(build: impl FnOnce() -> Cache) -> Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let entered = runtime.enter();
        let cache = build();
        drop(entered);
        Self { cache, runtime }
    }
}
