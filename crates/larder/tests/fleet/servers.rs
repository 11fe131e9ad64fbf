//! The failures that users of other caches met, on real servers and so in real time.
//!
//! No test depends on speed: each waits for what it needs, with a generous bound.

use std::collections::HashMap;
use std::future::ready;
use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::memcached::MemcachedStore;
use larder::redis::RedisStore;
use larder::{Builder, Shared};
use larder_test_servers::{Cluster, Memcached, Proxy, Redis, Sentinel};
use tokio::sync::oneshot;

use crate::origin::*;
use crate::writes::{WRITES, write};

#[expect(clippy::large_enum_variant, reason = "a test has one")]
enum Server {
    Redis(Redis),
    Memcached(Memcached),
    Cluster(Cluster),
    Sentinel(Sentinel),
}

impl Server {
    fn address(&self) -> String {
        match self {
            Self::Redis(redis) => redis.address(),
            Self::Memcached(memcached) => memcached.address(),
            Self::Cluster(cluster) => cluster.nodes()[0].address(),
            Self::Sentinel(sentinel) => sentinel.master().address(),
        }
    }

    /// A connection of its own, as another process would have.
    fn shared(&self, name: &str) -> Shared {
        self.through(&self.address(), name).store_timeout(ms(10_000))
    }

    fn through(&self, address: &str, name: &str) -> Shared {
        match self {
            Self::Memcached(_) => {
                Shared::new(name, MemcachedStore::connect_lazy([address]).unwrap())
            }
            Self::Sentinel(sentinel) => {
                Shared::new(name, RedisStore::connect_lazy(sentinel.url()).unwrap())
            }
            _ => Shared::new(name, RedisStore::connect_lazy(format!("redis://{address}")).unwrap()),
        }
    }

    fn pair(
        &self,
        name: &str,
        origin: &Origin,
        builder: impl Fn() -> Builder<u32, u32, String>,
    ) -> [Cache; 2] {
        [(); 2].map(|()| {
            origin.behind_then(builder().shared(self.shared(name)), |_, _, load| load.tag("loaded"))
        })
    }
}

async fn eventually(what: &str, mut is_so: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !is_so().await {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        pass(20).await;
    }
}

/// Begins a load of 0 that ends when the sender is dropped, and returns once it has its lease.
async fn hold_a_load(cache: &Cache, key: u32) -> oneshot::Sender<()> {
    let ((began, has_begun), (end, ending)) = (oneshot::channel(), oneshot::channel());
    let loader = |_, load: Load| async move {
        began.send(()).unwrap();
        let _ = ending.await;
        load.tag("loaded");
        Ok(0)
    };
    assert!(cache.get_with_context(&key, loader).now_or_never().is_none());
    has_begun.await.unwrap();
    end
}

/// Makes each function a test on each kind of server.
macro_rules! on_each_server {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs redis-server; run scripts/test"]
            async fn on_redis() {
                super::$case(super::Server::Redis(super::Redis::start())).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs memcached; run scripts/test"]
            async fn on_memcached() {
                super::$case(super::Server::Memcached(super::Memcached::start())).await;
            }
        }
    )*};
}

on_each_server!(
    a_load_that_outlasts_its_lease_is_the_only_one,
    every_write_beats_loads_and_copies_elsewhere,
    a_copy_has_only_the_time_that_the_entry_had_left,
    ttls_of_300_ms_and_of_90_days_hold,
    releases_with_different_value_types_both_keep_answering,
    clearing_one_name_spares_another,
    a_reply_that_a_write_in_its_own_process_overtakes_becomes_no_copy,
    a_server_that_never_answers_costs_a_timeout_and_writes_catch_up,
    a_map_in_a_key_makes_one_entry_whatever_its_order,
    a_cancelled_invalidation_still_happens,
    a_restarted_server_is_used_again,
    a_batch_is_shared_key_by_key,
);

async fn a_load_that_outlasts_its_lease_is_the_only_one(server: Server) {
    let origin = Origin::taking(5_000);
    let member =
        || origin.behind(Cache::pull_through().shared(server.shared("n").lease_ttl(ms(2_000))));
    let members = [member(), member(), member()];
    join_all(members.iter().map(|cache| get(cache, 1))).await;
    assert_eq!(origin.loads(), 1);
}

async fn every_write_beats_loads_and_copies_elsewhere(server: Server) {
    for kind in WRITES {
        let origin = Origin::default();
        let [a, b] = server.pair(kind, &origin, Cache::pull_through);
        let held = hold_a_load(&a, 1).await;
        assert!(write(kind, &origin, &b, 1).await);
        drop(held);
        a.wait_for_loads().await;
        assert_eq!((get(&b, 1).await, get(&a, 1).await), (1, 1), "{kind}");

        get(&a, 2).await;
        assert!(write(kind, &origin, &b, 2).await);
        eventually("the copy followed", async || get(&a, 2).await == 1).await;
    }
}

async fn a_copy_has_only_the_time_that_the_entry_had_left(server: Server) {
    let [a, b] = server.pair("n", &Origin::default(), || Cache::auto_fetch(9, ms(3_000)));
    a.insert(1, 7).await.unwrap();
    let expiry = tokio::time::Instant::now() + ms(3_000);
    pass(1_000).await;
    let copy = b.get_reading(&1).await.unwrap();
    assert!(copy.value == 7 && copy.age >= ms(1_000), "{copy:?}");
    tokio::time::sleep_until(expiry).await;
    assert_eq!(get(&b, 1).await, 0);
}

async fn ttls_of_300_ms_and_of_90_days_hold(server: Server) {
    for (ttl, expected) in [(ms(300), 0), (ms(90 * 86_400_000), 7), (Duration::MAX, 7)] {
        let [a, b] =
            server.pair(&format!("{ttl:?}"), &Origin::default(), || Cache::auto_fetch(9, ttl));
        a.insert(1, 7).await.unwrap();
        pass(300).await;
        assert_eq!((get(&b, 1).await, get(&a, 1).await), (expected, expected));
    }
}

async fn releases_with_different_value_types_both_keep_answering(server: Server) {
    let shared = || server.shared("n").local_ttl(ms(0));
    let old = Origin::taking(5).behind(Cache::pull_through().shared(shared()));
    let new = larder::Cache::pull_through()
        .shared(shared())
        .build(|_: u32| ready(Ok::<_, ()>("new".to_owned())))
        .unwrap();
    for _ in 0..10 {
        let (number, text) = tokio::join!(get(&old, 1), new.get(&1));
        assert_eq!((number, &*text.unwrap()), (0, "new"));
    }
}

async fn a_reply_that_a_write_in_its_own_process_overtakes_becomes_no_copy(server: Server) {
    let (origin, proxy) = (Origin::default(), Proxy::start(&server.address()));
    let [direct, _] = server.pair("n", &origin, Cache::pull_through);
    let shared = server.through(&proxy.address(), "n").store_timeout(ms(10_000));
    let relayed = origin.behind(Cache::pull_through().shared(shared.local_ttl(ms(60_000))));
    tokio::join!(get(&direct, 1), get(&relayed, 2));
    proxy.hold_replies();
    let early = spawn_get(&relayed, 1);
    eventually("the reply was on its way", async || proxy.held_replies() > 0).await;
    origin.set(1, 1);
    let (invalidated, ()) = tokio::join!(biased; relayed.invalidate(&1), async { proxy.restore() });
    invalidated.unwrap();
    early.await.unwrap().unwrap();
    assert_eq!((relayed.peek(&1), get(&relayed, 1).await), (None, 1));
}

async fn clearing_one_name_spares_another(server: Server) {
    let pairs = ["app", "app:larder:e:*"]
        .map(|name| server.pair(name, &Origin::default(), Cache::pull_through));
    for [writer, _] in &pairs {
        writer.insert(1, 7).await.unwrap();
    }
    pairs[0][0].clear().await.unwrap();
    assert_eq!((get(&pairs[0][1], 1).await, get(&pairs[1][1], 1).await), (0, 7));
}

async fn a_server_that_never_answers_costs_a_timeout_and_writes_catch_up(server: Server) {
    let (origin, proxy, (errors, log)) =
        (Origin::default(), Proxy::start(&server.address()), Log::new());
    let builder = Cache::pull_through().on_background_error(move |_, error| log(error.to_string()));
    let [direct, _] = server.pair("n", &origin, Cache::pull_through);
    direct.insert(1, 7).await.unwrap();
    proxy.black_hole();
    let cut_off = origin.behind(builder.shared(server.through(&proxy.address(), "n")));
    assert_eq!(get(&cut_off, 1).await, 0);
    let errors = errors.take();
    assert!(errors.len() == 1 && errors[0].contains("store_timeout"), "{errors:?}");

    cut_off.invalidate(&1).await.unwrap_err();
    proxy.restore();
    eventually("the invalidation was retried", async || get(&direct, 1).await == 0).await;
}

async fn a_map_in_a_key_makes_one_entry_whatever_its_order(server: Server) {
    #[derive(Clone, PartialEq, Eq, serde::Serialize)]
    struct Query(HashMap<u32, u32>);
    impl Hash for Query {
        fn hash<H: Hasher>(&self, state: &mut H) {
            self.0.len().hash(state);
        }
    }
    for process in 0..3 {
        let builder = larder::Cache::pull_through().shared(server.shared("n"));
        let cache = builder.build(move |_| ready(Ok::<_, ()>(process))).unwrap();
        assert_eq!(cache.get(&Query((0..50).map(|n| (n, n)).collect())).await.unwrap(), 0);
    }
}

async fn a_cancelled_invalidation_still_happens(server: Server) {
    let (origin, proxy) = (Origin::default(), Proxy::start(&server.address()));
    let [b, _] = server.pair("n", &origin, Cache::pull_through);
    let shared = server.through(&proxy.address(), "n").store_timeout(ms(10_000));
    let a = origin.behind(Cache::pull_through().shared(shared));
    b.insert(1, 7).await.unwrap();
    proxy.hold_replies();
    assert!(a.invalidate(&1).now_or_never().is_none());
    drop(a);
    proxy.restore();
    eventually("it happened", async || get(&b, 1).await == 0).await;
}

async fn is_sharing_again([a, b]: &[Cache; 2]) {
    let mut keys = 1_000..;
    eventually("the store was in use again", async || {
        let key = keys.next().unwrap();
        a.insert(key, 7).await.is_ok() && get(b, key).await == 7
    })
    .await;
}

async fn a_restarted_server_is_used_again(mut server: Server) {
    let pair = server.pair("n", &Origin::default(), Cache::pull_through);
    pair[0].insert(1, 7).await.unwrap();
    match &mut server {
        Server::Redis(redis) => redis.restart(),
        Server::Memcached(memcached) => memcached.restart(),
        _ => unreachable!(),
    }
    assert_eq!(get(&pair[1], 1).await, 0);
    is_sharing_again(&pair).await;
}

async fn a_batch_is_shared_key_by_key(server: Server) {
    let (loaded, log) = Log::new();
    let member = || {
        let log = log.clone();
        let loader = move |keys: Vec<u32>| {
            ready(Ok(keys
                .into_iter()
                .inspect(|&key| log(key))
                .map(|key| (key, key))
                .collect::<Vec<_>>()))
        };
        Cache::pull_through().shared(server.shared("n")).build_batched(loader).unwrap()
    };
    let (a, b) = (member(), member());
    let (low, high) = tokio::join!(a.get_many(0..200), b.get_many(100..300));
    assert_eq!(low.unwrap(), (0..200).map(|key| (key, key)).collect());
    assert_eq!(
        (high.unwrap().len(), member().get_many(0..300).await.unwrap().len(), loaded.take().len()),
        (200, 300, 300)
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server; run scripts/test"]
async fn batches_and_writes_work_across_the_slots_of_a_cluster() {
    a_batch_is_shared_key_by_key(Server::Cluster(Cluster::start())).await;
    every_write_beats_loads_and_copies_elsewhere(Server::Cluster(Cluster::start())).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server; run scripts/test"]
async fn reads_go_on_through_a_sentinel_failover() {
    let mut server = Server::Sentinel(Sentinel::start());
    let pair = server.pair("n", &Origin::default(), Cache::pull_through);
    pair[0].insert(2, 7).await.unwrap();
    if let Server::Sentinel(sentinel) = &mut server {
        sentinel.kill_master();
    }
    assert_eq!(get(&pair[1], 1).await, 0);
    is_sharing_again(&pair).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_full_redis_fails_no_read_and_still_takes_invalidations() {
    let server = Server::Redis(Redis::start());
    let [a, b] = server.pair("n", &Origin::default(), Cache::pull_through);
    a.insert(1, 7).await.unwrap();
    if let Server::Redis(redis) = &server {
        redis.query::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    }
    assert_eq!((get(&b, 2).await, get(&b, 1).await), (0, 7));
    a.invalidate(&1).await.unwrap();
    eventually("the copy followed", async || get(&b, 1).await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_copy_is_not_served_after_its_invalidation_was_lost_with_the_subscription() {
    let (server, origin) = (Server::Redis(Redis::start()), Origin::default());
    let proxy = Proxy::start(&server.address());
    let [direct, _] = server.pair("n", &origin, Cache::pull_through);
    let relayed = origin.behind(
        Cache::pull_through()
            .shared(server.through(&proxy.address(), "n").store_timeout(ms(10_000))),
    );
    get(&relayed, 1).await;
    proxy.black_hole();
    assert!(write("invalidate", &origin, &direct, 1).await);
    proxy.cut();
    proxy.restore();
    pass(3_000).await;
    assert_eq!(get(&relayed, 1).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_reply_that_an_invalidation_overtakes_becomes_no_copy() {
    let (server, origin) = (Server::Redis(Redis::start()), Origin::default());
    let proxy = Proxy::start(&server.address());
    let [direct, _] = server.pair("n", &origin, Cache::pull_through);
    let relayed = origin.behind(
        Cache::pull_through()
            .shared(server.through(&proxy.address(), "n").store_timeout(ms(10_000))),
    );
    tokio::join!(get(&direct, 1), get(&relayed, 2));
    proxy.hold_replies();
    let early = spawn_get(&relayed, 1);
    eventually("the reply was on its way", async || proxy.held_replies() > 0).await;
    assert!(write("invalidate", &origin, &direct, 1).await);
    proxy.restore();
    early.await.unwrap().unwrap();
    eventually("the old value was gone", async || get(&relayed, 1).await == 1).await;
}
