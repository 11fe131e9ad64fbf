//! A load that is out of time ends in one way, whoever notices.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::{Builder, Error};
use tokio::task::coop::consume_budget;

use crate::one_load::paused_runtime;
use crate::origin::*;

type Settings = Builder<u32, u32, String>;

fn with_limit(builder: Settings, limit: Option<usize>) -> Settings {
    limit.into_iter().fold(builder, Builder::max_concurrent_loads)
}

#[tokio::test(start_paused = true)]
async fn a_timeout_is_kept_for_error_ttl_like_any_other_error() {
    for (limit, is_scoped) in [(None, false), (None, true), (Some(100), false), (Some(100), true)] {
        let origin = &Origin::taking(999_999);
        let builder = Cache::pull_through().load_timeout(ms(100)).error_ttl(ms(9_999));
        let cache = &origin.behind(with_limit(builder, limit));
        let reader = |key| async move {
            for _ in 0..5 {
                let result = match is_scoped {
                    true => cache.get_scoped(&key, async { origin.load(key).await }).await,
                    false => cache.get(&key).await,
                };
                assert!(matches!(result, Err(Error::Timeout { .. })));
            }
        };
        join_all((0..100).map(reader)).await;
        assert_eq!(origin.loads(), 100, "{limit:?} {is_scoped}");
    }
}

/// Time is paused and the runtime is never idle, so the test moves the clock.
#[tokio::test(start_paused = true)]
async fn a_loader_that_spends_its_budget_on_each_poll_is_timed_out_and_dropped() {
    for (limit, read) in [None, Some(1)].into_iter().flat_map(|it| [(it, 0), (it, 1), (it, 2)]) {
        let builder = with_limit(Cache::pull_through().load_timeout(ms(100)), limit);
        let (cache, alive) = (Origin::default().behind(builder), Arc::new(()));
        let (reader, in_loader) = (cache.clone(), Arc::clone(&alive));
        let busy = async move {
            let _alive = in_loader;
            loop {
                consume_budget().await;
            }
        };
        let reading = tokio::spawn(async move {
            match read {
                0 => Some(reader.get_with(&1, |_| busy).await),
                1 => Some(reader.get_scoped(&1, busy).await),
                _ => reader.get_with(&1, |_| busy).now_or_never(),
            }
        });
        for _ in 0..20 {
            tokio::time::advance(ms(10)).await;
        }
        let result = reading.now_or_never().expect("the read has ended").unwrap();
        assert!(matches!(result, None | Some(Err(Error::Timeout { .. }))), "{limit:?} {read}");
        assert_eq!((Arc::strong_count(&alive), get(&cache, 2).await), (1, 0));
    }
}

#[test]
fn the_turn_of_a_stalled_runtime_is_free_after_the_timeout_and_its_loader_is_dropped() {
    let builder = Cache::pull_through().max_concurrent_loads(1).load_timeout(ms(600_000));
    let (cache, alive) = (Origin::taking(5).behind(builder), Arc::new(()));
    let (stalled, in_loader) = (paused_runtime(), Arc::clone(&alive));
    stalled.block_on(async {
        let hung = pending().inspect(|_| drop(in_loader));
        assert!(cache.get_with(&1, |_| hung).now_or_never().is_none());
        pass(1).await;
    });
    paused_runtime().block_on(async {
        pass(300_000).await;
        assert_eq!((get(&cache, 2).await, Arc::strong_count(&alive)), (0, 1));
        assert_eq!(get(&cache, 1).await, 0, "the next read ends the flight, and begins another");
    });
}

#[test]
fn a_refresh_on_a_stalled_runtime_is_ended_by_a_later_read() {
    let builder = Cache::pull_through().ttl(ms(0)).stale_for(ms(u64::MAX)).backoff(ms(0), ms(0));
    let (cache, stalled) = (Origin::taking(5).behind(builder), paused_runtime());
    cache.insert_local(1, 7);
    stalled.block_on(async { assert_eq!(get(&cache, 1).now_or_never(), Some(7)) });
    paused_runtime().block_on(async {
        pass(120_000).await;
        get(&cache, 1).await;
        pass(10).await;
        assert_eq!(cache.peek(&1), Some(0));
    });
}

#[test]
fn a_refresh_that_joined_one_whose_runtime_ends_starts_over() {
    let cache = Origin::taking(5).behind(Cache::pull_through());
    let (first, second) = (paused_runtime(), paused_runtime());
    first.block_on(async { assert!(cache.refresh(&1).now_or_never().is_none()) });
    let mut waiter = Box::pin(cache.refresh(&1));
    second.block_on(async { assert!(waiter.as_mut().now_or_never().is_none()) });
    drop(first);
    assert_eq!(second.block_on(waiter).unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_hung_loader_is_dropped_before_its_turn_goes_to_another() {
    let (alive, most) = (Arc::new(()), Arc::new(AtomicUsize::new(0)));
    let (in_loader, seen) = (Arc::downgrade(&alive), Arc::clone(&most));
    let loader = move |_| {
        let alive = in_loader.upgrade().unwrap();
        seen.fetch_max(Arc::strong_count(&alive) - 1, SeqCst);
        pending().inspect(move |_| drop(alive))
    };
    let builder = Cache::pull_through().max_concurrent_loads(3).load_timeout(ms(100));
    let cache = builder.build(loader).unwrap();
    for key in 0..200 {
        drop(spawn_get(&cache, key));
        pass(5).await;
    }
    assert_eq!(most.load(SeqCst), 3);
}
