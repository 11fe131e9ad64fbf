//! Learning that the master is another server, and saying so only then.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt};
use larder_redis::RedisStore;
use larder_redis::redis::sentinel::{SentinelClient, SentinelServerType};
use larder_store::{Event, Events, Part, Store, StoreErrorKind};
use larder_test_servers::{Cluster, Proxy, Redis, RedisOptions, Sentinel};
use tokio::runtime::Builder;
use tokio::time::timeout;

use crate::cache::{Cache, driven, is_gap, is_live, owner, until};

/// The rights of a client, from Redis's page on Sentinel.
const SENTINEL_USER: [&str; 14] = [
    "-@all",
    "+auth",
    "+client|getname",
    "+client|id",
    "+client|setname",
    "+command",
    "+hello",
    "+ping",
    "+role",
    "+sentinel|get-master-addr-by-name",
    "+sentinel|master",
    "+sentinel|myid",
    "+sentinel|replicas",
    "+sentinel|sentinels",
];

async fn failover(events: &mut Events) {
    let told = async { while !matches!(events.next().await, Some(Event::Failover(_))) {} };
    timeout(Duration::from_secs(40), told).await.expect("the failover was told");
}

/// Checks that the cache's very next write goes to `server`.
async fn writes_to(cache: &Cache, server: &Redis) {
    server.query::<()>(&["SET", "users:larder:e:k", "old"]);
    cache.store.delete(&cache.name, b"k").await.unwrap();
    assert!(!server.query::<bool>(&["EXISTS", "users:larder:e:k"]));
}

fn server_with_and_without_info() -> [(Redis, &'static str); 2] {
    let options = RedisOptions::new().user("app", "secret", "~* &* +@all -info");
    ["", "app:secret@"].map(|user| (Redis::start_with(options.clone()), user))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_restart_is_a_failover_and_a_broken_connection_is_not() {
    for (mut redis, user) in server_with_and_without_info() {
        let proxy = Proxy::start(&redis.address());
        let cache = Cache::connect(format!("redis://{user}{}", proxy.address())).await;
        let mut events = cache.listen().await;
        proxy.cut();
        cache.insert("k", &[]).await;
        cache.has("k").await;
        for wanted in [is_gap, is_live, is_live] {
            let event =
                until(&mut events, |it| wanted(it) || matches!(it, Event::Failover(_))).await;
            assert!(!matches!(event, Event::Failover(_)));
        }
        redis.restart();
        failover(&mut events).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn an_address_that_leads_elsewhere_is_followed_though_the_old_primary_takes_writes() {
    join_all(server_with_and_without_info().map(async |(new, user)| {
        let [(old, _), _] = server_with_and_without_info();
        let proxy = Proxy::start(&old.address());
        let cache = Cache::connect(format!("redis://{user}{}", proxy.address())).await;
        let mut events = driven(cache.listen().await);
        writes_to(&cache, &old).await;

        proxy.redirect(&new.address());
        failover(&mut events).await;
        writes_to(&cache, &new).await;
        while new.query::<(String, u64)>(&["PUBSUB", "NUMSUB", "users:larder:db0"]).1 == 0 {
            until(&mut events, is_live).await;
        }
        Cache::connect(new.url()).await.is_heard_by(&mut events).await;
    }))
    .await;
}

#[test]
#[ignore = "needs redis-server; run scripts/test"]
fn a_failover_that_one_runtime_has_found_holds_for_all() {
    let [old, new] = [(); 2].map(|()| Redis::start());
    let proxy = Proxy::start(&old.address());
    let cache =
        Cache::on(RedisStore::connect_lazy(format!("redis://{}", proxy.address())).unwrap());
    let [first, second] =
        [(); 2].map(|()| Builder::new_current_thread().enable_all().build().unwrap());
    first.block_on(writes_to(&cache, &old));
    proxy.redirect(&new.address());
    second.block_on(writes_to(&cache, &new));
    first.block_on(writes_to(&cache, &new));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn the_master_is_followed_while_the_sentinels_still_list_the_old_one() {
    let group = Sentinel::start_group(RedisOptions::new(), 1, 1);
    let (sentinels, service) = (vec![group.sentinel().url()], Sentinel::SERVICE.to_owned());
    let client = SentinelClient::build(sentinels, service, None, SentinelServerType::Master);
    let caches = [
        Cache::connect(group.url()).await,
        Cache::on(RedisStore::from_sentinel_client(client.unwrap())),
    ];
    let events = join_all(caches.iter().map(async |cache| driven(cache.listen().await))).await;
    // Another service goes on listing the old master for good.
    let old = group.master().address();
    let (host, port) = old.split_once(':').unwrap();
    group.sentinel().query::<()>(&["SENTINEL", "MONITOR", "another", host, port, "2"]);

    group.fail_over();
    for (cache, mut events) in caches.iter().zip(events) {
        failover(&mut events).await;
        writes_to(cache, group.master()).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn the_rights_that_redis_documents_for_a_client_of_sentinel_are_enough() {
    let group = Sentinel::start();
    let set_user = [&["ACL", "SETUSER", "app", "on", ">secret"], &SENTINEL_USER[..]].concat();
    group.sentinel().query::<()>(&set_user);
    let url = format!("{}?sentinel_username=app&sentinel_password=secret", group.url());
    let cache = Cache::connect(url).await;
    let mut events = driven(cache.listen().await);
    group.fail_over();
    failover(&mut events).await;
    writes_to(&cache, group.master()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_sentinel_that_was_not_given_takes_over_from_one_that_was() {
    let mut group = Sentinel::start_group(RedisOptions::new(), 1, 2);
    let first = group.sentinel_mut(0).address();
    let cache = Cache::connect(format!("redis+sentinel://{first}/{}", Sentinel::SERVICE)).await;
    let mut events = driven(cache.listen().await);
    group.sentinel_mut(0).stop();
    group.fail_over();
    failover(&mut events).await;
    writes_to(&cache, group.master()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn an_unknown_service_and_sentinels_that_are_down_are_told_apart() {
    let mut group = Sentinel::start();
    let error = RedisStore::connect(group.url() + "2").await.unwrap_err();
    assert!(error.to_string().contains("no sentinel knows the service `larder2`"), "{error}");
    group.sentinel_mut(0).stop();
    let error = RedisStore::connect(group.url()).await.unwrap_err();
    assert!(error.to_string().contains("no sentinel can be reached"), "{error}");
    assert_eq!(error.kind(), StoreErrorKind::Unavailable);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_cluster_s_failover_is_told_to_a_subscriber_that_makes_no_call_and_a_moved_slot_is_not() {
    let mut cluster = Cluster::start();
    let cache = Cache::connect(cluster.url()).await;
    let mut events = driven(cache.listen().await);
    cluster.move_slot(cluster.slot_of("users:larder:e:k"));
    let replica = cluster.add_replica(owner(&cluster, "users:larder:e:k"));
    cache.store.delete(&cache.name, b"k").await.unwrap();
    let is_news = |event: &Event| !is_live(event);
    assert_eq!(until(&mut events, is_news).await, Event::Key(b"k".into()));

    replica.query::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    let told = until(&mut events, |event| matches!(event, Event::Failover(_))).await;
    assert_eq!(told, Event::Failover(cache.store.server_of(&cache.name, Part::Key(b"k"))));
    writes_to(&cache, &replica).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn the_restart_of_a_cluster_s_node_names_that_node() {
    let mut cluster = Cluster::start();
    let cache = Cache::connect(cluster.url()).await;
    let mut events = driven(cache.listen().await);
    let index = owner(&cluster, "users:larder:e:k");
    cluster.node_mut(index).restart();
    let told = until(&mut events, |event| matches!(event, Event::Failover(_))).await;
    assert_eq!(told, Event::Failover(cache.store.server_of(&cache.name, Part::Key(b"k"))));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_new_subscription_has_any_failover_ready_behind_its_first_event() {
    let [old, new] = [(); 2].map(|()| Redis::start());
    let proxy = Proxy::start(&old.address());
    let cache = Cache::connect(format!("redis://{}", proxy.address())).await;
    writes_to(&cache, &old).await;
    proxy.redirect(&new.address());
    let mut events = cache.store.subscribe(&cache.name).unwrap();
    assert!(is_live(&events.next().await.unwrap()));
    assert_eq!(events.next().now_or_never(), Some(Some(Event::Failover(None))));
    writes_to(&cache, &new).await;
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_server_that_cannot_save_is_read_and_heard_by_a_new_process() {
    let redis = Redis::start();
    Cache::connect(redis.url()).await.insert("k", &["t"]).await;
    let (_, directory): (String, String) = redis.query(&["CONFIG", "GET", "dir"]);
    std::fs::create_dir(format!("{directory}/dump.rdb")).unwrap();
    redis.query::<()>(&["CONFIG", "SET", "save", "3600 1"]);
    redis.query::<()>(&["BGSAVE"]);
    crate::cache::within_five_seconds(async || redis.try_query::<()>(&["PING"]).is_err()).await;

    let cache = Cache::connect(redis.url()).await;
    assert!(cache.has("k").await && !cache.can_write().await);
    let mut events = cache.listen().await;
    for _ in 0..2 {
        assert!(is_live(&events.next().await.unwrap()));
    }
}
