//! Settings reach the cache.

use std::sync::LazyLock;
use std::time::Duration;

use futures_util::future::join_all;
use larder::{Eviction, ManualClock, cached};
use tokio::time::{Instant, advance, sleep};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn a_value_is_fresh_then_stale_then_gone_on_paused_time() {
    #[cached(ttl = "30s", stale_for = "5m", capacity = 1000, skip(now))]
    async fn latest(now: u8) -> u8 {
        now
    }

    assert_eq!(latest(1).await, 1);
    advance(29 * SECOND).await;
    assert_eq!(latest(2).await, 1);
    advance(SECOND).await;
    assert_eq!(latest(3).await, 1);
    latest_cache().wait_for_loads().await;
    assert_eq!(latest(4).await, 3);
    advance(330 * SECOND).await;
    assert_eq!(latest(5).await, 5);
}

#[tokio::test(start_paused = true)]
async fn an_old_value_stands_in_for_an_error_only_as_long_as_it_may() {
    #[cached(ttl = SECOND, stale_if_error = "1m", skip(result))]
    async fn flaky(result: Result<u8, ()>) -> Result<u8, ()> {
        result
    }

    flaky(Ok(1)).await.unwrap();
    advance(60 * SECOND).await;
    assert_eq!(flaky(Err(())).await.unwrap(), 1);
    advance(SECOND).await;
    assert!(flaky(Err(())).await.is_err());
}

#[tokio::test]
async fn constants_set_the_capacity_and_the_order_of_eviction() {
    const CAPACITY: usize = 2;
    #[cached(capacity = CAPACITY, eviction = Eviction::Lru, record_stats)]
    async fn same(n: u8) -> u8 {
        n
    }

    for n in [1, 2, 1, 3] {
        same(n).await;
    }
    assert_eq!(same_cache().values(), [1, 3]);
    assert_eq!(same_cache().stats().unwrap().hits, 1);
}

#[tokio::test(start_paused = true)]
async fn loads_are_limited_and_refreshed_ahead() {
    const NO_JITTER: f64 = 0.0;
    #[cached(max_concurrent_loads = 2, ttl = "10s", refresh_ahead = 0.5, ttl_jitter = NO_JITTER)]
    async fn slow(n: u8) -> u8 {
        sleep(SECOND).await;
        n
    }

    let start = Instant::now();
    join_all((0..4).map(slow)).await;
    assert_eq!(start.elapsed(), 2 * SECOND);
    advance(6 * SECOND).await;
    slow(3).await;
    assert_eq!(slow_cache().loads_in_flight(), 1);
}

#[test]
fn an_injected_clock_ages_values_across_runtimes() {
    static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);
    #[cached(expire_after_idle = "1h", clock = CLOCK.clone(), skip(now))]
    async fn latest(now: u8) -> u8 {
        now
    }

    let ask = |now| tokio::runtime::Runtime::new().unwrap().block_on(latest(now));
    assert_eq!((ask(1), ask(2)), (1, 1));
    CLOCK.advance(3_600 * SECOND);
    assert_eq!(ask(3), 3);
}

#[test]
fn the_cache_is_named_after_its_function_unless_it_is_given_a_name() {
    #[cached]
    async fn unnamed() {}
    #[cached(name = "given")]
    async fn named() {}

    drop((unnamed(), named()));
    assert!(format!("{:?}", unnamed_cache()).contains("macros::settings::unnamed"));
    assert!(format!("{:?}", named_cache()).contains(r#""given""#));
}

#[tokio::test]
async fn configure_reaches_the_rest_of_the_builder() {
    #[cached(configure = |builder| builder.max_weight(4, |_, text| text.len() as u64))]
    async fn dots(n: usize) -> String {
        ".".repeat(n)
    }

    assert_eq!((dots(5).await.len(), dots(4).await.len()), (5, 4));
    assert_eq!(dots_cache().values(), ["...."]);
}

#[tokio::test]
#[should_panic = "settings::broken` cannot be built: capacity is 0, but must be at least 1"]
async fn a_bad_setting_in_configure_panics_with_its_name() {
    #[cached(configure = |builder| builder.capacity(0))]
    async fn broken() {}

    broken().await;
}

#[cfg(feature = "shared")]
#[tokio::test]
async fn functions_that_share_a_store_share_values() {
    use larder::Shared;
    use larder::store::MemoryStore;

    static STORE: LazyLock<MemoryStore> = LazyLock::new(MemoryStore::new);
    #[cached(configure = |builder| builder.shared(Shared::new("numbers", STORE.clone())))]
    async fn here(n: u8) -> u8 {
        n
    }
    #[cached(configure = |builder| builder.shared(Shared::new("numbers", STORE.clone())))]
    async fn there(n: u8) -> u8 {
        n + 100
    }

    assert_eq!((here(1).await, there(1).await), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_value_can_say_how_long_it_is_fresh() {
    #[cached(ttl_from = |_, token| token.1, skip(now))]
    async fn token(seconds: u32, now: u8) -> Result<(u8, Duration), ()> {
        Ok((now, seconds * SECOND))
    }

    #[cached(ttl = "1h", ttl_from = |key, _| *key * SECOND, skip(now))]
    fn blocking(_seconds: u32, now: u8) -> u8 {
        now
    }

    for (now, expected) in [(0, [0, 0, 0]), (1, [1, 1, 0]), (2, [2, 2, 2])] {
        for (seconds, expected) in (0..).zip(expected) {
            assert_eq!(token(seconds, now).await.unwrap().0, expected);
            assert_eq!(blocking(seconds, now), expected);
        }
        advance(SECOND).await;
    }
}
