//! What readers get while a `refresh` runs.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::Verdict;
use tokio::time::Instant;

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn readers_keep_the_old_value_during_a_refresh_even_with_no_copy_to_trust() {
    for (broadcasts, has_copy) in [(true, true), (true, false), (false, true), (false, false)] {
        let Pair { origin, a, b, .. } = Setup { broadcasts, ..USUAL }.pair(0);
        get(if has_copy { &a } else { &b }, 1).await;
        origin.set_delay(5_000);
        origin.set_down(true);
        let reading = async {
            pass(1_500).await;
            let began = Instant::now();
            (get(&a, 1).await, began.elapsed())
        };
        let (refreshed, read) = tokio::join!(a.refresh(&1), reading);
        assert_eq!((refreshed.is_err(), read), (true, (0, Duration::ZERO)));
    }
}

#[tokio::test(start_paused = true)]
async fn readers_of_a_copy_that_needs_confirming_share_the_call_to_the_store() {
    for (setup, calls) in [(Setup { broadcasts: false, ..USUAL }, 1), (UNTRUSTING, 2)] {
        let Pair { origin, a, to_a, .. } = setup.pair(0);
        get(&a, 1).await;
        origin.set_delay(5_000);
        let reading = async {
            pass(1_500).await;
            to_a.take_calls();
            to_a.faults().delay = (1, 1);
            join_all((0..100).map(|_| get(&a, 1))).await;
            to_a.take_calls()
        };
        assert_eq!(tokio::join!(a.refresh(&1), reading).1, vec!["get"; calls]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_does_not_take_the_put_of_a_refresh_for_another_write() {
    let Pair { origin, a, to_a, .. } = Setup { broadcasts: false, ..USUAL }.pair(1_500);
    get(&a, 1).await;
    origin.set(1, 1);
    let reading = async {
        pass(100).await;
        to_a.faults().delay = (0, 50);
        pass(1_410).await;
        to_a.faults().delay = (0, 0);
        get(&a, 1).await
    };
    let (refreshed, read) = tokio::join!(a.refresh(&1), reading);
    assert_eq!((refreshed.unwrap(), read, a.peek(&1)), (1, 1, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_leaves_a_local_value_that_is_newer_than_the_stores() {
    let Pair { origin, a, .. } = USUAL.pair(100);
    get(&a, 1).await;
    a.insert_local(1, 7);
    origin.set_down(true);
    a.refresh(&1).await.unwrap_err();
    assert_eq!(get(&a, 1).await, 7);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_does_not_bring_back_what_a_sampler_expired() {
    static EXPIRE: AtomicBool = AtomicBool::new(true);
    let builder = || {
        Cache::pull_through().sample_every(1, |_, _| async {
            Ok(if EXPIRE.swap(false, SeqCst) { Verdict::Expire } else { Verdict::Keep })
        })
    };
    let Pair { origin, a, to_a, .. } = Setup { builder, ..USUAL }.pair(100);
    get(&a, 1).await;
    origin.set_down(true);
    to_a.faults().delay = (0, 50);
    let sampling = async {
        pass(10).await;
        to_a.faults().delay = (0, 0);
        a.get(&1).await
    };
    let (refreshed, sampled) = tokio::join!(a.refresh(&1), sampling);
    assert_eq!((refreshed.ok(), sampled.ok(), a.peek(&1)), (None, None, None));
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_no_longer_polled_holds_up_no_other_for_long() {
    let Pair { origin, a, to_a, .. } = UNTRUSTING.pair(0);
    get(&a, 1).await;
    origin.set_delay(5_000);
    let reading = async {
        pass(100).await;
        to_a.faults().delay = (1, 1);
        let mut forgotten = Box::pin(get(&a, 1));
        assert_eq!(forgotten.as_mut().now_or_never(), None);
        tokio::time::timeout(ms(1_100), get(&a, 1)).await
    };
    assert_eq!(tokio::join!(a.refresh(&1), reading).1, Ok(0));
}
