//! Promise 5: failure is contained.

use std::future::pending;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::{Error, State};
use tokio::time::Instant;

use crate::one_load::paused_runtime;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn fifty_callers_get_the_error_of_one_load_and_the_next_loads_again() {
    let origin = Origin::taking(5);
    let cache = origin.behind(Cache::pull_through());
    origin.set_down(true);
    let results = join_all((0..50).map(|_| cache.get(&1))).await;
    assert!(results.iter().all(|result| matches!(result, Err(Error::Load(_)))));
    origin.set_down(false);
    assert_eq!((origin.loads(), get(&cache, 1).await, origin.loads()), (1, 0, 2));
}

#[tokio::test(start_paused = true)]
async fn a_panic_at_any_point_of_a_load_reaches_its_waiters_and_leaves_the_key_loadable() {
    let loader = |when| {
        assert!(when != 0, "at 0");
        async move {
            assert!(when != 1, "at {when}");
            pass(5).await;
            panic!("at {when}")
        }
    };
    let cache = Cache::pull_through().build(loader).unwrap();
    for when in 0..3 {
        for result in join_all([cache.get(&when), cache.get(&when)]).await {
            assert!(
                matches!(result, Err(Error::Panicked { message, .. }) if *message == format!("at {when}"))
            );
        }
        assert_eq!(cache.get_with(&when, |_| async { Ok(1) }).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_times_out_for_all_its_waiters_and_is_dropped() {
    let (cache, start) = (Origin::default().behind(Cache::pull_through()), Instant::now());
    let (alive, mut dropped) = tokio::sync::oneshot::channel::<()>();
    let hung = cache.get_with(&1, |_| pending().inspect(|_| drop(alive)));
    let (first, late) = tokio::join!(hung, pass(59_000).then(|()| cache.get(&1)));
    assert_eq!(start.elapsed(), ms(60_000));
    assert_eq!(first.unwrap_err().to_string(), "the load ran past load_timeout (60s)");
    assert!(matches!(late, Err(Error::Timeout { .. })));
    pass(1).await;
    assert_eq!(dropped.try_recv(), Err(tokio::sync::oneshot::error::TryRecvError::Closed));
    assert_eq!(get(&cache, 1).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_that_nobody_waits_for_times_out_too() {
    let cache = Origin::taking(999_999).behind(Cache::pull_through().load_timeout(ms(50)));
    assert!(cache.get(&1).now_or_never().is_none());
    pass(51).await;
    assert_eq!(cache.loads_in_flight(), 0);
}

#[test]
fn the_waiters_of_a_load_whose_runtime_ends_start_over() {
    let cache = Origin::taking(5).behind(Cache::pull_through());
    let (first, second) = (paused_runtime(), paused_runtime());
    first.block_on(async { assert!(cache.get(&1).now_or_never().is_none()) });
    let mut waiter = Box::pin(cache.get(&1));
    second.block_on(async { assert!(waiter.as_mut().now_or_never().is_none()) });
    drop(first);
    assert_eq!((second.block_on(waiter).unwrap(), cache.peek(&1)), (0, Some(0)));
}

#[tokio::test(start_paused = true)]
async fn a_dead_origin_behind_a_hot_stale_key_gets_a_handful_of_loads_a_minute() {
    let (origin, (errors, log)) = (Origin::taking(5), Log::new());
    let builder = Cache::stale_while_revalidate().ttl(ms(100)).stale_for(ms(999_999));
    let cache = origin.behind(builder.on_background_error(move |&key, _| log(key)));
    cache.insert_local(1, 7);
    origin.set_down(true);
    for _ in 0..6_000 {
        assert_eq!(get(&cache, 1).await, 7);
        pass(10).await;
    }
    cache.wait_for_loads().await;
    assert!((6..=7).contains(&origin.loads()), "{}", origin.loads());
    assert_eq!(errors.take(), vec![1; origin.loads()]);

    origin.set_down(false);
    pass(60_000).await;
    get(&cache, 1).await;
    cache.wait_for_loads().await;
    assert_eq!(get(&cache, 1).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_reported_once_if_and_only_if_no_caller_receives_it() {
    let (origin, (errors, log)) = (Origin::taking(5), Log::new());
    let cache = origin.behind(Cache::pull_through().on_background_error(move |&key, _| log(key)));
    origin.set_down(true);
    assert!(cache.get(&1).now_or_never().is_none());
    assert!(cache.get(&2).await.is_err() && cache.refresh(&3).await.is_err());
    assert!(cache.refresh(&4).now_or_never().is_none());
    cache.wait_for_loads().await;
    assert_eq!(errors.take(), [1, 4]);
}

fn standing_in(origin: &Origin) -> Cache {
    let builder = Cache::pull_through().ttl(ms(100)).stale_if_error(ms(10_000));
    let cache = origin.behind(builder.load_timeout(ms(500)));
    cache.insert_local(1, 7);
    cache
}

#[tokio::test(start_paused = true)]
async fn an_old_value_stands_in_for_an_error_or_a_timeout_and_only_the_first_caller_waits() {
    for (delay, waited) in [(50, 50), (999_999, 500)] {
        let origin = Origin::taking(delay);
        let cache = standing_in(&origin);
        origin.set_down(true);
        pass(100).await;
        let start = Instant::now();
        let reading = cache.get_reading(&1).await.unwrap();
        assert_eq!(
            (reading.value, reading.state, start.elapsed()),
            (7, State::Expired, ms(waited))
        );
        for _ in 0..900 {
            assert_eq!(get(&cache, 1).now_or_never(), Some(7));
            pass(10).await;
        }
        assert!((3..=4).contains(&origin.loads()));
        pass(1_000).await;
        assert!(cache.get(&1).await.is_err(), "it is past its limit");
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_invalidated_or_passes_its_limit_during_the_load_does_not_stand_in() {
    for (age, invalidate) in [(100, true), (10_090, false)] {
        let origin = Origin::taking(50);
        let cache = standing_in(&origin);
        origin.set_down(true);
        pass(age).await;
        let meanwhile = pass(5).map(|()| invalidate && cache.invalidate_local(&1));
        assert!(tokio::join!(cache.get(&1), meanwhile).0.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_healthy_origin_is_waited_for_even_when_an_old_value_could_stand_in() {
    let cache = standing_in(&Origin::taking(50));
    pass(100).await;
    assert_eq!((cache.peek(&1), get(&cache, 1).await), (None, 0));
}

#[tokio::test(start_paused = true)]
async fn a_failure_of_long_ago_does_not_make_an_old_value_stand_in() {
    let origin = Origin::taking(5);
    let cache = origin.behind(Cache::pull_through().ttl(ms(0)).stale_if_error(ms(999_999)));
    cache.insert_local(1, 7);
    origin.set_down(true);
    assert_eq!(get(&cache, 1).await, 7);
    origin.set_down(false);
    pass(61_000).await;
    assert_eq!(get(&cache, 1).await, 0);
}

#[tokio::test(start_paused = true)]
async fn errors_of_keys_that_hash_alike_are_kept_and_removed_apart() {
    #[derive(Clone, PartialEq, Eq)]
    struct Query(u32);
    impl std::hash::Hash for Query {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    let origin = Origin::default();
    origin.set_down(true);
    let source = origin.clone();
    let builder = larder::Cache::pull_through().error_ttl(ms(60_000));
    let cache = builder.build(move |Query(key)| source.load(key)).unwrap();
    for read in 0..100 {
        assert!(cache.get(&Query(read % 2)).await.is_err());
        if read == 50 {
            cache.invalidate_local(&Query(0));
        }
    }
    assert_eq!(origin.loads(), 3);
}
