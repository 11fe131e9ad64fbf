//! What the builder accepts, and the types that users bring.

use std::convert::Infallible;
use std::future::ready;
use std::sync::LazyLock;
use std::time::Duration;

use larder::{Builder, Verdict, Zone};

use crate::origin::*;

type Plain = Builder<u32, u32, String>;

#[test]
fn a_bad_setting_is_named_with_its_value_and_what_is_allowed() {
    let (new, keep) = (Cache::pull_through, |_, _| ready(Ok(Verdict::Keep)));
    let cases = [
        (Cache::auto_fetch(0, ms(1)), "capacity is 0, but must be at least 1"),
        (new().max_weight(0, |_, _| 1), "max_weight is 0,"),
        (new().max_batch_size(0), "max_batch_size is 0,"),
        (new().max_concurrent_loads(0), "max_concurrent_loads is 0,"),
        (new().sample_every(0, keep), "sample_every is 0,"),
        (new().sample_randomly(1.5, keep), "sample_randomly is 1.5, but must be from 0 to 1"),
        (new().sample_randomly(f64::NAN, keep), "sample_randomly is NaN,"),
        (new().refresh_ahead(-0.1), "refresh_ahead is -0.1,"),
        (new().ttl_jitter(f64::INFINITY), "ttl_jitter is inf,"),
        (new().evict_daily_at([(3, 0), (24, 0)]), "evict_daily_at is (24, 0), but must be an hour"),
        (new().evict_daily_at([(3, 60)]), "evict_daily_at is (3, 60),"),
        (
            new().daily_zone(Zone::OffsetMinutes(i32::MIN)),
            "daily_zone is OffsetMinutes(-2147483648),",
        ),
    ];
    for (builder, expected) in cases {
        let error = builder.build_without_loader().unwrap_err();
        assert!(
            error.to_string().starts_with(expected) && expected.starts_with(error.setting()),
            "{error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn any_duration_may_be_zero_or_huge() {
    let settings: [fn(Plain, Duration) -> Plain; 7] = [
        Plain::ttl,
        Plain::stale_for,
        Plain::wait_before_stale,
        Plain::stale_if_error,
        Plain::expire_after_idle,
        Plain::load_timeout,
        |builder, pause| builder.backoff(pause, pause),
    ];
    let extremes = [Duration::ZERO, Duration::MAX, Duration::from_secs(i64::MAX as u64 - 99)];
    for choice in 0..3_usize.pow(7) {
        let pick = |at: usize| extremes[choice / 3_usize.pow(at as u32) % 3];
        let builder = Cache::pull_through()
            .ttl_jitter(1.0)
            .refresh_ahead(1.0)
            .max_concurrent_loads(usize::MAX);
        let builder =
            settings.iter().enumerate().fold(builder, |builder, (at, set)| set(builder, pick(at)));
        let origin = Origin::taking(1);
        let cache = origin.behind(builder);
        cache.insert_local(1, 0);
        for is_down in [false, true, true] {
            origin.set_down(is_down);
            let result = cache.get(&1).await;
            assert!(result.is_ok() || is_down || pick(5).is_zero(), "{choice}: {result:?}");
            assert!(!matches!(
                result,
                Err(larder::Error::Panicked { .. } | larder::Error::Abandoned { .. })
            ));
            pass(2).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn never_outlasts_a_century() {
    let origin = Origin::taking(40 * 365 * 86_400_000);
    let cache = origin.behind(Cache::pull_through().load_timeout(Duration::MAX));
    get(&cache, 1).await;
    tokio::time::advance(Duration::from_secs(100 * 365 * 86_400)).await;
    assert!(cache.contains(&1));
}

#[tokio::test]
async fn a_cache_can_be_a_static_with_compound_keys_and_empty_values() {
    static CACHE: LazyLock<larder::Cache<(String, u8), Option<u8>, Infallible>> =
        LazyLock::new(|| larder::Cache::pull_through().build(|_| async { Ok(None) }).unwrap());
    std::thread::spawn(|| LazyLock::force(&CACHE)).join().unwrap();
    let key = ("a".to_owned(), 1);
    assert_eq!((CACHE.get(&key).await.unwrap(), CACHE.peek(&key)), (None, Some(None)));
}

#[tokio::test]
async fn an_error_that_is_no_std_error_passes_through_the_question_mark_with_its_causes() {
    let loader = |_: String| async { Err::<(), _>(anyhow::anyhow!("no route").context("no user")) };
    let cache = larder::Cache::pull_through().build(loader).unwrap();
    assert_eq!(format!("{:#}", cache.get("a").await.unwrap_err()), "no user: no route");
    let through = async { anyhow::Ok(cache.get("a").await?) };
    assert_eq!(through.await.unwrap_err().to_string(), "no user");
}

#[tokio::test]
async fn every_call_can_be_spawned() {
    let cache = Origin::default().behind(Cache::pull_through());
    let calls = async move {
        let keys = [1, 2];
        cache.insert_many(keys.iter().map(|&key| (key, 7))).await?;
        cache.invalidate_tag("t").await?;
        cache.invalidate(&1).await?;
        cache.refresh(&3).await?;
        cache.get_reading(&3).await?;
        cache.wait_for_loads().await;
        let values = cache.get_many(keys.iter().copied()).await?;
        cache.clear().await?;
        anyhow::Ok(values)
    };
    assert_eq!(tokio::spawn(calls).await.unwrap().unwrap(), [(1, 0), (2, 7)].into());
}
