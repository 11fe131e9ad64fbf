use std::time::Duration;

use futures_util::StreamExt;
use larder_redis::RedisStore;
use larder_store::{Event, Namespace, Put, PutOutcome, Store, StoreErrorKind};
use larder_test_servers::{Cluster, Proxy, Redis, Sentinel};

use crate::cache::{Cache, driven, is_gap, is_live, next_write, until, within_five_seconds};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_store_can_start_while_its_server_is_down() {
    let mut redis = Redis::start();
    redis.stop();
    let error = RedisStore::connect(redis.url()).await.unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Unavailable);
    assert!(error.to_string().contains(&redis.address()), "{error}");

    let cache = Cache::on(RedisStore::connect_lazy(redis.url()).unwrap());
    let mut events = cache.store.subscribe(&Namespace::new("users")).unwrap();
    assert_eq!(events.next().await, Some(Event::Gap));
    assert!(!cache.can_write().await);
    redis.restart();
    assert!(is_live(&events.next().await.unwrap()));
    cache.is_heard_by(&mut events).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_restart_costs_no_call_ends_leases_and_shows_as_a_gap() {
    let mut redis = Redis::start();
    let cache = Cache::connect(redis.url()).await;
    let mut events = cache.listen().await;
    let lease = cache.get("k").await.lease.unwrap();
    redis.restart();

    assert!(cache.get("k").await.lease.is_some());
    assert_eq!(cache.put("k", &[], Put::Load(&lease)).await.unwrap(), PutOutcome::Refused);
    until(&mut events, is_gap).await;
    until(&mut events, is_live).await;
    cache.is_heard_by(&mut events).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn connections_that_fall_silent_are_replaced() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis.address());
    let cache = Cache::connect(format!("redis://{}", proxy.address())).await;
    let mut events = cache.listen().await;

    proxy.black_hole();
    assert!(!cache.can_write().await);
    until(&mut events, is_gap).await;
    proxy.restore();
    within_five_seconds(async || cache.can_write().await).await;
    until(&mut events, is_live).await;
    cache.is_heard_by(&mut events).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_server_that_has_become_a_replica_is_connected_to_again() {
    let (redis, master) = (Redis::start(), Redis::start());
    let cache = Cache::connect(redis.url()).await;
    let own_id = || redis.query::<u64>(&["CLIENT", "ID"]);
    let address = master.address();
    let (host, port) = address.split_once(':').unwrap();
    redis.query::<()>(&["REPLICAOF", host, port]);

    let before = own_id();
    assert!(cache.try_get("k").await.is_err());
    assert!(own_id() > before + 1, "no new connection was made");
    redis.query::<()>(&["REPLICAOF", "NO", "ONE"]);
    assert!(cache.can_write().await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn writes_and_broadcasts_follow_a_failover_that_leaves_the_old_master_up() {
    let group = Sentinel::start();
    let cache = Cache::connect(group.url()).await;
    let mut events = cache.listen().await;
    cache.insert("k", &[]).await;
    group.fail_over();

    let on_new_master = || group.master().query(&["EXISTS", "users:larder:e:probe"]);
    within_five_seconds(async || cache.can_write().await && on_new_master()).await;
    assert!(cache.has("k").await);
    until(&mut events, is_gap).await;
    until(&mut events, is_live).await;
    Cache::connect(group.url()).await.is_heard_by(&mut events).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn the_store_follows_sentinel_when_the_master_dies() {
    let mut group = Sentinel::start();
    let cache = Cache::connect(group.url()).await;
    cache.insert("k", &[]).await;
    group.kill_master();

    within_five_seconds(async || cache.can_write().await).await;
    assert!(cache.has("k").await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn entries_and_leases_work_while_and_after_their_slots_move() {
    let mut cluster = Cluster::start();
    let cache = Cache::connect(cluster.url()).await;
    let mut events = cache.listen().await;
    cache.insert("k", &["t"]).await;
    for item in ["e:k", "e:leased", "t:t", "g"] {
        let slot = cluster.slot_of(&format!("users:larder:{item}"));
        let lease = cache.get("leased").await.lease.unwrap();
        cluster.begin_move(slot);
        assert!(cache.has("k").await, "while {item} moves");
        let outcome = cache.put("leased", &["t"], Put::Load(&lease)).await.unwrap();
        assert!(matches!(outcome, PutOutcome::Stored(_)), "while {item} moves");

        cluster.finish_move(slot);
        assert!(cache.has("k").await && cache.has("leased").await, "after {item} moved");
        cache.store.delete(&cache.name, b"leased").await.unwrap();
        cache.is_heard_by(&mut events).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_cluster_is_in_use_again_after_each_node_restarts() {
    let mut cluster = Cluster::start();
    let cache = Cache::connect(cluster.url()).await;
    for node in 0..3 {
        cluster.node_mut(node).restart();
        cluster.wait_until_ready();
        for key in 0..10 {
            within_five_seconds(async || {
                cache.put(&key.to_string(), &[], Put::Insert).await.is_ok()
            })
            .await;
        }
    }
    cache.is_heard_by(&mut cache.listen().await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_replica_that_takes_over_from_a_dead_seed_is_found() {
    let mut cluster = Cluster::start();
    let seed = crate::cache::owner(&cluster, "users:larder:g");
    let cache = Cache::connect(cluster.nodes()[seed].url()).await;
    cache.insert("k", &[]).await;
    let replica = cluster.add_replica(seed);
    assert!(Cache::connect(replica.url()).await.has("k").await, "a replica leads to the masters");

    cluster.node_mut(seed).stop();
    assert!(!cache.can_write().await);
    replica.query::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    within_five_seconds(async || cache.can_write().await).await;
    assert!(cache.has("k").await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn an_entry_ages_while_its_put_waits_for_its_tags() {
    let server = Redis::start();
    let proxy = Proxy::start(&server.address());
    let (cache, delay) =
        (Cache::connect(format!("redis://{}", proxy.address())).await, Duration::from_millis(200));
    assert!(!cache.has("k").await);
    proxy.delay_next_reply(delay);
    cache.insert("k", &["tag"]).await;
    assert!(cache.get("k").await.entry.unwrap().age >= delay);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_connection_that_was_silent_for_a_whole_call_is_replaced_and_the_subscription_stays() {
    let redis = Redis::start();
    let [first, second] = [(); 2].map(|()| Proxy::start(&redis.address()));
    let front = Proxy::start(&first.address());
    let cache = Cache::connect(format!("redis://{}", front.address())).await;
    front.redirect(&second.address());
    let mut events = driven(cache.listen().await);

    first.black_hole();
    let mut failed = 0;
    while !cache.can_write().await {
        failed += 1;
    }
    // By its pings alone, it would be kept for four calls at least.
    assert!((1..4).contains(&failed), "{failed}");
    assert_eq!(next_write(&mut events).await, Event::Key(b"probe".into()));
}
