//! Dead entries are freed, with or without a runtime, and make room before the live.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use larder::{Builder, Eviction, InsertOptions, ManualClock, RemovalCause};

use crate::one_load::paused_runtime;
use crate::origin::*;

const DEAD: u32 = 1_000;

/// A cache whose keys below [`DEAD`] expired 50 ms ago, and what its `on_removal` is told.
fn expired(builder: Builder<u32, u32, String>) -> (Cache, ManualClock, Log<RemovalCause>) {
    let (clock, (removals, log)) = (ManualClock::new(), Log::new());
    let builder = builder.clock(clock.clone()).on_removal(move |_, _, cause| log(cause));
    let cache = Origin::default().behind(builder);
    for key in 0..DEAD {
        cache.insert_local_with(key, 0, InsertOptions::new().ttl(ms(1 + u64::from(key % 7))));
    }
    clock.advance(ms(57));
    (cache, clock, removals)
}

#[test]
fn the_expired_make_room_before_the_live_under_every_policy_and_either_bound() {
    for eviction in [Eviction::Fifo, Eviction::Lru, Eviction::S3Fifo, Eviction::Adaptive] {
        let by_weight = Cache::builder().max_weight(3 * u64::from(DEAD + 100), |_, _| 3);
        for builder in [Cache::builder().capacity(DEAD as usize + 100), by_weight] {
            // The task that would free them never gets a turn.
            paused_runtime().block_on(async {
                let (cache, clock, removals) = expired(builder.eviction(eviction));
                let ttl = |millis| InsertOptions::new().ttl(ms(millis));
                // These are older than the next to expire, and never read.
                (DEAD..DEAD + 600).for_each(|key| cache.insert_local(key, 1));
                (2_000..2_500).for_each(|key| cache.insert_local_with(key, 0, ttl(1)));
                clock.advance(ms(1));
                (3_000..3_500).for_each(|key| cache.insert_local_with(key, 1, ttl(9)));
                assert_eq!(cache.values(), [1; 1_100], "{eviction:?}");
                assert_eq!(removals.take(), [RemovalCause::Expired; 1_500]);
            });
        }
    }
}

#[test]
fn with_no_runtime_keys_without_a_ttl_leave_none_of_the_expired_behind() {
    let (cache, ..) = expired(Cache::builder().capacity(DEAD as usize));
    (DEAD..DEAD + 900).for_each(|key| cache.insert_local(key, 1));
    assert_eq!((cache.values(), cache.len()), (vec![1; 900], 900));
}

#[test]
fn with_no_runtime_a_read_frees_the_expired_entry_that_it_meets() {
    let reads: [fn(&Cache, u32) -> bool; 2] = [
        |cache, key| cache.get_if_present(&key).is_some(),
        |cache, key| cache.get_blocking(&key, || Err(String::new())).is_ok(),
    ];
    for read in reads {
        let (cache, _, removals) = expired(Cache::builder());
        assert!(!read(&cache, 500) && !cache.invalidate_local(&500));
        assert!((0..DEAD).all(|key| !read(&cache, key)));
        assert_eq!((cache.len(), removals.take()), (0, vec![RemovalCause::Expired; DEAD as usize]));
    }
}

#[test]
fn a_read_leaves_on_removal_to_a_runtime_so_it_may_hold_the_lock_that_the_callback_takes() {
    for (is_stored_inside, is_read_inside) in [(true, true), (true, false), (false, true)] {
        let runtime = paused_runtime();
        let inside = is_stored_inside.then(|| runtime.enter());
        let (cache, clock, removals) = expired(Cache::builder());
        drop(inside);
        let inside = is_read_inside.then(|| runtime.enter());
        assert!((0..DEAD).all(|key| cache.get_if_present(&key).is_none()));
        drop(inside);
        assert_eq!(removals.take(), []);
        clock.advance(ms(2_000));
        runtime.block_on(async { tokio::time::sleep(ms(1)).await });
        assert_eq!((cache.len(), removals.take()), (0, vec![RemovalCause::Expired; DEAD as usize]));
    }
}

#[test]
fn with_no_runtime_any_call_for_other_keys_frees_what_has_expired() {
    let calls: [fn(&Cache); 5] = [
        |cache| cache.insert_local(DEAD, 1),
        |cache| assert_eq!(cache.get_if_present(&DEAD), Some(1)),
        |cache| assert_eq!(cache.get_if_present(&(DEAD + 1)), None),
        |cache| _ = cache.invalidate_local(&(DEAD + 1)),
        |cache| _ = cache.remove_local(&(DEAD + 1)),
    ];
    for call in calls {
        let (cache, clock, _) = expired(Cache::builder());
        cache.insert_local(DEAD, 1);
        clock.advance(ms(1_000));
        (0..20).for_each(|_| call(&cache));
        assert_eq!(cache.len(), 1);
    }
}

/// A cache of expired keys whose `on_removal` reads the next key, and logs whether it is nested.
fn with_a_callback_that_reads() -> (Cache, Log<bool>) {
    let (clock, itself) = (ManualClock::new(), Arc::new(OnceLock::<Cache>::new()));
    let (in_callback, is_inside) = (Arc::clone(&itself), AtomicBool::new(false));
    let (nestings, log) = Log::new();
    let builder = Cache::builder().ttl(ms(1)).clock(clock.clone()).on_removal(move |key, _, _| {
        log(is_inside.swap(true, SeqCst));
        in_callback.get().unwrap().get_if_present(&(key + 1));
        is_inside.store(false, SeqCst);
    });
    let cache = itself.get_or_init(|| Origin::default().behind(builder));
    (0..DEAD).for_each(|key| cache.insert_local(key, 0));
    clock.advance(ms(1));
    (cache.clone(), nestings)
}

#[test]
fn a_callback_that_reads_the_cache_is_not_called_from_within_itself() {
    let ways: [fn(&Cache); 4] = [
        |cache| (0..20).for_each(|_| _ = cache.get_if_present(&DEAD)),
        |cache| (0..DEAD).for_each(|key| _ = cache.get_if_present(&key)),
        |cache| assert_eq!(cache.purge_expired(), DEAD as usize),
        |cache| {
            paused_runtime().block_on(async { _ = (cache.get_if_present(&0), pass(2_000).await) })
        },
    ];
    for free in ways {
        let (cache, nestings) = with_a_callback_that_reads();
        free(&cache);
        assert_eq!(nestings.take(), [false; DEAD as usize]);
    }
}

#[test]
fn on_a_runtime_with_no_timers_reads_start_a_task_only_when_there_is_something_to_free() {
    let clock = ManualClock::new();
    let cache = Origin::default().behind(Cache::builder().ttl(ms(10)).clock(clock.clone()));
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        cache.insert_local(1, 1);
        tokio::task::yield_now().await;
        assert_eq!(cache.get_if_present(&2), None);
        assert_eq!(runtime.metrics().num_alive_tasks(), 0);

        clock.advance(ms(21_000));
        assert_eq!(cache.get_if_present(&2), None);
        tokio::task::yield_now().await;
    });
    assert!(cache.is_empty());
}

#[test]
fn purge_expired_frees_announces_and_counts_all_that_is_dead() {
    let (cache, _, removals) = expired(Cache::builder());
    assert_eq!([cache.purge_expired(), cache.purge_expired(), cache.len()], [DEAD as usize, 0, 0]);
    assert_eq!(removals.take(), [RemovalCause::Expired; DEAD as usize]);

    leave_a_tag_half_freed(&cache);
    let (left, _) = (cache.len(), removals.take());
    assert_eq!([cache.purge_expired(), cache.len()], [left, 0]);
    assert_eq!(removals.take(), vec![RemovalCause::Invalidated; left]);
}

fn leave_a_tag_half_freed(cache: &Cache) {
    (0..10_000).for_each(|key| cache.insert_local_with(key, 0, InsertOptions::new().tag("t")));
    paused_runtime().block_on(cache.invalidate_tag("t")).unwrap();
    assert!(cache.len() > 9_000);
}

#[test]
fn a_tag_whose_runtime_has_ended_is_freed_by_whatever_runs_next() {
    let cache = Origin::default().behind(Cache::builder());
    cache.insert_local(99_999, 1);
    leave_a_tag_half_freed(&cache);
    paused_runtime().block_on(async { (get(&cache, 99_999).await, pass(1).await) });
    assert_eq!(cache.len(), 1);

    leave_a_tag_half_freed(&cache);
    (0..50).for_each(|_| cache.insert_local(99_999, 1));
    assert_eq!(cache.len(), 1);
}

#[test]
fn entries_whose_runtime_has_ended_are_freed_once_another_has_read_the_cache() {
    let clock = ManualClock::new();
    let cache = Origin::default().behind(Cache::builder().ttl(ms(10)).clock(clock.clone()));
    paused_runtime().block_on(cache.insert_many([(1, 1), (2, 2)])).unwrap();
    paused_runtime().block_on(async {
        assert_eq!(cache.get_if_present(&1), Some(1));
        clock.advance(ms(10));
        pass(31_000).await;
    });
    assert!(cache.is_empty());
}
