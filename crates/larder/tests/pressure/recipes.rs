//! The recipes of `docs/operations.md`, and the settings of `docs/servers.md`.

use std::collections::HashMap;
use std::hash::Hash;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder::memcached::MemcachedStore;
use larder::redis::RedisStore;
use larder::{ManualCache, Shared};
use larder_test_servers::{Memcached, Redis, RedisOptions};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::fleet::*;

fn guide(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../../docs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn named(name: &str, servers: &Servers) -> Shared {
    match servers {
        Servers::Redis(redis) => Shared::new(name, RedisStore::connect_lazy(redis.url()).unwrap()),
        Servers::Cluster(all) => Shared::new(name, RedisStore::connect_lazy(all.url()).unwrap()),
        Servers::Memcached(all) => on_list(name, all),
    }
}

fn on_list(name: &str, servers: &[Memcached]) -> Shared {
    let store = MemcachedStore::connect_lazy(servers.iter().map(Memcached::address)).unwrap();
    Shared::new(name, store).local_ttl(Duration::ZERO)
}

fn invalidator<K>(shared: Shared) -> ManualCache<K, ()>
where
    K: Hash + Eq + Clone + Serialize + Send + Sync + 'static,
{
    larder::Cache::builder().shared(shared).build_manual().unwrap()
}

/// Runs the guide's command for these servers, with the forms that its table gives for `key`.
fn invalidate_in_a_shell(servers: &Servers, key: &str) {
    let guide = guide("operations.md");
    let row = guide.lines().find(|line| line.starts_with(&format!("| `{key}` |"))).unwrap();
    let cells: Vec<_> = row.split('`').collect();
    let (index, variable, value) = match servers {
        Servers::Redis(redis) => (1, "REDIS_URL", redis.url()),
        Servers::Cluster(cluster) => (1, "REDIS_URL", cluster.nodes()[0].url()),
        Servers::Memcached(all) => {
            (2, "SERVERS", all.iter().map(|server| server.address() + " ").collect())
        }
    };
    let script = guide.split("```sh\n").nth(index).unwrap().split("```").next().unwrap();
    let variables = [(variable, &*value), ("KEY", cells[3]), ("ITEM", cells[5])];
    let output = Command::new("bash").args(["-ec", script]).envs(variables).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

async fn is_invalidated_from_outside<K>(servers: &Servers, [key, other]: [K; 2], shown: &str)
where
    K: Hash + Eq + Clone + Serialize + Send + Sync + 'static,
{
    let loads = Arc::new(AtomicU32::new(0));
    let service = larder::Cache::pull_through().shared(named("users", servers));
    let service = service.build_with_context(move |_: K, load| {
        load.tag("team:7");
        let version = loads.fetch_add(1, SeqCst);
        async move { Ok::<_, String>(version) }
    });
    let (service, tool) = (service.unwrap(), invalidator::<K>(named("users", servers)));
    let becomes = async |version| {
        eventually("it is loaded anew", async || service.get(&key).await.unwrap() == version).await;
    };
    assert_eq!(service.get(&other).await.unwrap(), 0);
    becomes(1).await;
    invalidate_in_a_shell(servers, shown);
    becomes(2).await;
    tool.invalidate(&key).await.unwrap();
    becomes(3).await;
    assert_eq!(service.get(&other).await.unwrap(), 0);
    tool.invalidate_tag("team:7").await.unwrap();
    becomes(4).await;
}

on!(redis, cluster, four_memcached => a_key_is_invalidated_from_a_shell_or_another_program);
async fn a_key_is_invalidated_from_a_shell_or_another_program(servers: Servers) {
    is_invalidated_from_outside(&servers, [42_u64, 43], "42").await;
    is_invalidated_from_outside(&servers, ["ann", "bob"].map(String::from), "\"ann\"").await;
}

const KEYS: u32 = 40;

/// The rows' versions, and how often they were loaded.
#[derive(Default)]
struct Origin {
    rows: Mutex<HashMap<u32, u32>>,
    loads: AtomicU32,
}

/// A process that reads one name, and may invalidate another too.
struct Release<V> {
    origin: Arc<Origin>,
    cache: larder::Cache<u32, V, String>,
    also: Option<ManualCache<u32, ()>>,
}

impl<V> Release<V>
where
    V: From<[u32; 1]> + AsRef<[u32]> + Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
{
    fn start(origin: &Arc<Origin>, reads: Shared, also: Option<Shared>) -> Self {
        let (origin, rows) = (Arc::clone(origin), Arc::clone(origin));
        let cache = larder::Cache::pull_through().shared(reads).build(move |key| {
            rows.loads.fetch_add(1, SeqCst);
            let version = *rows.rows.lock().unwrap().entry(key).or_default();
            async move { Ok(V::from([version])) }
        });
        Self { origin, cache: cache.unwrap(), also: also.map(invalidator) }
    }

    async fn write_all(&self) {
        for key in 0..KEYS {
            *self.origin.rows.lock().unwrap().entry(key).or_default() += 1;
            self.cache.invalidate(&key).await.unwrap();
            if let Some(also) = &self.also {
                also.invalidate(&key).await.unwrap();
            }
        }
    }

    async fn sees_all(&self) {
        for key in 0..KEYS {
            let version = *self.origin.rows.lock().unwrap().entry(key).or_default();
            let is_current = async || self.cache.get(&key).await.unwrap().as_ref() == [version];
            eventually("the write is seen", is_current).await;
        }
    }
}

/// Has each of two releases write every key, and both read them, twice. Gives the loads for each key.
macro_rules! side_by_side {
    ($one:ident, $other:ident) => {{
        $one.sees_all().await;
        $other.sees_all().await;
        let before = $one.origin.loads.load(SeqCst);
        $one.write_all().await;
        $other.sees_all().await;
        $one.sees_all().await;
        $other.write_all().await;
        for _ in 0..2 {
            $one.sees_all().await;
            $other.sees_all().await;
        }
        ($one.origin.loads.load(SeqCst) - before) / KEYS
    }};
}

/// Only while two names are read does each write cost two loads.
async fn three_deploys_miss_no_write(old: impl Fn() -> Shared, new: impl Fn() -> Shared) {
    let origin = Arc::default();
    let before = Release::<[u32; 1]>::start(&origin, old(), None);
    let first = Release::<[u32; 1]>::start(&origin, old(), Some(new()));
    assert_eq!(side_by_side!(before, first), 2);
    let second = Release::<Vec<u32>>::start(&origin, new(), Some(old()));
    assert_eq!(side_by_side!(first, second), 4);
    let third = Release::<Vec<u32>>::start(&origin, new(), None);
    assert_eq!(side_by_side!(second, third), 2);
}

on!(redis, memcached => a_value_s_type_is_changed_in_three_deploys);
async fn a_value_s_type_is_changed_in_three_deploys(servers: Servers) {
    three_deploys_miss_no_write(|| named("users", &servers), || named("users-2", &servers)).await;
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_memcached_server_is_added_in_three_deploys() {
    let servers = [(); 5].map(|()| Memcached::start());
    three_deploys_miss_no_write(
        || on_list("users", &servers[..4]),
        || on_list("users-2", &servers),
    )
    .await;
    assert!(servers[4].stat("total_items") > 0);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn processes_with_different_lists_of_servers_are_reported_wherever_the_generation_is() {
    let servers = [(); 3].map(|()| Memcached::start());
    let (mut names, mut has_moved) = (0.., [false; 2]);
    while has_moved != [true; 2] {
        let name = format!("rows{}", names.next().unwrap());
        let start = |list| Rows::of(10).behind(on_list(&name, list));
        let [old, same, new] = [&servers[..2], &servers[..2], &servers].map(start);
        for process in [&old, &same, &old] {
            process.burst(KEYS).await;
        }
        old.assert_loads(KEYS as usize);
        same.assert_loads(0);
        new.burst(KEYS).await;
        new.burst(KEYS).await;
        let errors = new.errors();
        assert!(errors.iter().any(|it| it.contains("another list of servers")), "{errors:?}");
        has_moved[usize::from(servers[2].query(format!("mg {name}:larder:g\r\n")) != b"EN\r\n")] =
            true;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; run scripts/test"]
async fn the_recommended_eviction_policy_loses_neither_leases_nor_an_idle_generation() {
    let guide = guide("servers.md");
    let policy = guide.split("Set `maxmemory-policy ").nth(1).unwrap().split('`').next().unwrap();
    let redis = Redis::start_with(RedisOptions::new().max_memory(8 << 20, policy));
    let servers = Servers::Redis(Box::new(redis));
    Rows::of(10).behind(named("idle", &servers)).burst(1).await;
    let shared = || servers.shared().poll_every(ms(2));
    let [here, there] = [(); 2].map(|()| Rows::of(4_000).behind(shared()));
    for first in (0..6_000).step_by(20) {
        let keys = || first..first + 20;
        let (one, other) = tokio::join!(here.cache.get_many(keys()), there.cache.get_many(keys()));
        assert!(one.is_ok() && other.is_ok());
    }
    // Redis tells age in seconds, so among keys of one second it may pick a lease.
    let loads = here.loads() + there.loads();
    println!("{loads} loads");
    assert!((6_000..6_030).contains(&loads), "{loads}");
    let Servers::Redis(redis) = &servers else { unreachable!() };
    assert!(redis.query::<u64>(&["DBSIZE"]) < 2_000);
    assert!(redis.query::<bool>(&["EXISTS", "idle:larder:g"]));
}
