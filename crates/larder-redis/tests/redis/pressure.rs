//! Trouble that must stay where it is: one node, one operation, one burst.

use std::io::{Read as _, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;
use std::{io, thread};

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder_health::Health;
use larder_lease::{Answer, Op, Server};
use larder_redis::RedisStore;
use larder_store::{Claim, Event, Namespace, Read, Store, StoreErrorKind};
use larder_test_servers::{Cluster, Redis, RedisOptions};
use tokio::time::sleep;

use crate::cache::{
    Cache, MINUTE, driven, is_live, next_write, owner, statistic, until, within_five_seconds,
};

/// The ids of the store's connections to `redis` that are not subscriptions.
fn connections(redis: &Redis) -> Vec<String> {
    let list: String = redis.query(&["CLIENT", "LIST", "TYPE", "normal"]);
    let others = list.lines().filter(|line| !line.contains("cmd=client"));
    others.map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}

fn is_subscribed_to(redis: &Redis) -> bool {
    redis.query::<(String, u64)>(&["PUBSUB", "NUMSUB", "users:larder:db0"]).1 > 0
}

async fn a_failed_node_costs_only_its_own_keys(fail: fn(&mut Redis), mend: fn(&mut Redis)) {
    let options = RedisOptions::new().line("cluster-require-full-coverage no");
    let mut cluster = Cluster::start_with(options);
    let health = Health::new(Duration::from_secs(1));
    let name = Namespace::new("users");
    health.caller().attach(&name);
    let probing = Namespace::new("users");
    health.prober().attach(&probing);
    let cache = Cache { store: RedisStore::connect(cluster.url()).await.unwrap(), name };
    let keys: Vec<_> = (0..30).map(|key| key.to_string()).collect();
    join_all(keys.iter().map(|key| cache.insert(key, &[]))).await;
    let owners = keys.iter().map(|key| owner(&cluster, &format!("users:larder:e:{key}")));
    let owners: Vec<_> = owners.collect();
    let spared = owner(&cluster, "users:larder:g");
    let failed = (spared + 1) % 3;
    let mut events = cache.listen().await;
    while !is_subscribed_to(&cluster.nodes()[failed]) {
        events = cache.listen().await;
    }
    let mut events = driven(events);
    let before = connections(&cluster.nodes()[spared]);

    fail(cluster.node_mut(failed));
    until(&mut events, |event| *event == Event::Gap).await;
    until(&mut events, is_live).await;
    let reads: Vec<_> = keys.iter().map(|key| Read::new(key.as_bytes(), Claim::IfDue)).collect();
    let replies = cache.store.get_each(&cache.name, &reads, MINUTE).await;
    for ((key, owner), reply) in keys.iter().zip(owners).zip(replies) {
        let deleted = cache.store.delete(&cache.name, key.as_bytes()).await;
        if owner == failed {
            let (error, address) = (reply.unwrap_err(), cluster.nodes()[failed].address());
            assert!(error.is_outage() && error.to_string().contains(&address), "{error}");
            assert!(deleted.is_err());
        } else {
            assert!(reply.unwrap().entry.is_some() && deleted.is_ok(), "{deleted:?}");
            assert_eq!(next_write(&mut events).await, Event::Key(key.clone().into()));
        }
    }
    assert!(!health.is_well());
    RedisStore::connect(cluster.url()).await.expect("a new process can start");
    let after = connections(&cluster.nodes()[spared]);
    assert!(!before.is_empty() && before.iter().any(|id| after.contains(id)));

    mend(cluster.node_mut(failed));
    cluster.wait_until_ready();
    within_five_seconds(async || {
        let reads: Vec<_> =
            keys.iter().map(|key| Read::new(key.as_bytes(), Claim::Never)).collect();
        cache.store.get_each(&probing, &reads, MINUTE).await;
        health.is_well()
    })
    .await;
    join_all(keys.iter().map(|key| cache.insert(key, &[]))).await;
    next_write(&mut events).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_dead_node_costs_only_its_own_keys_and_the_subscription_moves_once() {
    a_failed_node_costs_only_its_own_keys(Redis::stop, Redis::restart).await;
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_frozen_node_costs_only_its_own_keys_and_the_subscription_moves_once() {
    a_failed_node_costs_only_its_own_keys(|node| node.pause(), |node| node.resume()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_refusal_is_the_answer_to_one_operation_of_a_call() {
    let options = RedisOptions::new().user("app", "secret", "~users:larder:* &* +@all");
    let redis = Redis::start_with(options);
    let cache = Cache::connect(format!("redis://app:secret@{}", redis.address())).await;
    cache.insert("hit", &[]).await;
    let answers = cache.store.run(&[Op::Get("other"), Op::Get("users:larder:e:hit")]).await;
    assert!(matches!(answers.unwrap()[..], [Answer::Failed(_), Answer::Found(_)]));

    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    let reads = [&b"miss"[..], b"hit"].map(|key| Read::new(key, Claim::IfDue));
    let replies = cache.store.get_each(&cache.name, &reads, MINUTE).await;
    assert_eq!(replies[0].as_ref().unwrap_err().kind(), StoreErrorKind::Rejected);
    assert!(replies[1].as_ref().unwrap().entry.is_some());
}

/// Relays connections to `redis`, with replies at about 2 MB a second at most.
fn slow_link(redis: &Redis) -> String {
    let (listener, upstream) = (TcpListener::bind("127.0.0.1:0").unwrap(), redis.address());
    let url = format!("redis://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for client in listener.incoming().map_while(Result::ok) {
            let Ok(server) = TcpStream::connect(&upstream) else { return };
            let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
            thread::spawn(move || {
                let mut chunk = vec![0; 20_000];
                while let Ok(len @ 1..) = (&server).read(&mut chunk)
                    && (&client).write_all(&chunk[..len]).is_ok()
                {
                    thread::sleep(Duration::from_millis(10));
                }
            });
        }
    });
    url
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_connection_that_is_busy_with_replies_for_seconds_is_kept() {
    join_all([true, false].map(async |callers_wait| {
        let redis = Redis::start();
        redis.query::<()>(&["SET", "k", &"x".repeat(2_000)]);
        let store = RedisStore::connect(slow_link(&redis)).await.unwrap();
        within_five_seconds(async || connections(&redis).len() == 1).await;
        let before = connections(&redis);
        let ops: Vec<_> = (0..5_000).map(|_| Op::Get("k")).collect();
        if callers_wait {
            let answers = store.run(&ops).await.unwrap();
            assert!(answers.iter().all(|answer| matches!(answer, Answer::Found(_))));
        } else {
            let mut calls = Box::pin(join_all(ops.chunks(10).map(|ops| store.run(ops))));
            while statistic(&redis, "keyspace_hits") < 5_000 {
                assert!((&mut calls).now_or_never().is_none());
                sleep(Duration::from_millis(1)).await;
            }
        }
        store.run(&ops[..1]).await.unwrap();
        let after = connections(&redis);
        assert!(before.len() == 1 && after == before, "{callers_wait}: {before:?} {after:?}");
    }))
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_batch_in_a_cluster_is_one_pipeline_for_each_node() {
    let cluster = Cluster::start();
    let cache = Cache::connect(cluster.url()).await;
    let keys: Vec<_> = (0..100_u8).map(|key| [key]).collect();
    let reads: Vec<_> = keys.iter().map(|key| Read::new(key, Claim::IfDue)).collect();
    cache.store.get(&cache.name, &reads, MINUTE).await.unwrap();
    cluster.nodes().iter().for_each(|node| node.query(&["CONFIG", "RESETSTAT"]));

    cache.store.get(&cache.name, &reads, MINUTE).await.unwrap();
    for node in cluster.nodes() {
        let calls: String = node.query(&["INFO", "commandstats"]);
        assert!(calls.contains("cmdstat_time:calls=1,") && !calls.contains("eval"), "{calls}");
    }
}
