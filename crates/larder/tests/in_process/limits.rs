//! Bounds on entries, weight and concurrent loads.

use futures_util::future::join_all;
use larder::{Error, Eviction};
use tokio::time::Instant;

use crate::nesting::chained;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn each_policy_gives_up_the_entry_that_it_says() {
    for (eviction, victim) in [(Eviction::Fifo, 1), (Eviction::Lru, 3), (Eviction::S3Fifo, 3)] {
        let cache = Origin::default().behind(Cache::pull_through().capacity(3).eviction(eviction));
        for key in [1, 2, 3, 2, 1] {
            get(&cache, key).await;
        }
        assert!(cache.contains(&3) && cache.peek(&3).is_some(), "neither is a use");
        get(&cache, 4).await;
        assert_eq!((1..=4).filter(|key| !cache.contains(key)).collect::<Vec<_>>(), [victim]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_over_the_maximum_weight_is_returned_but_not_kept() {
    let (origin, (stored, log)) = (Origin::default(), Log::new());
    let builder = Cache::auto_fetch(99, ms(99)).max_weight(10, |_, &value| value.into());
    let cache = origin.behind(builder.on_refresh(move |&key, _| log(key)));
    cache.insert_many([(1, 4), (2, 4), (3, 5), (4, 0)]).await.unwrap();
    assert_eq!((cache.values(), cache.weight()), (vec![4, 5, 0], 10));
    origin.set(2, 11);
    assert_eq!(cache.refresh(&2).await.unwrap(), 11);
    assert_eq!((cache.values(), stored.take()), (vec![5, 0], vec![]));
}

#[tokio::test(start_paused = true)]
async fn the_bounds_of_a_running_cache_can_change() {
    let cache =
        Origin::default().behind(Cache::auto_fetch(4, ms(99)).max_weight(99, |_, &v| v.into()));
    cache.set_capacity(6).unwrap();
    (1..=9).for_each(|key| cache.insert_local(key, key));
    assert_eq!(cache.len(), 6);
    cache.set_capacity(3).unwrap();
    assert_eq!(cache.values(), [7, 8, 9]);
    cache.set_max_weight(17).unwrap();
    assert!(cache.set_capacity(0).is_err() && cache.set_max_weight(0).is_err());
    assert_eq!(cache.values(), [8, 9]);
}

#[tokio::test(start_paused = true)]
async fn loads_over_the_limit_queue_within_their_timeout() {
    let origin = Origin::taking(10);
    let cache = &origin.behind(Cache::pull_through().max_concurrent_loads(3).load_timeout(ms(35)));
    let start = Instant::now();
    let timed = |key| async move { cache.get(&key).await.map(|_| start.elapsed().as_millis()) };
    let results = join_all((0..15).map(timed)).await;
    assert_eq!(
        results.iter().flatten().copied().collect::<Vec<_>>(),
        [10, 10, 10, 20, 20, 20, 30, 30, 30]
    );
    assert!(results[9..].iter().all(|result| matches!(result, Err(Error::Timeout { .. }))));
    assert_eq!(get(cache, 14).await, 0);
}

#[tokio::test(start_paused = true)]
async fn nested_loads_do_not_deadlock_on_a_limit_of_one() {
    let cache = chained(Cache::pull_through().max_concurrent_loads(1), 5, |key| key.checked_sub(1));
    // The loads of 3 and 1 are already queued when a loader comes to need them.
    let start = Instant::now();
    assert_eq!(join_all([5, 3, 1].map(|key| get(&cache, key))).await, [5, 3, 1]);
    assert_eq!(start.elapsed(), ms(30));
}

#[tokio::test(start_paused = true)]
async fn the_limit_holds_for_the_loads_that_one_loader_fans_out() {
    let loader = |key, load: Load| async move {
        match key {
            0 => Ok(load.cache().get_many(1..=6).await.unwrap().len() as u32),
            _ => Ok((pass(10).await, key).1),
        }
    };
    let cache = Cache::pull_through().max_concurrent_loads(2).build_with_context(loader).unwrap();
    let start = Instant::now();
    assert_eq!((get(&cache, 0).await, start.elapsed()), (6, ms(30)));
}
