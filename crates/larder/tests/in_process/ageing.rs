//! Promise 4: values age as the settings say, and nothing is served past its limit.

use std::time::{Duration, Instant as RealInstant, SystemTime};

use larder::{InsertOptions, ManualClock, Source, State, Zone};
use tokio::time::Instant;

use crate::origin::*;

fn stale_after_100_ms() -> larder::Builder<u32, u32, String> {
    Cache::stale_while_revalidate().ttl(ms(100))
}

#[tokio::test(start_paused = true)]
async fn age_counts_from_the_end_of_the_load_and_reads_do_not_extend_it() {
    let origin = Origin::taking(40);
    let cache = origin.behind(Cache::auto_fetch(9, ms(100)));
    get(&cache, 1).await;
    pass(99).await;
    get(&cache, 1).await;
    assert_eq!(origin.loads(), 1);
    pass(1).await;
    assert_eq!(
        (cache.peek(&1), cache.contains(&1), cache.values(), cache.len()),
        (None, false, vec![], 1)
    );
    get(&cache, 1).await;
    assert_eq!(origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_stale_value_is_served_at_once_while_one_refresh_runs() {
    let origin = Origin::taking(40);
    let cache = origin.behind(stale_after_100_ms());
    cache.insert_local(1, 7);
    pass(100).await;
    for age in [100, 110, 120] {
        let reading = cache.get_reading(&1).await.unwrap();
        assert_eq!((reading.value, reading.age), (7, ms(age)));
        assert_eq!((reading.state, reading.source), (State::Stale, Source::Local));
        pass(10).await;
    }
    cache.wait_for_loads().await;
    assert_eq!((cache.get_reading(&1).await.unwrap().state, origin.loads()), (State::Fresh, 1));
}

#[tokio::test(start_paused = true)]
async fn readers_wait_for_a_refresh_that_outlasts_the_entry() {
    let origin = Origin::taking(500);
    let cache = origin.behind(stale_after_100_ms());
    cache.insert_local(1, 7);
    pass(199).await;
    assert_eq!(get(&cache, 1).await, 7);
    pass(1).await;
    assert_eq!((get(&cache, 1).await, origin.loads()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_stale_read_waits_a_little_but_never_takes_a_value_that_expired_meanwhile() {
    for (age, delay, expected) in [(100, 10, (0, 10)), (100, 50, (7, 20)), (190, 50, (0, 50))] {
        let cache = Origin::taking(delay)
            .behind(stale_after_100_ms().wait_before_stale(ms(20)).stale_if_error(ms(999)));
        cache.insert_local(1, 7);
        pass(age).await;
        let start = Instant::now();
        assert_eq!((get(&cache, 1).await, start.elapsed().as_millis()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn by_default_a_value_is_fresh_for_five_minutes_and_stale_for_five_more() {
    let cache = Origin::default().behind(Cache::stale_while_revalidate());
    cache.insert_local(1, 7);
    pass(299_999).await;
    assert_eq!(cache.get_reading(&1).await.unwrap().state, State::Fresh);
    pass(300_000).await;
    assert!(cache.contains(&1));
    pass(1).await;
    assert!(!cache.contains(&1));
}

#[tokio::test]
async fn the_real_clock_never_rounds_a_value_past_its_ttl() {
    let ttl = Duration::from_micros(300);
    let cache = larder::Cache::<(), (), ()>::auto_fetch(1, ttl).build_without_loader().unwrap();
    for _ in 0..100 {
        cache.insert_local((), ());
        let inserted = RealInstant::now();
        while inserted.elapsed() < ttl {}
        assert!(cache.get_with(&(), |()| async { Err(()) }).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_ahead_replaces_only_entries_that_are_read() {
    let origin = Origin::taking(5);
    let cache = origin.behind(Cache::auto_fetch(9, ms(100)).refresh_ahead(0.25));
    cache.insert_many([(1, 7), (2, 7)]).await.unwrap();
    pass(74).await;
    get(&cache, 1).await;
    pass(1).await;
    assert_eq!((origin.loads(), get(&cache, 1).await), (0, 7));
    pass(25).await;
    assert_eq!((cache.peek(&1), cache.peek(&2)), (Some(0), None));
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_expiry_and_only_shortens() {
    let cache = Origin::default().behind(Cache::pull_through().ttl(ms(100)).ttl_jitter(0.5));
    (0..1_000).for_each(|key| cache.insert_local(key, 0));
    pass(49).await;
    assert_eq!(cache.values().len(), 1_000);
    pass(26).await;
    assert!((300..700).contains(&cache.values().len()));
    pass(25).await;
    assert!(cache.values().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_loader_or_an_insert_can_set_a_ttl_and_a_loader_can_store_nothing() {
    let cache = Origin::default().behind_then(
        Cache::pull_through().ttl(ms(100)),
        |key, _, load| match key {
            1 => load.set_ttl(ms(10)),
            2 => load.set_ttl(Duration::MAX),
            _ => load.do_not_store(),
        },
    );
    cache.insert_local(3, 7);
    for key in 1..=3 {
        cache.refresh(&key).await.unwrap();
    }
    cache.insert_with(4, 0, InsertOptions::new().ttl(ms(500))).await.unwrap();
    let held = || (1..=4).filter(|key| cache.contains(key)).collect::<Vec<_>>();
    assert_eq!(held(), [1, 2, 4]);
    pass(499).await;
    assert_eq!(held(), [2, 4]);
    pass(1).await;
    assert_eq!(held(), [2]);
}

#[tokio::test(start_paused = true)]
async fn a_loader_sees_the_previous_value_unless_it_is_past_its_limit_or_invalidated() {
    let count_up = |_, load: Load| async move { Ok(load.previous().map_or(0, |n| n + 1)) };
    let cache = stale_after_100_ms().build_with_context(count_up).unwrap();
    assert_eq!([get(&cache, 1).await, cache.refresh(&1).await.unwrap()], [0, 1]);
    pass(200).await;
    assert_eq!(get(&cache, 1).await, 0);
    cache.invalidate_local(&1);
    assert_eq!(get(&cache, 1).await, 0);
}

#[tokio::test(start_paused = true)]
async fn reads_put_off_idle_expiry_but_peeks_do_not_and_the_ttl_still_holds() {
    let origin = Origin::default();
    let cache = origin.behind(Cache::pull_through().ttl(ms(100)).expire_after_idle(ms(40)));
    cache.insert_many([(1, 7), (2, 7)]).await.unwrap();
    for is_held in [true, false, false] {
        pass(30).await;
        assert_eq!((get(&cache, 1).await, cache.contains(&2)), (7, is_held));
    }
    pass(10).await;
    assert_eq!(get(&cache, 1).await, 0);
}

#[test]
fn daily_eviction_empties_the_cache_at_each_time_in_its_zone() {
    let minutes = |n: u64| Duration::from_secs(60 * n);
    for (zone, expected) in
        [(Zone::Utc, [180, 930, 1_620]), (Zone::OffsetMinutes(330), [600, 1_290, 2_040])]
    {
        let clock = ManualClock::starting_at(SystemTime::UNIX_EPOCH + minutes(1_440 * 20_000));
        let builder = Cache::pull_through().stale_for(Duration::MAX).clock(clock.clone());
        let cache =
            Origin::default().behind(builder.evict_daily_at([(15, 30), (3, 0)]).daily_zone(zone));
        cache.insert_local(1, 0);
        let is_emptied = |_: &u32| {
            clock.advance(minutes(1));
            let was_emptied = !cache.contains(&1);
            cache.insert_local(1, 0);
            was_emptied
        };
        assert_eq!((1..2_100).filter(is_emptied).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn daily_eviction_follows_paused_time_and_leaves_nothing_to_stand_in() {
    let origin = Origin::default();
    let cache =
        origin.behind(Cache::pull_through().stale_if_error(Duration::MAX).evict_daily_at([(3, 0)]));
    get(&cache, 1).await;
    pass(86_400_000).await;
    origin.set_down(true);
    assert!(cache.get(&1).await.is_err());
}

/// The zone is process-wide, so the test runs itself again with `TZ` set.
#[cfg(unix)]
#[test]
fn half_past_two_local_comes_once_on_the_nights_when_the_clocks_change() {
    const BERLIN: &str = "CET-1CEST,M3.5.0,M10.5.0/3";
    if std::env::var("TZ").as_deref() != Ok(BERLIN) {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.arg("half_past_two_local").env("TZ", BERLIN).output().unwrap();
        return assert!(
            String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"),
            "{output:?}"
        );
    }
    // Midnight UTC on 29 March and 25 October 2026, and the minute of the eviction after it.
    for (midnight, expected) in [(1_774_742_400, 90), (1_792_886_400, 30)] {
        let clock =
            ManualClock::starting_at(SystemTime::UNIX_EPOCH + Duration::from_secs(midnight));
        let builder = Cache::pull_through().evict_daily_at([(2, 30)]).daily_zone(Zone::System);
        let cache = Origin::default().behind(builder.clock(clock.clone()));
        let is_emptied = |_: &u32| {
            cache.insert_local(1, 0);
            clock.advance(Duration::from_secs(60));
            !cache.contains(&1)
        };
        assert_eq!((1..600).filter(is_emptied).collect::<Vec<_>>(), [expected]);
    }
}
