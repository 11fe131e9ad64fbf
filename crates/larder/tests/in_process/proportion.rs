//! Ten times the input costs about ten times as much. The cost is counted, not timed.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::hash::{Hash, Hasher};
use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::join_all;

use crate::origin::*;

thread_local! {
    static COST: Cell<u64> = const { Cell::new(0) };
}

/// Each hash of it costs one.
#[derive(Clone, PartialEq, Eq)]
struct Key(u32);

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        COST.set(COST.get() + 1);
        self.0.hash(hasher);
    }
}

/// Each poll of it costs one.
async fn polls_of<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    poll_fn(|cx| {
        COST.set(COST.get() + 1);
        future.as_mut().poll(cx)
    })
    .await
}

async fn assert_in_proportion(size: u32, work: impl AsyncFn(u32)) {
    let mut costs = [size / 10, size].map(u64::from);
    for cost in &mut costs {
        COST.set(0);
        work(*cost as u32).await;
        *cost = COST.get();
    }
    // Any of these costs 100 times as much if it is quadratic.
    assert!(costs[0] > 0 && costs[1] <= costs[0] * 35, "{costs:?}");
}

#[tokio::test(start_paused = true)]
async fn a_load_may_name_many_tags_or_one_tag_often() {
    for (times, tags) in [(20_000, u32::MAX), (100_000, 1)] {
        let work = async |times: u32| {
            let loader = move |_, load: larder::Load<Key, u32, ()>| async move {
                load.insert_many([(Key(1), 1)]);
                (0..times).for_each(|n| load.tag((n % tags).to_string()));
                Ok(0)
            };
            let cache = larder::Cache::pull_through().build_with_context(loader).unwrap();
            cache.get(&Key(0)).await.unwrap();
            assert_eq!(cache.len(), 2);
            cache.invalidate_tag(((times - 1) % tags).to_string()).await.unwrap();
            assert!(cache.is_empty());
            assert!(tags > 1 || COST.get() < 100, "a tag that is named again costs nothing");
        };
        assert_in_proportion(times, work).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_may_tag_each_key_and_cache_another_beside_it() {
    for is_for_one_key in [true, false] {
        let loader = move |keys: Vec<Key>, load: larder::Load<Key, u32, ()>| async move {
            load.cache().invalidate_local(&Key(u32::MAX));
            for key in &keys {
                let load = if is_for_one_key { load.for_key(key) } else { load.clone() };
                load.tag(if is_for_one_key { key.0.to_string() } else { "1".to_owned() });
                load.insert_many([(Key(key.0 + 1_000_000), 0)]);
            }
            Ok(keys.into_iter().map(|key| (key, 0)))
        };
        let work = async |keys: u32| {
            let cache = larder::Cache::pull_through().build_batched_with_context(loader).unwrap();
            cache.get_many((0..keys).map(Key)).await.unwrap();
            assert_eq!(cache.values().len(), 2 * keys as usize);
            cache.invalidate_tag("1").await.unwrap();
            let left = if is_for_one_key { 2 * keys as usize - 2 } else { 0 };
            assert_eq!(cache.values().len(), left);
        };
        assert_in_proportion(10_000, work).await;
    }
}

#[tokio::test(start_paused = true)]
async fn each_key_of_a_batch_may_be_joined_while_that_waits_for_as_many_in_a_queue() {
    let work = async |keys: u32| {
        let hung = |_: Vec<u32>| pending::<Result<Vec<(u32, u32)>, String>>();
        let inner = Cache::pull_through().max_concurrent_loads(1).build_batched(hung).unwrap();
        let loader = move |keys: Vec<u32>| {
            let inner = inner.clone();
            async move { inner.get_many(keys).await.map_err(|error| error.to_string()) }
        };
        let outer = Cache::pull_through().build_batched(loader).unwrap();
        let read = || assert!(outer.get_many(0..keys).now_or_never().is_none());
        read();
        pass(1).await;
        COST.set(allocation_counter::measure(read).bytes_total);
    };
    assert_in_proportion(2_000, work).await;
}

#[tokio::test(start_paused = true)]
async fn scoped_callers_may_give_up_one_after_another() {
    let cache = &Origin::default().behind(Cache::pull_through());
    let caller = |n| tokio::time::timeout(ms(n), polls_of(cache.get_scoped(&1, pending())));
    assert!(join_all((1..=5_000).map(caller)).await.iter().all(Result::is_err));
    // It is 12 million if each takes over and wakes the rest, and about 15,000 at random.
    assert!(COST.get() < 200_000, "{}", COST.get());
}

#[tokio::test(start_paused = true)]
async fn get_many_may_wait_before_it_takes_many_stale_values() {
    let hung = |_: Vec<u32>| pending::<Result<Vec<(u32, u32)>, String>>();
    let builder = Cache::pull_through().ttl(ms(0)).stale_for(ms(9_999)).wait_before_stale(ms(10));
    let cache = builder.build_batched(hung).unwrap();
    cache.insert_many((0..50_000).map(|key| (key, 7))).await.unwrap();
    assert_eq!(polls_of(cache.get_many(0..50_000)).await.unwrap().len(), 50_000);
    // Each poll may look at every key, so their number must not grow.
    assert!(COST.get() < 10, "{}", COST.get());
}
