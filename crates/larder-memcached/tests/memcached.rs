//! The store against real servers.

use std::time::Duration;

use futures_util::future::{join, join_all};
use larder_lease::{Change, Op, Payload, Server};
use larder_memcached::MemcachedStore;
use larder_store::{
    Claim, Entry, Namespace, Put, PutOutcome, Read, Record, Reply, Store, StoreError,
    StoreErrorKind, conformance,
};
use larder_test_servers::{Memcached, Proxy};
use tokio::time::{sleep, timeout};

const MINUTE: Duration = Duration::from_secs(60);

/// Calls the store as one cache would.
struct Cache {
    store: MemcachedStore,
    name: Namespace,
}

impl Cache {
    fn at(address: String) -> Self {
        Self {
            store: MemcachedStore::connect_lazy([address]).unwrap(),
            name: Namespace::new("users"),
        }
    }

    async fn get(&self, key: &str, claim: Claim) -> Result<Reply, StoreError> {
        Ok(self.store.get(&self.name, &[Read::new(key.as_bytes(), claim)], MINUTE).await?.remove(0))
    }

    async fn has(&self, key: &str) -> bool {
        self.get(key, Claim::Never).await.unwrap().entry.is_some()
    }

    async fn put(&self, key: &str, tags: &[&str], put: Put<'_>) -> Result<PutOutcome, StoreError> {
        let tags = tags.iter().map(|tag| (*tag).into()).collect();
        let record = Record::new("value".into(), tags, MINUTE, MINUTE);
        self.store.put(&self.name, key.as_bytes(), &record, put).await
    }

    async fn insert(&self, key: &str, tags: &[&str]) {
        self.put(key, tags, Put::Insert).await.unwrap();
    }

    async fn fill_pool(&self) {
        join_all((0..50).map(|_| self.has("k"))).await;
    }
}

#[test]
fn a_store_needs_an_address() {
    let error = MemcachedStore::connect_lazy([""; 0]).unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Config);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn one_server_keeps_the_contract() {
    let server = Memcached::start();
    conformance::check(&MemcachedStore::connect([server.address()]).await.unwrap()).await;
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn three_servers_keep_the_contract_and_each_holds_a_share() {
    let servers = [(); 3].map(|()| Memcached::start());
    let addresses = servers.each_ref().map(Memcached::address);
    conformance::check(&MemcachedStore::connect(&addresses).await.unwrap()).await;
    for server in &servers {
        let stats = String::from_utf8(server.query("stats\r\n")).unwrap();
        let items = stats.lines().find_map(|line| line.strip_prefix("STAT curr_items ")).unwrap();
        assert!(items.parse::<u32>().unwrap() > 100);
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_batch_of_hits_takes_one_round_trip_and_a_cold_load_four() {
    let server = Memcached::start();
    let proxy = Proxy::start(&server.address());
    let cache = Cache::at(proxy.address());
    let lease = cache.get("k", Claim::IfDue).await.unwrap().lease.unwrap();
    cache.put("k", &[], Put::Load(&lease)).await.unwrap();
    assert_eq!(proxy.round_trips(), 4);
    cache.store.get(&cache.name, &[Read::new(b"k", Claim::IfDue); 20], MINUTE).await.unwrap();
    assert_eq!(proxy.round_trips(), 5);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_store_can_start_while_its_server_is_down() {
    let mut server = Memcached::start();
    server.stop();
    let error = MemcachedStore::connect([server.address()]).await.unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Unavailable);
    assert!(error.to_string().contains(&server.address()), "{error}");

    let cache = Cache::at(server.address());
    assert!(cache.get("k", Claim::IfDue).await.is_err());
    server.restart();
    assert!(cache.get("k", Claim::IfDue).await.unwrap().lease.is_some());
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_restart_costs_no_call_and_no_earlier_lease_passes_for_a_new_one() {
    let mut server = Memcached::start();
    let cache = Cache::at(server.address());
    let old = cache.get("k", Claim::IfDue).await.unwrap().lease.unwrap();
    cache.fill_pool().await;
    server.restart();

    assert!(cache.get("k", Claim::IfDue).await.unwrap().lease.is_some());
    assert_eq!(cache.put("k", &[], Put::Load(&old)).await.unwrap(), PutOutcome::Refused);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_pool_that_has_fallen_silent_costs_one_call() {
    let server = Memcached::start();
    let proxy = Proxy::start(&server.address());
    let cache = Cache::at(proxy.address());
    cache.insert("k", &[]).await;
    cache.fill_pool().await;
    proxy.black_hole();
    proxy.restore();

    assert!(timeout(Duration::from_millis(100), cache.has("k")).await.is_err());
    assert!(timeout(Duration::from_secs(5), cache.has("k")).await.unwrap());
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn unreadable_items_count_as_missing_and_are_replaced() {
    let server = Memcached::start();
    let cache = Cache::at(server.address());
    for item in ["e:k", "t:t", "g"] {
        for junk in ["", "L", "L\x02 from a later release"] {
            cache.insert("k", &["t"]).await;
            server.query(format!("ms users:larder:{item} {}\r\n{junk}\r\n", junk.len()));
            let reply = cache.get("k", Claim::IfDue).await.unwrap();
            assert_eq!(reply.entry, (item == "e:k").then(Entry::unreadable));
            cache.put("k", &["t"], Put::Load(&reply.lease.unwrap())).await.unwrap();
            assert_eq!(cache.get("k", Claim::IfDue).await.unwrap().entry.unwrap().data, b"value");
        }
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn an_evicted_generation_or_tag_record_revives_nothing() {
    let server = Memcached::start();
    let cache = Cache::at(server.address());
    for item in ["g", "t:t"] {
        cache.insert("k", &["t"]).await;
        let lease = cache.get(item, Claim::IfDue).await.unwrap().lease.unwrap();
        cache.store.invalidate_tag(&cache.name, "t").await.unwrap();
        cache.insert("later", &["t"]).await;
        assert_eq!(server.query(format!("md users:larder:{item}\r\n")), b"HD\r\n");
        cache.insert("latest", &["t"]).await;

        assert!(!cache.has("k").await);
        assert_eq!(cache.put(item, &["t"], Put::Load(&lease)).await.unwrap(), PutOutcome::Refused);
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_tag_record_lasts_as_long_as_its_longest_entry() {
    let server = Memcached::start();
    let cache = Cache::at(server.address());
    for (life, at_least) in [(MINUTE, 60), (60 * MINUTE, 3600), (MINUTE, 3590)] {
        let record = Record::new(vec![], vec!["t".into()], life, life);
        cache.store.put(&cache.name, b"k", &record, Put::Insert).await.unwrap();
        let reply = String::from_utf8(server.query("mg users:larder:t:t t\r\n")).unwrap();
        assert!(reply["HD t".len()..].trim().parse::<i64>().unwrap() >= at_least, "{reply}");
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_full_server_still_serves_hits_and_every_kind_of_removal() {
    let server = Memcached::start_with(&["-m", "2", "-M"]);
    let cache = Cache::at(server.address());
    cache.insert("tagged", &["t"]).await;
    let mut refusal = None;
    for key in 0..50_000 {
        refusal = cache.put(&key.to_string(), &[], Put::Insert).await.err();
        if refusal.is_some() {
            break;
        }
    }
    assert_eq!(refusal.expect("the server filled up").kind(), StoreErrorKind::Rejected);

    assert!(cache.get("0", Claim::IfDue).await.unwrap().entry.is_some());
    cache.store.delete(&cache.name, b"0").await.unwrap();
    assert!(!cache.has("0").await);
    for tag in ["t"; 100] {
        cache.store.invalidate_tag(&cache.name, tag).await.unwrap();
    }
    assert!(!cache.has("tagged").await);
    cache.store.clear(&cache.name).await.unwrap();
    assert!(!cache.has("1").await);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_server_is_not_sent_again_what_could_undo_a_removal() {
    let server = Memcached::start();
    let proxy = Proxy::start(&server.address());
    let Cache { store, .. } = Cache::at(proxy.address());
    let new = || Payload { bytes: "item".into(), ttl: MINUTE, stamp_at: None };
    let insert = Op::Change("k", Change { payload: Some(new()), ..Change::default() });
    for op in [insert, Op::GetOrAdd("k", new()), Op::KeepOrAdd("k", new())] {
        store.run(&[Op::Get("k")]).await.unwrap();
        proxy.hold_replies();
        let breaking = async {
            while proxy.held_replies() == 0 {
                sleep(Duration::from_millis(5)).await;
            }
            server.query("md k\r\n");
            proxy.cut();
            proxy.restore();
        };
        let ops = [op];
        let (outcome, ()) = timeout(MINUTE, join(store.run(&ops), breaking)).await.unwrap();
        assert!(outcome.is_err(), "{ops:?}");
        assert_eq!(server.query("mg k\r\n"), b"EN\r\n", "{ops:?}");
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn an_insert_is_not_sent_on_a_connection_that_was_closed_while_idle() {
    let mut server = Memcached::start();
    let cache = Cache::at(server.address());
    cache.fill_pool().await;
    server.restart();
    // The runtime needs a turn to notice.
    sleep(Duration::from_millis(20)).await;
    let payload = Some(Payload { bytes: "item".into(), ttl: MINUTE, stamp_at: None });
    cache.store.run(&[Op::Change("k", Change { payload, ..Change::default() })]).await.unwrap();
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn an_entry_ages_while_its_put_checks_its_tags_or_its_lease() {
    let server = Memcached::start();
    let proxy = Proxy::start(&server.address());
    let (cache, delay) = (Cache::at(proxy.address()), Duration::from_millis(200));
    for (key, tags) in [("tagged", &["tag"][..]), ("plain", &[])] {
        let lease = cache.get(key, Claim::IfDue).await.unwrap().lease.unwrap();
        proxy.delay_next_reply(delay);
        cache.put(key, tags, Put::Load(&lease)).await.unwrap();
        assert!(cache.get(key, Claim::Never).await.unwrap().entry.unwrap().age >= delay, "{key}");
    }
}
