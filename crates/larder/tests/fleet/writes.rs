//! A write in one process beats a load, a read or a copy in any other.

use std::future::ready;
use std::time::Instant as RealInstant;

use futures_util::FutureExt;
use larder::Verdict;
use larder::store::Event;

use crate::faulty::*;
use crate::origin::*;

pub(crate) const WRITES: [&str; 5] = ["invalidate", "insert", "refresh", "clear", "tag"];

/// Changes a row from 0 to 1, tells the cache, and tells whether the store was reached.
pub(crate) async fn write(kind: &str, origin: &Origin, cache: &Cache, key: u32) -> bool {
    origin.set(key, 1);
    match kind {
        "invalidate" => cache.invalidate(&key).await.is_ok(),
        "insert" => cache.insert(key, 1).await.is_ok(),
        "refresh" => cache.refresh(&key).await.is_ok(),
        "clear" => cache.clear().await.is_ok(),
        _ => cache.invalidate_tag("loaded").await.is_ok(),
    }
}

#[tokio::test(start_paused = true)]
async fn every_write_beats_a_load_in_another_process_with_or_without_broadcasts() {
    for (kind, broadcasts) in WRITES.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let Pair { origin, a, b, .. } = Setup { broadcasts, ..USUAL }.pair(100);
        let _early = spawn_get(&a, 1);
        pass(10).await;
        origin.set_delay(5);
        assert!(write(kind, &origin, &b, 1).await);
        pass(1).await;
        assert_eq!(tokio::join!(get(&a, 1), get(&b, 1)), (1, 1), "{kind} {broadcasts}");
        a.wait_for_loads().await;
        a.clear_local();
        assert_eq!(get(&a, 1).await, 1, "{kind} {broadcasts}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_write_reaches_a_copy_at_once_by_broadcast_or_else_within_the_local_ttl() {
    for (kind, (broadcasts, wait)) in
        WRITES.into_iter().flat_map(|kind| [(kind, (true, 1)), (kind, (false, 1_000))])
    {
        let Pair { origin, a, b, .. } = Setup { broadcasts, ..USUAL }.pair(0);
        tokio::join!(get(&a, 1), get(&b, 1));
        assert!(write(kind, &origin, &b, 1).await);
        pass(wait).await;
        assert_eq!((a.peek(&1), get(&a, 1).await), (None, 1), "{kind} {broadcasts}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_a_write_overtakes_on_its_way_back_becomes_no_copy() {
    for kind in WRITES {
        let Pair { origin, a, b, to_a, .. } = USUAL.pair(0);
        get(&b, 1).await;
        to_a.faults().delay = (0, 100);
        let _early = spawn_get(&a, 1);
        pass(10).await;
        assert!(write(kind, &origin, &b, 1).await);
        pass(1).await;
        assert_eq!((get(&a, 1).await, a.peek(&1)), (1, Some(1)), "{kind}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_made_while_a_write_is_on_its_way_leaves_no_old_copy() {
    for kind in WRITES {
        let Pair { origin, a, b, to_a, .. } = USUAL.pair(0);
        get(&b, 1).await;
        to_a.faults().delay = (100, 0);
        let meanwhile = async {
            pass(10).await;
            to_a.faults().delay = (0, 0);
            get(&a, 1).await
        };
        assert!(tokio::join!(write(kind, &origin, &a, 1), meanwhile).0);
        assert_eq!(get(&a, 1).await, 1, "{kind}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_goes_through_once_polled() {
    for kind in WRITES {
        let Pair { origin, a, b, to_a, .. } = USUAL.pair(0);
        get(&b, 1).await;
        to_a.faults().delay = (100, 0);
        assert!(write(kind, &origin, &a, 1).now_or_never().is_none());
        pass(300).await;
        assert_eq!(get(&b, 1).await, 1, "{kind}");
    }
}

#[tokio::test(start_paused = true)]
async fn writes_of_one_key_reach_the_store_in_the_order_of_their_calls() {
    let Pair { a, b, to_a, .. } = USUAL.pair(0);
    pass(1).await;
    to_a.faults().delay = (100, 0);
    assert!(a.insert(1, 1).now_or_never().is_none());
    to_a.faults().delay = (0, 0);
    a.insert(1, 2).await.unwrap();
    pass(200).await;
    assert_eq!((get(&a, 1).await, get(&b, 1).await), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn an_insert_that_a_later_one_overtakes_on_its_way_back_is_not_kept() {
    let Pair { a, b, to_a, .. } = USUAL.pair(0);
    to_a.faults().delay = (0, 100);
    let both = tokio::join!(a.insert(1, 1), pass(10).then(|()| b.insert(1, 2)));
    assert!(both.0.is_ok() && both.1.is_ok());
    assert_eq!((get(&a, 1).await, get(&b, 1).await), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_loses_its_lease_to_one_that_fails_still_retires_the_old_value() {
    let Pair { origin, a, b, .. } = USUAL.pair(100);
    a.insert(1, 7).await.unwrap();
    let failing = async {
        pass(10).await;
        origin.set_down(true);
        b.refresh(&1).await.unwrap_err();
        origin.set_down(false);
    };
    assert_eq!(tokio::join!(a.refresh(&1), failing).0.unwrap(), 0);
    assert_eq!((get(&a, 1).await, get(&b, 1).await), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_seed_stays_in_its_process_and_yields_to_writes_elsewhere() {
    let Pair { origin, a, b, .. } = USUAL.pair(100);
    get(&a, 100).await;
    origin.set(101, 1);
    assert_eq!((a.peek(&101), get(&b, 101).await), (Some(0), 1));
    b.invalidate(&101).await.unwrap();
    pass(1).await;
    assert_eq!(a.peek(&101), None);

    let both = tokio::join!(a.refresh(&100), pass(10).then(|()| b.invalidate(&101)));
    assert!(both.0.is_ok() && both.1.is_ok() && !a.contains(&101));
}

#[tokio::test(start_paused = true)]
async fn no_copy_from_before_or_during_a_gap_in_the_subscription_outlives_it() {
    let Pair { origin, a, b, to_a, .. } = USUAL.pair(0);
    get(&a, 1).await;
    to_a.faults().loses_broadcasts = true;
    assert!(write("invalidate", &origin, &b, 1).await);
    to_a.announce(Event::Gap);
    pass(1).await;
    assert_eq!((get(&a, 1).await, get(&a, 2).await), (1, 0));
    assert!(write("invalidate", &origin, &b, 2).await);
    pass(1_000).await;
    assert_eq!((get(&a, 2).await, get(&a, 3).await), (1, 0));
    assert!(write("invalidate", &origin, &b, 3).await);
    to_a.announce(Event::Live(None));
    pass(1).await;
    assert_eq!(get(&a, 3).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_subscription_that_falls_silent_is_not_trusted_even_before_its_gap_is_noticed() {
    let Pair { origin, a, b, to_a, .. } = USUAL.pair(0);
    a.insert(1, 0).await.unwrap();
    to_a.faults().loses_broadcasts = true;
    to_a.announce(Event::Live(Some(RealInstant::now() + ms(3_000))));
    assert!(write("invalidate", &origin, &b, 1).await);
    pass(3_000).await;
    assert_eq!(get(&a, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_samplers_expire_removes_the_value_from_the_fleet() {
    let builder = || {
        Cache::pull_through()
            .sample_every(1, |_, value| ready(Ok([Verdict::Expire, Verdict::Keep][value as usize])))
    };
    let Pair { origin, a, b, .. } = Setup { builder, ..USUAL }.pair(0);
    tokio::join!(get(&a, 1), get(&b, 1));
    origin.set(1, 1);
    assert_eq!((get(&a, 1).await, get(&b, 1).await, origin.loads()), (1, 1, 2));
}

#[tokio::test(start_paused = true)]
async fn local_writes_leave_the_store_alone_and_a_disabled_cache_still_invalidates() {
    let Pair { origin, a, b, .. } = USUAL.pair(0);
    a.insert_many((1..=4).map(|key| (key, 7))).await.unwrap();
    a.insert_local(1, 8);
    assert_eq!((get(&a, 1).await, get(&b, 1).await), (8, 7));
    a.clear_local();
    assert_eq!(get(&a, 1).await, 7);

    a.disable();
    assert_eq!(get(&a, 1).await, 0);
    for (kind, key) in WRITES.into_iter().zip(2..=4) {
        assert!(write(kind, &origin, &a, key).await);
        origin.set(key, 2);
        assert_eq!(get(&b, key).await, 2, "{kind}");
    }
    assert!(a.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_loses_its_lease_still_reaches_a_copy_that_the_store_never_had() {
    let Pair { origin, a, b, .. } = USUAL.pair(100);
    pass(1).await;
    b.insert_local(1, 7);
    let failing = async {
        pass(10).await;
        origin.set_down(true);
        b.refresh(&1).await.unwrap_err();
    };
    assert_eq!(tokio::join!(a.refresh(&1), failing).0.unwrap(), 0);
    assert!(!b.contains(&1));
}

#[tokio::test(start_paused = true)]
async fn without_broadcasts_a_seeds_local_ttl_counts_from_the_start_of_its_load() {
    let Pair { a, .. } = Setup { broadcasts: false, ..USUAL }.pair(900);
    get(&a, 100).await;
    assert!(a.contains(&101));
    pass(100).await;
    assert!(!a.contains(&101));
}

#[tokio::test(start_paused = true)]
async fn an_overtaken_refresh_leaves_no_copy_of_the_old_value() {
    let Pair { a, .. } = USUAL.pair(100);
    a.insert(1, 7).await.unwrap();
    let meanwhile = pass(10).map(|()| a.invalidate_local(&1)).then(|_| get(&a, 1));
    let both = tokio::join!(a.refresh(&1), meanwhile);
    assert_eq!((both.0.unwrap(), both.1, get(&a, 1).await), (0, 7, 0));
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_held_up_past_the_local_ttl_does_not_answer_a_later_read() {
    for holds_the_put in [false, true] {
        let shared = |shared: larder::Shared| shared.store_timeout(ms(60_000));
        let Pair { origin, a, b, to_a, .. } =
            Setup { shared, broadcasts: false, ..USUAL }.pair(100);
        if !holds_the_put {
            get(&b, 1).await;
        }
        let _early = spawn_get(&a, 1);
        if holds_the_put {
            pass(10).await;
        }
        to_a.faults().delay = (0, 5_000);
        pass(200).await;
        assert!(write("invalidate", &origin, &b, 1).await);
        to_a.faults().delay = (0, 0);
        pass(1_000).await;
        assert_eq!(get(&a, 1).await, 1);
    }
}
