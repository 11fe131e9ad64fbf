//! `drain`.

use futures_util::FutureExt;
use larder::Error;
use tokio::time::Instant;

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn a_load_that_ends_within_the_grace_is_stored() {
    let Pair { origin, a, b, to_a, .. } = USUAL.pair(100);
    to_a.faults().delay = (5, 5);
    let (reader, start) = (spawn_get(&a, 1), Instant::now());
    pass(1).await;
    a.drain(ms(10_000)).await.unwrap();
    assert!(start.elapsed() < ms(150));
    assert_eq!((reader.await.unwrap().unwrap(), get(&b, 1).await, origin.loads()), (0, 0, 1));
}

#[tokio::test(start_paused = true)]
async fn the_loads_that_remain_are_abandoned_and_nobody_waits_for_their_leases() {
    // The claim is on its way, or the loader is running.
    for begun in [1, 100] {
        let Pair { origin, a, b, to_a, .. } = USUAL.pair(20_000);
        to_a.faults().delay = (20, 20);
        let mut readers = vec![spawn_get(&a, 1), spawn_get(&a, 1)];
        let cache = a.clone();
        readers
            .push(tokio::spawn(async move { cache.get_scoped(&2, std::future::pending()).await }));
        for _ in 0..2 {
            let cache = a.clone();
            readers.push(tokio::spawn(async move { cache.refresh(&3).await }));
            pass(begun).await;
        }
        a.drain(ms(0)).await.unwrap();
        to_a.faults().is_frozen = true;
        for reader in readers {
            assert!(matches!(reader.await.unwrap(), Err(Error::Abandoned { .. })));
        }

        origin.set_delay(0);
        let start = Instant::now();
        b.get_many([1, 2, 3]).await.unwrap();
        assert_eq!((start.elapsed(), a.loads_in_flight()), (ms(0), 0));
        to_a.faults().is_frozen = false;
        assert_eq!(get(&a, 4).await, 0, "the cache stays usable");
    }
}

#[tokio::test(start_paused = true)]
async fn writes_that_are_owed_or_whose_callers_have_left_are_sent_or_counted() {
    let Pair { a, b, to_a, .. } = USUAL.pair(0);
    b.insert_many((0..1_000).map(|key| (key, 7))).await.unwrap();
    to_a.faults().is_frozen = true;
    for key in 0..1_000 {
        assert!(a.invalidate(&key).now_or_never().is_none());
    }
    let start = Instant::now();
    let error = a.drain(ms(2_000)).await.unwrap_err().to_string();
    assert!(error.contains("1000 writes") && start.elapsed() <= ms(2_500), "{error}");

    to_a.faults().is_frozen = false;
    let start = Instant::now();
    a.drain(ms(2_000)).await.unwrap();
    assert_eq!(start.elapsed(), ms(0));
    drop(a);
    pass(1).await;
    assert!(b.is_empty());
}

#[tokio::test(start_paused = true)]
async fn writes_that_became_one_clear_are_all_counted() {
    let Pair { a, to_a, .. } = USUAL.pair(0);
    to_a.faults().is_down = true;
    for key in 0..10_500 {
        a.invalidate(&key).await.unwrap_err();
    }
    let error = a.drain(ms(100)).await.unwrap_err().to_string();
    assert!(error.contains("10500 writes") && error.contains("switched off"), "{error}");
}
