//! Loaders that read their own cache, or another.

use std::sync::{Arc, OnceLock};

use futures_util::future::join_all;
use larder::Error;
use tokio::time::Instant;

use crate::origin::*;

/// Each key's value is one more than that of the key that `next` names.
pub(crate) fn chained(
    builder: larder::Builder<u32, u32, String>,
    delay: u64,
    next: fn(u32) -> Option<u32>,
) -> Cache {
    let loader = move |key, load: Load| async move {
        if delay > 0 {
            pass(delay).await;
        }
        let Some(next) = next(key) else { return Ok(0) };
        Ok(load.cache().get(&next).await.map_err(|error| error.to_string())? + 1)
    };
    builder.build_with_context(loader).unwrap()
}

fn is_cycle(result: Result<u32, Error<String>>) -> bool {
    result.is_err_and(|error| error.to_string().starts_with("cycle"))
}

#[tokio::test(start_paused = true)]
async fn loads_nest_fifty_thousand_deep() {
    let cache = chained(Cache::pull_through(), 0, |key| key.checked_sub(1));
    assert_eq!((get(&cache, 50_000).await, cache.len()), (50_000, 50_001));
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_needs_its_own_key_gets_an_error_at_once() {
    let rings: [fn(u32) -> Option<u32>; 2] = [Some, |key| Some((key + 1) % 100)];
    for (ring, is_enabled) in rings.into_iter().flat_map(|ring| [(ring, true), (ring, false)]) {
        let (cache, start) = (chained(Cache::pull_through(), 0, ring), Instant::now());
        if !is_enabled {
            cache.disable();
        }
        assert!(is_cycle(cache.get(&0).await) && is_cycle(cache.refresh(&0).await));
        assert_eq!((start.elapsed(), cache.loads_in_flight()), (ms(0), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn loads_that_began_apart_and_need_each_other_get_an_error_at_once() {
    let (cache, start) =
        (chained(Cache::pull_through(), 5, |key| Some((key + 1) % 3)), Instant::now());
    assert!(
        join_all([cache.get(&0), cache.get(&1), cache.get(&2)]).await.into_iter().all(is_cycle)
    );
    assert_eq!(start.elapsed(), ms(5));
}

#[tokio::test(start_paused = true)]
async fn a_cycle_through_another_cache_is_found() {
    let first = Arc::new(OnceLock::<Cache>::new());
    let through = |other: Arc<OnceLock<Cache>>| {
        let loader = move |key| {
            let other = other.get().unwrap().clone();
            async move { other.get(&key).await.map_err(|error| error.to_string()) }
        };
        Cache::pull_through().build(loader).unwrap()
    };
    let second = Arc::new(OnceLock::from(through(Arc::clone(&first))));
    assert!(is_cycle(first.get_or_init(|| through(second)).get(&1).await));
}

#[tokio::test(start_paused = true)]
async fn loads_that_need_the_same_key_are_no_cycle() {
    let cache = chained(Cache::pull_through(), 5, |key| (key > 0).then_some(key / 4));
    assert_eq!(join_all([20, 21, 5, 1].map(|key| get(&cache, key))).await, [3, 3, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_seed_its_own_key_and_then_get_it() {
    let loader = |key, load: Load| async move {
        load.insert_many((0..5).map(|key| (key, key * 2)));
        Ok(load.cache().get(&key).await.unwrap())
    };
    let cache = Cache::pull_through().build_with_context(loader).unwrap();
    assert_eq!((get(&cache, 3).await, cache.len()), (6, 5));
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_refreshes_its_own_key_gets_an_error() {
    let loader = |key, load: Load| async move {
        load.cache().refresh(&key).await.map_err(|e| e.to_string())
    };
    assert!(is_cycle(Cache::pull_through().build_with_context(loader).unwrap().get(&1).await));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_queues_behind_another_deadlocks_neither_on_a_cycle_nor_on_the_limit() {
    for (limit, is_a_ring) in [(1, false), (9, true)] {
        let loader = move |key, load: Load| async move {
            pass(10 * u64::from(key)).await;
            match key {
                1 => load.cache().refresh(&2).await.map_err(|error| error.to_string()),
                _ if is_a_ring => load.cache().get(&1).await.map_err(|error| error.to_string()),
                _ => Ok(0),
            }
        };
        let cache =
            Cache::pull_through().max_concurrent_loads(limit).build_with_context(loader).unwrap();
        let start = Instant::now();
        let (outer, _) = tokio::join!(biased; cache.get(&1), cache.refresh(&2));
        assert!(start.elapsed() <= ms(50) && is_cycle(outer) == is_a_ring);
    }
}

#[tokio::test(start_paused = true)]
async fn an_overtaken_loader_that_needs_its_own_key_is_a_cycle_too() {
    let loader = |key, load: Load| async move {
        pass(10).await;
        load.cache().invalidate_local(&key);
        Ok(u32::from(matches!(load.cache().get(&key).await, Err(Error::Cycle { .. }))))
    };
    let cache = Cache::pull_through().build_with_context(loader).unwrap();
    assert_eq!((get(&cache, 1).await, cache.loads_in_flight()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_loader_whose_seed_of_its_own_key_lost_to_a_write_loads_it_again() {
    let loader = |key, load: Load| async move {
        pass(100).await;
        load.insert_many([(key, 7)]);
        load.cache().get(&key).await.map_err(|error| error.to_string())
    };
    let cache = Cache::pull_through().build_with_context(loader).unwrap();
    let overtaken = spawn_get(&cache, 1);
    pass(10).await;
    cache.invalidate_local(&1);
    assert_eq!(overtaken.await.unwrap().unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_beats_its_own_seed_does_not_call_itself_for_ever() {
    let loader = |key, load: Load| async move {
        pass(100).await;
        load.cache().clear_local();
        load.insert_many([(key, 7)]);
        load.cache().get(&key).await.or(Ok(0))
    };
    let (cache, began) =
        (Cache::pull_through().build_with_context(loader).unwrap(), Instant::now());
    assert_eq!((get(&cache, 1).await, cache.loads_in_flight(), began.elapsed()), (0, 0, ms(900)));
}

#[tokio::test(start_paused = true)]
async fn an_overtaken_refresh_still_reads_the_stale_value_of_its_own_key() {
    let loader = |key, load: Load| async move {
        pass(100).await;
        load.cache().get(&key).await.map(|value| value + 1).map_err(|error| error.to_string())
    };
    let builder = Cache::stale_while_revalidate().ttl(ms(1_000)).wait_before_stale(ms(500));
    let cache = builder.build_with_context(loader).unwrap();
    cache.insert_local(1, 7);
    pass(1_500).await;
    let waiting = spawn_get(&cache, 1);
    pass(10).await;
    cache.invalidate_local_if(|_, _| false);
    assert_eq!(waiting.await.unwrap().unwrap(), 8);
}
