//! Promises 1 and 2: one load, which outlives its callers.

use std::hash::{Hash, Hasher};

use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use larder::Error;
use tokio::time::{Instant, timeout};

use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn twenty_impatient_callers_share_one_load_and_eighteen_are_served() {
    let origin = Origin::taking(50);
    let cache = &origin.behind(Cache::pull_through());
    let caller = |n: u64| async move {
        pass(15 * n).await;
        timeout(ms(30), cache.get(&1)).await
    };
    let served = join_all((0..20).map(caller)).await.into_iter().flatten().count();
    assert_eq!((served, origin.loads()), (18, 1));
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_is_no_longer_polled_delays_nobody() {
    let origin = Origin::taking(50);
    let (cache, start) = (origin.behind(Cache::pull_through()), Instant::now());
    let mut leader = Box::pin(cache.get(&1));
    assert!(leader.as_mut().now_or_never().is_none());
    get(&cache, 1).await;
    assert_eq!((start.elapsed(), origin.loads()), (ms(50), 1));
}

#[tokio::test(start_paused = true)]
async fn eviction_does_not_disturb_a_load() {
    let origin = Origin::taking(50);
    let cache = origin.behind(Cache::auto_fetch(1, ms(1_000)));
    assert!(cache.get(&1).now_or_never().is_none());
    (2..10).for_each(|key| cache.insert_local(key, 0));
    get(&cache, 1).await;
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn with_a_ttl_of_zero_callers_share_running_loads_and_nothing_is_kept() {
    let origin = Origin::taking(5);
    let cache = origin.behind(Cache::pull_through().ttl(ms(0)));
    for round in 1..=3 {
        join_all((0..10).map(|_| get(&cache, 1))).await;
        assert_eq!((origin.loads(), cache.len()), (round, 0));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_caller_that_misses_as_the_load_stores_starts_no_second_load() {
    let origin = Origin::default();
    let cache = origin.behind(Cache::pull_through());
    let walk = |_| {
        let cache = cache.clone();
        tokio::spawn(async move {
            for key in 0..20_000 {
                get(&cache, key).await;
            }
        })
    };
    join_all((0..4).map(walk)).await.into_iter().for_each(Result::unwrap);
    assert_eq!(origin.loads(), 20_000);
}

#[tokio::test(start_paused = true)]
async fn keys_with_one_hash_have_their_own_loads_and_values() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u32);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    let loader = |key: Colliding| pass(5).map(move |()| Ok::<_, String>(key.0));
    let cache = &larder::Cache::pull_through().build(loader).unwrap();
    for _ in 0..2 {
        let values =
            join_all((0..20).map(|n| async move { cache.get(&Colliding(n)).await.unwrap() }));
        assert_eq!(values.await, (0..20).collect::<Vec<_>>());
    }
}

#[tokio::test(start_paused = true)]
async fn get_with_shares_a_load_and_calls_only_the_leaders_loader() {
    let cache = larder::Cache::pull_through().build_without_loader().unwrap();
    let call = |n: u32| cache.get_with(&(), move |()| pass(5).map(move |()| Ok::<_, String>(n)));
    assert_eq!(join_all((1..5).map(call)).await.into_iter().flatten().collect::<Vec<_>>(), [1; 4]);
}

#[tokio::test(start_paused = true)]
async fn waiting_for_loads_covers_overtaken_and_background_ones_but_not_later_ones() {
    let origin = Origin::taking(30);
    let cache = origin.behind(Cache::stale_while_revalidate().ttl(ms(0)).stale_for(ms(999)));
    cache.insert_local(1, 7);
    assert_eq!(get(&cache, 1).await, 7);
    origin.set_delay(50);
    assert!(cache.get(&2).now_or_never().is_none());
    cache.invalidate_local(&2);
    assert_eq!(cache.loads_in_flight(), 2);

    let (waiting, start) = (cache.wait_for_loads(), Instant::now());
    pass(1).await;
    origin.set_delay(500);
    assert!(cache.get(&3).now_or_never().is_none());
    waiting.await;
    assert_eq!((start.elapsed(), cache.loads_in_flight()), (ms(50), 1));
}

pub(crate) fn paused_runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

#[test]
fn a_waiter_is_bounded_by_the_timeout_when_the_loads_runtime_has_stalled() {
    let origin = Origin::taking(5);
    let cache = origin.behind(Cache::pull_through().load_timeout(ms(100)));
    let stalled = paused_runtime();
    stalled.block_on(async { assert!(cache.get(&1).now_or_never().is_none()) });
    origin.set(1, 2);
    paused_runtime().block_on(async {
        assert!(matches!(cache.get(&1).await, Err(Error::Timeout { .. })));
        assert_eq!(get(&cache, 1).await, 2);
    });
    stalled.block_on(pass(10));
    assert_eq!((cache.peek(&1), cache.loads_in_flight()), (Some(2), 0));
}

#[test]
fn a_refresh_on_a_stalled_runtime_does_not_hold_its_key_for_ever() {
    for has_begun in [false, true] {
        let cache = Origin::taking(5).behind(Cache::pull_through().load_timeout(ms(100)));
        let stalled = paused_runtime();
        stalled.block_on(async {
            assert!(cache.refresh(&1).now_or_never().is_none());
            if has_begun {
                pass(1).await;
            }
        });
        paused_runtime().block_on(async {
            assert_eq!(cache.refresh(&1).await.is_ok(), has_begun);
            assert_eq!(cache.refresh(&1).await.unwrap(), 0);
        });
    }
}

#[tokio::test(start_paused = true)]
async fn the_loader_of_get_with_may_borrow_what_its_future_does_not() {
    let origin = Origin::taking(5);
    let cache = Cache::pull_through().max_concurrent_loads(1).build_without_loader().unwrap();
    assert_eq!(cache.get_with(&1, |key| origin.load(key)).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn reads_that_borrow_can_be_spawned_streamed_and_made_before_they_are_awaited() {
    async fn lengths<Q>(cache: &larder::Cache<String, usize, String>, keys: &[Q]) -> Vec<usize>
    where
        Q: AsRef<str>,
    {
        let reads: Vec<_> = keys.iter().map(|key| cache.get(key.as_ref())).collect();
        assert!(cache.is_empty());
        join_all(reads).await.into_iter().map(Result::unwrap).collect()
    }
    let loader = |key: String| async move { Ok::<_, String>(key.len()) };
    let cache = larder::Cache::pull_through().build(loader).unwrap();
    let task = tokio::spawn(async move {
        let (suffix, mut all) = (String::from("xyz"), lengths(&cache, &["a", "bb"]).await);
        let borrowing = |key: String| std::future::ready(Ok(key.len() + suffix.len()));
        all.push(cache.get_with("c", borrowing).await.unwrap());
        all.push(cache.get_with_context("dd", |key, _| borrowing(key)).await.unwrap());
        let streamed = stream::iter(1..3).map(|n| "e".repeat(n)).then(|key| {
            let cache = &cache;
            async move { cache.get(&key).await.unwrap() }
        });
        all.extend(streamed.collect::<Vec<_>>().await);
        all
    });
    assert_eq!(task.await.unwrap(), [1, 2, 4, 5, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_wrapper_can_return_the_future_of_a_read() {
    type Read = Result<u32, larder::Error<String>>;
    fn own(cache: &Cache, key: &u32) -> impl Future<Output = Read> + Send {
        cache.get(key)
    }
    fn given<F, Fut>(cache: &Cache, key: &u32, loader: F) -> impl Future<Output = Read> + Send
    where
        F: FnOnce(u32) -> Fut + Send,
        Fut: Future<Output = Result<u32, String>> + Send + 'static,
    {
        cache.get_with(key, loader)
    }
    let origin = Origin::taking(10);
    let cache = origin.behind(Cache::pull_through());
    let (first, second) = tokio::join!(given(&cache, &1, |key| origin.load(key)), own(&cache, &1));
    assert_eq!((first.unwrap(), second.unwrap(), origin.loads()), (0, 0, 1));
}
