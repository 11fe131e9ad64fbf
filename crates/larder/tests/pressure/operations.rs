//! Failovers and deploys.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::{Error, Shared};
use larder_test_servers::{Cluster, Redis, RedisOptions, Sentinel};
use tokio::task::{block_in_place, spawn_blocking};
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

/// A process that only writes changes rows all through a failover, beside one that reads them.
async fn loses_no_invalidation(url: String, fail_over: impl FnOnce() + Send + 'static) {
    let table = Table::default();
    let [writer, reader, new] = [(); 3].map(|()| table.behind(shared_at_url(&url)));
    reader.get_many(0..KEYS).await.unwrap();
    table.change(&writer).await;
    let failover = spawn_blocking(fail_over);
    while !failover.is_finished() {
        table.change(&writer).await;
        table.old_values_in(&reader).await;
        sleep(ms(20)).await;
    }
    failover.await.unwrap();
    let named = Instant::now();
    for _ in 0..50 {
        table.change(&writer).await;
        sleep(ms(20)).await;
    }
    eventually("no old value was served", async || {
        table.old_values_in(&reader).await + table.old_values_in(&new).await == 0
    })
    .await;
    println!("no old value {:.1?} after the new master was named", named.elapsed());
}

/// Time for the writer to make writes that only the old master has.
fn let_writes_pass() {
    std::thread::sleep(ms(500));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_failover_by_sentinel_loses_no_invalidation() {
    for is_planned in [true, false] {
        let group = block_in_place(|| Sentinel::start_group(RedisOptions::new(), 2, 3));
        let (url, group) = (group.url(), Arc::new(std::sync::Mutex::new(group)));
        let servers = Arc::clone(&group);
        loses_no_invalidation(url, move || match is_planned {
            true => servers.lock().unwrap().fail_over(),
            false => servers.lock().unwrap().kill_master_after(let_writes_pass),
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_failover_in_a_cluster_loses_no_invalidation() {
    for is_planned in [true, false] {
        let mut cluster = block_in_place(Cluster::start);
        let replica = block_in_place(|| cluster.add_replica(1));
        let (url, all) = (cluster.url(), Arc::new(std::sync::Mutex::new((cluster, replica))));
        let servers = Arc::clone(&all);
        loses_no_invalidation(url, move || {
            let (cluster, replica): &mut (Cluster, Redis) = &mut servers.lock().unwrap();
            let_writes_pass();
            let mut command = vec!["CLUSTER", "FAILOVER"];
            if !is_planned {
                cluster.nodes()[1].starve_replicas();
                let_writes_pass();
                cluster.node_mut(1).stop();
                command.push("TAKEOVER");
            }
            // A planned one is dropped if it takes five seconds, as it may on a busy machine.
            let is_promoted = (0..3_000).any(|look| {
                if look % 300 == 0 {
                    let _ = replica.try_query::<()>(&command);
                }
                std::thread::sleep(ms(20));
                replica.query::<String>(&["INFO", "replication"]).contains("role:master")
            });
            assert!(is_promoted);
        })
        .await;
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
