//! `batch_window`: single reads that share a call.

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::{Builder, Error, State};
use tokio::time::Instant;

use crate::batches::batched;
use crate::one_load::paused_runtime;
use crate::origin::*;

fn window(millis: u64) -> Builder<u32, u32, String> {
    Cache::pull_through().batch_window(ms(millis))
}

fn stale_for(millis: u64) -> Builder<u32, u32, String> {
    window(5).ttl(ms(0)).stale_for(ms(millis))
}

#[tokio::test(start_paused = true)]
async fn a_thousand_reads_at_once_make_ten_calls_without_waiting_for_the_window() {
    for window in [0, 5, u64::MAX].map(window) {
        let ((cache, batches), start) =
            (batched(window.max_batch_size(100).record_stats()), Instant::now());
        let values = join_all((1_000..2_000).map(|key| get(&cache, key))).await;
        assert!(values.into_iter().eq((2_000..4_000).step_by(2)));
        assert_eq!(batches.take().iter().map(Vec::len).collect::<Vec<_>>(), [100; 10]);
        let stats = cache.stats().unwrap();
        assert_eq!((stats.loads, stats.loaded_keys, start.elapsed()), (10, 1_000, ms(10)));
    }
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_read_shares_the_batch_which_leaves_when_its_first_key_has_waited() {
    let ((cache, batches), start) = (batched(window(5)), Instant::now());
    let later = async {
        pass(4).await;
        tokio::join!(biased; cache.get_reading(&2), cache.get_many([3, 4, 13]), cache.refresh(&5))
    };
    let (first, (reading, many, refreshed)) = tokio::join!(get(&cache, 1), later);
    assert_eq!((first, reading.unwrap().value, refreshed.unwrap()), (2, 4, 10));
    assert_eq!(many.unwrap(), [(3, 6), (4, 8)].into());
    assert_eq!((batches.take(), start.elapsed()), (vec![vec![1, 2, 3, 4, 13, 5]], ms(15)));
}

#[tokio::test(start_paused = true)]
async fn an_error_reaches_all_of_its_batch_and_a_caller_that_leaves_stops_nothing() {
    let (cache, batches) = batched(window(5).max_batch_size(2));
    assert!(cache.get(&1).now_or_never().is_none());
    let results = join_all([2, 3, 666].map(|key| spawn_get(&cache, key))).await;
    let results: Vec<_> = results.into_iter().flatten().collect();
    assert!(matches!(results[..], [Ok(4), Err(Error::Load(_)), Err(Error::Load(_))]));
    assert_eq!((batches.take().len(), cache.peek(&1)), (2, Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_write_beats_only_its_key_and_a_read_after_it_shares_the_call() {
    let (cache, batches) = batched(window(5));
    let early = [1, 2, 3].map(|key| spawn_get(&cache, key));
    pass(1).await;
    cache.insert_local(1, 7);
    cache.invalidate_local(&2);
    assert_eq!(get(&cache, 2).await, 4);
    assert!(join_all(early).await.into_iter().flatten().flatten().eq([2, 4, 6]));
    assert_eq!(batches.take(), [[1, 2, 3]]);
    assert_eq!([1, 2, 3].map(|key| cache.peek(&key)), [7, 4, 6].map(Some));
}

#[tokio::test(start_paused = true)]
async fn the_value_of_a_key_that_came_twice_has_its_tags_and_ttl() {
    let loader = |keys: Vec<u32>, load: Load| async move {
        load.for_key(&1).tag("t");
        load.for_key(&2).set_ttl(ms(50));
        Ok(keys.into_iter().map(|key| (key, key)))
    };
    let cache = window(5).build_batched_with_context(loader).unwrap();
    assert!(cache.get_many([1, 2]).now_or_never().is_none());
    cache.clear_local();
    assert_eq!((cache.get_many([3, 2, 1]).await.unwrap().len(), cache.len()), (3, 3));
    cache.invalidate_tag("t").await.unwrap();
    pass(50).await;
    assert_eq!(cache.values(), [3]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_goes_on_filling_while_it_waits_for_a_turn() {
    let (cache, batches) = batched(window(1).max_concurrent_loads(1));
    for key in 0..6 {
        assert!(cache.get(&key).now_or_never().is_none());
        pass(2).await;
    }
    cache.wait_for_loads().await;
    assert_eq!(batches.take(), [vec![0], vec![1, 2, 3, 4, 5]]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_waits_a_second_or_rides_along_or_leaves_within_the_window_of_a_caller() {
    for (meanwhile, keys, time) in [("", 1, 1_010), ("another key", 2, 115), ("its key", 1, 115)] {
        let ((cache, batches), start) = (batched(stale_for(60_000)), Instant::now());
        cache.insert_local(1, 7);
        assert_eq!(get(&cache, 1).now_or_never(), Some(7));
        pass(100).await;
        match meanwhile {
            "another key" => _ = get(&cache, 2).await,
            "its key" => {
                cache.set_capacity(1).unwrap();
                cache.insert_local(9, 0);
                assert_eq!(get(&cache, 1).await, 2);
            }
            _ => cache.wait_for_loads().await,
        }
        assert_eq!(
            (batches.take().concat().len(), start.elapsed()),
            (keys, ms(time)),
            "{meanwhile}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_is_back_before_its_value_has_expired_and_its_wait_is_no_timeout() {
    let ahead = window(5).ttl(ms(1_000)).refresh_ahead(0.2).stale_for(ms(60_000));
    for builder in [stale_for(100), stale_for(60_000).load_timeout(ms(30)), ahead] {
        let (cache, batches) = batched(builder);
        cache.insert_local(1, 7);
        let first = cache.get_reading(&1).await.unwrap().state;
        for _ in 0..3_000 {
            let reading = cache.get_reading(&1).now_or_never().expect("no reader waits").unwrap();
            assert!(reading.state == first || first == State::Stale);
            pass(1).await;
        }
        assert!(batches.take().len() >= 2 && cache.peek(&1) == Some(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_minute_of_refreshes_of_twenty_thousand_keys_takes_about_a_thousand_calls() {
    let builder = window(2).ttl(ms(10_000)).stale_for(ms(60_000)).max_batch_size(100);
    let ((cache, batches), mut random) = (batched(builder), 1_u64);
    cache.insert_many((1_000..21_000).map(|key| (key, 0))).await.unwrap();
    pass(10_000).await;
    for _ in 0..6_000 {
        for _ in 0..100 {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let key = 1_000 + (random >> 33) as u32 % 20_000;
            let read = tokio::task::coop::unconstrained(cache.get(&key));
            read.now_or_never().expect("no reader waits").unwrap();
        }
        pass(10).await;
    }
    let batches = batches.take();
    let (calls, keys) = (batches.len(), batches.concat().len());
    println!("{calls} calls for {keys} keys");
    assert!(calls <= 1_200 && keys > 90_000, "{calls} calls for {keys} keys");
}

/// Each key's value is one more than that of the key that `next` names.
fn chained(builder: Builder<u32, u32, String>, next: fn(u32) -> Option<u32>) -> Cache {
    let loader = move |keys: Vec<u32>, load: Load| async move {
        let mut values = Vec::new();
        for key in keys {
            let value = match next(key) {
                Some(next) => load.cache().get(&next).await.map_err(|error| error.to_string())? + 1,
                None => 0,
            };
            values.push((key, value));
        }
        Ok(values)
    };
    builder.build_batched_with_context(loader).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_loaders_read_is_no_cycle_whatever_batch_its_key_is_in() {
    for (size, limit) in [1, 2, 3, 99].into_iter().flat_map(|size| [(size, 1), (size, 99)]) {
        for (gap, is_enabled) in [(0, true), (3, true), (7, true), (0, false)] {
            let builder = window(5).max_batch_size(size).max_concurrent_loads(limit);
            let cache = &chained(builder, |key| key.checked_sub(1));
            if !is_enabled {
                cache.disable();
            }
            let keys = [5, 2, 7, 0, 4, 6];
            let read = |(key, n): (u32, u64)| pass(gap * n).then(move |()| get(cache, key));
            assert_eq!(join_all(keys.into_iter().zip(0..).map(read)).await, keys);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_needs_itself_is_still_a_cycle() {
    let rings: [fn(u32) -> Option<u32>; 2] = [Some, |key| Some((key + 1) % 4)];
    for (ring, keys) in rings.into_iter().flat_map(|ring| [(ring, 1), (ring, 3)]) {
        let (cache, start) = (chained(window(5), ring), Instant::now());
        for result in join_all((0..keys).map(|key| spawn_get(&cache, key))).await {
            assert!(result.unwrap().unwrap_err().to_string().starts_with("cycle"));
        }
        assert!(start.elapsed() <= ms(20));
    }
}

#[tokio::test(start_paused = true)]
async fn a_loaders_refresh_is_a_cycle_only_if_a_key_needs_itself() {
    for (size, is_a_ring) in [1, 2, 3, 99].into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let next =
            move |key: u32| if is_a_ring { Some(key % 10 + 10) } else { key.checked_sub(10) };
        let loader = move |keys: Vec<u32>, load: Load| async move {
            for next in keys.iter().copied().filter_map(next) {
                load.cache().refresh(&next).await.map_err(|error| error.to_string())?;
            }
            Ok(keys.into_iter().map(|key| (key, key)))
        };
        let cache = &window(5).max_batch_size(size).build_batched_with_context(loader).unwrap();
        let call = |(key, at): (u32, u64)| async move {
            pass(at).await;
            if key == 3 { cache.get(&key).await } else { cache.refresh(&key).await }
        };
        let calls = [1, 12, 2, 11, 3, 13, 21, 2, 1, 22].into_iter().zip((0..3).cycle());
        for result in join_all(calls.map(call)).await {
            let is_cycle = result.map_err(|error| error.to_string().starts_with("cycle"));
            assert_eq!(is_cycle.err(), is_a_ring.then_some(true), "batches of {size}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_came_twice_and_was_beaten_twice_has_the_time_of_its_later_read() {
    let (cache, _) = batched(window(8).load_timeout(ms(16)));
    let mut reads = Vec::new();
    for _ in 0..2 {
        reads.push(spawn_get(&cache, 1));
        pass(3).await;
        cache.invalidate_local(&1);
    }
    let results: Vec<_> = join_all(reads).await.into_iter().flatten().collect();
    assert!(matches!(results[..], [Err(Error::Timeout { .. }), Ok(2)]), "{results:?}");
}

#[tokio::test(start_paused = true)]
async fn each_batch_loader_has_its_own_batches_and_a_reads_own_loader_does_not_wait() {
    let cache = window(5).build_without_loader().unwrap();
    let adding = |n: u32| {
        cache.with_batch_loader(move |keys: Vec<u32>, _| {
            let size = keys.len() as u32;
            async move { Ok(keys.into_iter().map(move |key| (key, n + size))) }
        })
    };
    let (tens, twenties) = (adding(10), adding(20));
    assert_eq!(tokio::join!(get(&tens, 1), get(&twenties, 2), get(&tens, 3)), (12, 21, 12));
    assert!(matches!(cache.get_with(&4, |_| async { Ok(4) }).now_or_never(), Some(Ok(4))));
    let error = window(5).build(|_| async { Ok(0) }).unwrap_err();
    assert_eq!(error.setting(), "batch_window");
}

#[tokio::test(start_paused = true)]
async fn each_key_of_a_hung_batch_times_out_at_its_own_deadline() {
    let hung = |_: Vec<u32>| std::future::pending::<Result<Vec<(u32, u32)>, String>>();
    let builder = window(5).load_timeout(ms(100)).max_concurrent_loads(1).record_stats();
    let cache = &builder.build_batched(hung).unwrap();
    let read = |key: u32| async move {
        pass(u64::from(key) * 4).await;
        let start = Instant::now();
        assert!(matches!(cache.get(&key).await, Err(Error::Timeout { .. })));
        assert_eq!(start.elapsed(), ms(100));
    };
    join_all((0..9).map(read)).await;
    pass(1).await;
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    assert_eq!((cache.loads_in_flight(), cache.stats().unwrap().load_failures, tasks), (0, 2, 0));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_a_batch_that_is_waiting() {
    let (cache, batches) = batched(window(5));
    assert!(cache.get(&1).now_or_never().is_none());
    drop(cache);
    pass(10).await;
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    assert_eq!((batches.take().len(), tasks), (0, 0));
}

#[test]
fn a_key_does_not_depend_on_the_runtime_of_the_key_before_it() {
    for fate in ["stalls", "ends", "ends during the call"] {
        let (cache, _) = batched(window(20_000).max_batch_size(3));
        let (first, second) = (paused_runtime(), paused_runtime());
        first.block_on(async { assert!(cache.get(&1).now_or_never().is_none()) });
        let mut read = Box::pin(cache.get(&2));
        second.block_on(async { assert!(read.as_mut().now_or_never().is_none()) });
        if fate == "ends during the call" {
            first.block_on(async {
                assert!(cache.get(&3).now_or_never().is_none());
                pass(1).await;
            });
        }
        let _kept = (fate == "stalls").then_some(first);
        assert_eq!(second.block_on(read).unwrap(), 4, "{fate}");
    }
}

#[test]
fn a_batch_is_not_run_by_a_runtime_on_which_none_of_its_callers_waits() {
    for does_its_own_end in [false, true] {
        let (cache, _) = batched(window(5_000).max_batch_size(2));
        let (other, own) = (paused_runtime(), paused_runtime());
        let begin = |key| assert!(cache.get(&key).now_or_never().is_none());
        other.block_on(async { begin(1) });
        own.block_on(async { (2..=4).for_each(begin) });
        other.block_on(async { pass(1).await });
        let (reader, _stalled) = if does_its_own_end {
            drop(own);
            (other, None)
        } else {
            (own, Some(other))
        };
        assert_eq!(reader.block_on(get(&cache, 3)), 6);
    }
}

#[test]
fn with_no_runtime_a_read_is_abandoned_and_leaves_nothing_behind() {
    let (cache, _) = batched(window(5));
    assert!(matches!(cache.get(&1).now_or_never(), Some(Err(Error::Abandoned { .. }))));
    assert_eq!(paused_runtime().block_on(get(&cache, 1)), 2);
}
