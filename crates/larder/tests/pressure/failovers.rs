//! Invalidations that a master acknowledged, and that its successor never got.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use larder::Load;
use larder_test_servers::{Cluster, Redis, RedisOptions, Sentinel};
use tokio::runtime::Handle;
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::fleet::*;

const KEYS: u32 = 700;

type Cache = larder::Cache<u32, bool, String>;

/// Two processes that hold every key. A row is `true` once it has been written.
struct Fleet {
    writer: Cache,
    reader: Cache,
    /// The rows below this are written, once each.
    written: Arc<AtomicU32>,
}

impl Fleet {
    async fn start(url: &str) -> Self {
        let written = Arc::new(AtomicU32::new(0));
        let [writer, reader] = [(); 2].map(|()| {
            let (written, shared) = (Arc::clone(&written), shared_at_url(url));
            let loader = move |key: u32, load: Load<u32, bool, String>| {
                load.tag(key.to_string());
                std::future::ready(Ok(key < written.load(SeqCst)))
            };
            let builder = Cache::pull_through().shared(shared.trust_in_outage(Duration::MAX));
            builder.build_with_context(loader).unwrap()
        });
        for cache in [&writer, &reader] {
            cache.get_many(0..KEYS).await.unwrap();
        }
        Self { writer, reader, written }
    }

    /// Writes the next row, and invalidates its key or its tag.
    async fn write(&self) -> bool {
        let key = self.written.fetch_add(1, SeqCst);
        let invalidated = match key % 2 {
            0 => self.writer.invalidate(&key).await.map(drop),
            _ => self.writer.invalidate_tag(key.to_string()).await.map(drop),
        };
        invalidated.is_ok()
    }

    fn write_some(&self) {
        let writes = async {
            for _ in 0..100 {
                assert!(self.write().await);
            }
        };
        Handle::current().block_on(writes);
    }

    /// Writes a row every 20 ms, during `failover` and for two seconds more. Then waits until no
    /// process, old or new, serves a row from before its write.
    async fn comes_through(self: &Arc<Self>, url: &str, failover: impl FnOnce()) {
        let fleet = Arc::clone(self);
        let (stop, mut stopped) = tokio::sync::oneshot::channel::<()>();
        let writing = tokio::spawn(async move {
            while (&mut stopped).now_or_never().is_none() && fleet.written.load(SeqCst) < KEYS {
                tokio::join!(fleet.write(), sleep(ms(20)));
            }
        });
        block_in_place(failover);
        let (named, written) = (Instant::now(), self.written.load(SeqCst));
        let mut last_old = named;
        while named.elapsed() < ms(2_000) {
            if !self.is_current(written).await {
                last_old = Instant::now();
            }
            sleep(ms(20)).await;
        }
        drop(stop);
        writing.await.unwrap();
        let written = self.written.load(SeqCst);
        eventually("every write is seen", async || {
            let is_current = self.is_current(written).await;
            last_old = if is_current { last_old } else { Instant::now() };
            is_current
        })
        .await;
        let newcomer = Cache::pull_through().shared(shared_at_url(url));
        let newcomer = newcomer.build(|_| async { Ok(true) }).unwrap();
        eventually("the new master has no old row", async || {
            newcomer.clear_local();
            let is_current = has_new_rows(&newcomer, written).await;
            last_old = if is_current { last_old } else { Instant::now() };
            is_current
        })
        .await;
        println!("{written} writes; the last old row, {:?} after the failover", last_old - named);
    }

    async fn is_current(&self, written: u32) -> bool {
        has_new_rows(&self.writer, written).await & has_new_rows(&self.reader, written).await
    }
}

async fn has_new_rows(cache: &Cache, written: u32) -> bool {
    cache.get_many(0..written).await.unwrap().into_iter().all(|(_, is_written)| is_written)
}

async fn watched_by_sentinels() -> (Sentinel, Arc<Fleet>) {
    let group = Sentinel::start_group(RedisOptions::new(), 2, 3);
    let fleet = Fleet::start(&group.url()).await;
    (group, Arc::new(fleet))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_planned_failover_by_sentinel_loses_no_invalidation() {
    let (group, fleet) = watched_by_sentinels().await;
    fleet.comes_through(&group.url(), || group.fail_over()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_master_that_dies_ahead_of_its_replicas_loses_no_invalidation_under_sentinel() {
    let (mut group, fleet) = watched_by_sentinels().await;
    fleet.comes_through(&group.url(), || group.kill_master_after(|| fleet.write_some())).await;
}

/// A Cluster, with a replica of its first node that has every row of that node.
async fn cluster_with_a_replica() -> (Cluster, Redis, Arc<Fleet>) {
    let mut cluster = Cluster::start_with(RedisOptions::new().line("cluster-node-timeout 3000"));
    let replica = cluster.add_replica(0);
    let fleet = Fleet::start(&cluster.url()).await;
    cluster.nodes()[0].wait_for(&replica);
    (cluster, replica, Arc::new(fleet))
}

fn is_master(replica: &Redis) -> bool {
    replica.query::<String>(&["INFO"]).contains("role:master")
}

fn wait_for_promotion(replica: &Redis) {
    Handle::current().block_on(eventually("the replica is promoted", async || is_master(replica)));
}

/// Redis gives a planned failover up after five seconds, as when it loses the election.
fn promote(replica: &Redis) {
    for _ in 0..5 {
        // It is refused if the last attempt has only just succeeded.
        let _ = replica.try_query::<()>(&["CLUSTER", "FAILOVER"]);
        let given_up = Instant::now() + ms(6_000);
        while Instant::now() < given_up {
            if is_master(replica) {
                return;
            }
            std::thread::sleep(ms(20));
        }
    }
    panic!("the replica was never promoted");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_planned_failover_in_a_cluster_loses_no_invalidation() {
    let (cluster, replica, fleet) = cluster_with_a_replica().await;
    let failover = || {
        fleet.write_some();
        promote(&replica);
    };
    fleet.comes_through(&cluster.url(), failover).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_master_that_dies_ahead_of_its_replica_loses_no_invalidation_in_a_cluster() {
    let (mut cluster, replica, fleet) = cluster_with_a_replica().await;
    let url = cluster.url();
    let failover = || {
        cluster.nodes()[0].starve_replicas();
        fleet.write_some();
        cluster.node_mut(0).stop();
        wait_for_promotion(&replica);
    };
    fleet.comes_through(&url, failover).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_restart_from_an_older_snapshot_loses_no_invalidation() {
    let mut redis = Redis::start();
    let (url, fleet) = (redis.url(), Arc::new(Fleet::start(&redis.url()).await));
    redis.query::<()>(&["SAVE"]);
    let restart = || {
        fleet.write_some();
        redis.restart();
    };
    fleet.comes_through(&url, restart).await;
}
