//! Loaders that read their own cache, in front of a store.

use futures_util::future::join_all;
use larder::store::MemoryStore;
use larder::{Error, Shared};
use tokio::time::Instant;

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn a_nested_batch_that_gets_its_leases_one_by_one_never_queues_behind_its_caller() {
    let (store, failing) = (MemoryStore::new(), Origin::taking(200));
    let shared = || Cache::pull_through().shared(Shared::new("n", store.clone()));
    let loader = |keys: Vec<u32>, load: Load| async move {
        if keys == [0] {
            load.cache().get_many([1, 2]).await.map_err(|error| error.to_string())?;
        }
        Ok(keys.into_iter().map(|key| (key, 7)))
    };
    let limited = shared().max_concurrent_loads(1).build_batched_with_context(loader).unwrap();
    failing.set_down(true);
    let _holds_a_lease = spawn_get(&failing.behind(shared()), 2);
    pass(10).await;
    assert_eq!(get(&limited, 0).await, 7);
}

#[tokio::test(start_paused = true)]
async fn the_only_turn_is_not_idle_while_a_nested_load_asks_the_store() {
    let store = Faulty::new(&MemoryStore::new());
    store.faults().delay = (2, 3);
    let loader = |key: u32, load: Load| async move {
        if key < 100 {
            return load.cache().get(&(key + 100)).await.map_err(|error| error.to_string());
        }
        pass(20).await;
        Ok(key)
    };
    let builder = Cache::pull_through().shared(Shared::new("n", store)).max_concurrent_loads(1);
    let (cache, start) = (builder.build_with_context(loader).unwrap(), Instant::now());
    join_all((0..100).map(|key| get(&cache, key))).await;
    assert!(start.elapsed() < ms(2_200), "2 s of work took {:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_loader_and_its_nested_loads_can_read_its_seed_however_long_it_has_run() {
    let store = Faulty::new(&MemoryStore::new());
    store.faults().has_no_broadcasts = true;
    let loader = |key, load: Load| async move {
        if key == 1 {
            pass(1_500).await;
            load.insert_many([(1, 7)]);
            assert_eq!(get(load.cache(), 2).await, 7);
        }
        load.cache().get(&1).await.map_err(|error| error.to_string())
    };
    let builder = Cache::pull_through().shared(Shared::new("n", store));
    assert_eq!(get(&builder.build_with_context(loader).unwrap(), 1).await, 7);
}

#[tokio::test(start_paused = true)]
async fn an_overtaken_loader_that_needs_its_own_key_does_not_wait_for_its_own_lease() {
    let loader = |key, load: Load| async move {
        load.cache().invalidate_local(&key);
        Ok(u32::from(matches!(load.cache().get(&key).await, Err(Error::Cycle { .. }))))
    };
    let builder = Cache::pull_through().shared(Shared::new("n", MemoryStore::new()));
    assert_eq!(get(&builder.build_with_context(loader).unwrap(), 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_beaten_load_gives_up_the_lease_that_its_own_nested_load_needs() {
    for write in ["tag", "local"] {
        let loader = |key, load: Load| async move {
            load.tag("t");
            pass(100).await;
            load.insert_many([(key, 7)]);
            load.cache().get(&key).await.map_err(|error| error.to_string())
        };
        let builder = Cache::pull_through().shared(Shared::new("n", MemoryStore::new()));
        let cache = builder.build_with_context(loader).unwrap();
        let beaten = tokio::time::timeout(ms(3_000), spawn_get(&cache, 1));
        pass(10).await;
        match write {
            "tag" => cache.invalidate_tag("t").await.unwrap(),
            _ => _ = cache.invalidate_local(&1),
        }
        assert_eq!(beaten.await.unwrap().unwrap().unwrap(), 7, "{write}");
    }
}
