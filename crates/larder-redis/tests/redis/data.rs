use larder_store::{
    Claim, Entry, Event, Namespace, Put, PutOutcome, Read, Refusal, Store, StoreErrorKind,
};
use larder_test_servers::{Redis, RedisOptions};

use crate::cache::{Cache, MINUTE, is_live, until};

const ENTRY: &str = "users:larder:e:k";
const TAG: &str = "users:larder:t:t";
const GENERATION: &str = "users:larder:g";

/// Commands that each leave something unreadable under a key.
const SPOILERS: [(&str, &str); 4] =
    [("SET", ""), ("SET", "L"), ("SET", "L\x02 from a later release"), ("RPUSH", "a list")];

fn spoil(redis: &Redis, key: &str, (command, value): (&str, &str)) {
    redis.query::<()>(&["DEL", key]);
    redis.query::<()>(&[command, key, value]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn an_unreadable_entry_is_reported_and_replaced() {
    let redis = Redis::start();
    let cache = Cache::connect(redis.url()).await;
    for spoiler in SPOILERS {
        spoil(&redis, ENTRY, spoiler);
        let reply = cache.get("k").await;
        assert_eq!(reply.entry, Some(Entry::unreadable()), "{spoiler:?}");
        cache.put("k", &[], Put::Load(&reply.lease.unwrap())).await.unwrap();
        assert_eq!(cache.get("k").await.entry.unwrap().data, b"value");

        spoil(&redis, ENTRY, spoiler);
        cache.insert("k", &[]).await;
        assert_eq!(cache.get("k").await.entry.unwrap().data, b"value");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn an_unreadable_generation_or_tag_record_invalidates_and_is_replaced() {
    let redis = Redis::start();
    let cache = Cache::connect(redis.url()).await;
    cache.insert("k", &["t"]).await;
    for key in [GENERATION, TAG] {
        for spoiler in SPOILERS {
            spoil(&redis, key, spoiler);
            cache.store.invalidate_tag(&cache.name, "other").await.unwrap();
            cache.load("k", &["t"]).await;
            assert!(cache.has("k").await, "{key} {spoiler:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn an_evicted_generation_or_tag_record_revives_nothing() {
    let redis = Redis::start();
    let cache = Cache::connect(redis.url()).await;
    for evicted in [GENERATION, TAG] {
        cache.insert("k", &["t"]).await;
        let lease = cache.get(evicted).await.lease.unwrap();
        cache.store.invalidate_tag(&cache.name, "t").await.unwrap();
        cache.insert("later", &["t"]).await;
        assert_eq!(redis.query::<u8>(&["DEL", evicted]), 1);
        cache.insert("latest", &["t"]).await;

        assert!(!cache.has("k").await);
        assert_eq!(
            cache.put(evicted, &["t"], Put::Load(&lease)).await.unwrap(),
            PutOutcome::Refused
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn tags_leave_nothing_that_stays_or_grows() {
    let redis = Redis::start();
    let cache = Cache::connect(redis.url()).await;
    cache.insert("k", &["t"]).await;
    for tag in 0..1000 {
        cache.store.invalidate_tag(&cache.name, &tag.to_string()).await.unwrap();
    }
    assert_eq!(redis.query::<u64>(&["DBSIZE"]), 3);
    assert!(redis.query::<u64>(&["STRLEN", GENERATION]) < 1400);
    let [entry, tag] = [ENTRY, TAG].map(|key| redis.query::<i64>(&["PEXPIRETIME", key]));
    assert!((entry..entry + 2000).contains(&tag), "{entry} {tag}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_clear_spares_other_names_and_other_keys() {
    let redis = Redis::start();
    let users = Cache::connect(redis.url()).await;
    let orders = Cache { store: users.store.clone(), name: Namespace::new("orders") };
    redis.query::<()>(&["SET", "users:k", "another application's"]);
    users.insert("k", &[]).await;
    orders.insert("k", &[]).await;
    users.store.clear(&users.name).await.unwrap();

    assert!(!users.has("k").await && orders.has("k").await);
    assert!(redis.query::<bool>(&["EXISTS", "users:k"]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_full_server_still_serves_hits_and_every_kind_of_removal() {
    let redis = Redis::start();
    let cache = Cache::connect(redis.url()).await;
    for key in ["deleted", "discarded", "cleared"] {
        cache.insert(key, &[]).await;
    }
    cache.insert("tagged", &["t"]).await;
    let lease = cache.get("loading").await.lease.unwrap();
    let mut events = cache.listen().await;
    let Cache { store, name } = &cache;
    let is_gone = async |key: &str| {
        let reads = [Read::new(key.as_bytes(), Claim::Never)];
        store.get(name, &reads, MINUTE).await.unwrap()[0].entry.is_none()
    };
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "1"]);

    assert_eq!(cache.try_get("new").await.unwrap_err().kind(), StoreErrorKind::Rejected);
    assert!(store.renew(name, b"loading", &lease, MINUTE).await.unwrap());
    let error = cache.put("loading", &[], Put::Load(&lease)).await.unwrap_err();
    assert!(error.to_string().contains("maxmemory"), "{error}");
    assert!(!redis.query::<bool>(&["EXISTS", "users:larder:e:loading"]), "the lease still blocks");

    let version = cache.get("discarded").await.entry.unwrap().version;
    store.discard(name, b"discarded", version).await.unwrap();
    store.delete(name, b"deleted").await.unwrap();
    store.invalidate_tag(name, "t").await.unwrap();
    assert!(is_gone("discarded").await && is_gone("deleted").await && is_gone("tagged").await);
    assert!(cache.has("cleared").await);
    store.clear(name).await.unwrap();
    until(&mut events, |event| *event == Event::Clear).await;

    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    assert!(is_gone("cleared").await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_message_that_is_not_understood_counts_as_a_clear() {
    let redis = Redis::start();
    let mut events = Cache::connect(redis.url()).await.listen().await;
    redis.query::<()>(&["PUBLISH", "users:larder:db0", "\x02 from a later release"]);
    assert_eq!(until(&mut events, |event| !is_live(event)).await, Event::Clear);
}

#[tokio::test]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_server_that_evicts_at_random_never_serves_what_was_invalidated() {
    let redis = Redis::start_with(RedisOptions::new().max_memory(2 << 20, "allkeys-random"));
    let cache = Cache::connect(redis.url()).await;
    let ballast = "x".repeat(20_000);
    for round in 0..300 {
        let key = round.to_string();
        cache.insert(&key, &["t"]).await;
        cache.store.invalidate_tag(&cache.name, "t").await.unwrap();
        redis.query::<()>(&["SET", &key, &ballast]);
        cache.insert("later", &["t"]).await;
        assert!(!cache.has(&key).await);
    }
    assert!(!redis.query::<String>(&["INFO", "stats"]).contains("evicted_keys:0"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn each_way_in_which_a_server_refuses_a_write_has_its_meaning() {
    let mut other = Redis::start();
    other.stop();
    let replica_of = format!("REPLICAOF {}", other.address().replace(':', " "));
    for (command, meaning) in [
        ("CONFIG SET maxmemory 1", Refusal::NoRoom),
        ("CONFIG SET min-replicas-to-write 1", Refusal::NoWrites),
        ("ACL SETUSER default resetkeys", Refusal::NotPermitted),
        ("ACL SETUSER default -set", Refusal::NotPermitted),
        (&replica_of, Refusal::NotServing),
    ] {
        let redis = Redis::start();
        let cache = Cache::connect(redis.url()).await;
        cache.insert("k", &[]).await;
        redis.query::<()>(&Vec::from_iter(command.split(' ')));
        let error = cache.put("new", &[], Put::Insert).await.unwrap_err();
        assert_eq!(error.refusal(), Some(meaning), "{error}");
    }
}
