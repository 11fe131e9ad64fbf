//! Hot keys and many writes, on a store that is well.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::store::MemoryStore;
use larder::{Builder, Shared};
use tokio::time::Instant;

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn writes_of_one_key_or_tag_that_wait_together_are_one_call() {
    for is_tag in [false, true] {
        let Pair { a, to_a, .. } = USUAL.pair(0);
        to_a.faults().delay = (5, 5);
        let mut writes = Vec::new();
        for _ in 0..3_000 {
            let a = a.clone();
            writes.push(tokio::spawn(async move {
                let start = Instant::now();
                if is_tag { a.invalidate_tag("t").await } else { a.invalidate(&1).await.map(drop) }
                    .map(|()| start.elapsed())
            }));
            pass(1).await;
        }
        let slowest = join_all(writes).await.into_iter().map(|it| it.unwrap().unwrap()).max();
        assert!(slowest <= Some(ms(20)) && to_a.take_calls().len() <= 302, "{slowest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn of_the_writes_that_wait_together_the_last_wins_and_all_share_its_fate() {
    let Pair { a, b, to_a, .. } = USUAL.pair(0);
    to_a.faults().delay = (5, 5);
    let writes =
        tokio::join!(biased; a.insert(1, 1), a.insert(1, 2), a.invalidate(&1), a.insert(1, 3));
    assert!(matches!(writes, (Ok(()), Ok(()), Ok(_), Ok(()))));
    assert_eq!((to_a.take_calls(), a.peek(&1), get(&b, 1).await), (vec!["put"; 2], Some(3), 3));

    let failing = async { to_a.faults().is_down = true };
    let writes = tokio::join!(biased; a.insert(1, 4), failing, a.insert(1, 5), a.invalidate(&1));
    assert!(matches!(writes, (_, (), Err(_), Err(_))) && a.peek(&1).is_none());
}

/// Processes that are 2 ms from one store, and whose loads take 200 ms.
fn fleet_of(
    processes: usize,
    broadcasts: bool,
    builder: fn() -> Builder<u32, u32, String>,
    then: fn(u32, u32, &Load),
) -> (Origin, Vec<Cache>, Log<String>) {
    let (store, origin, (errors, log)) = (MemoryStore::new(), Origin::taking(200), Log::new());
    let member = |_| {
        let (faulty, log) = (Faulty::new(&store), log.clone());
        *faulty.faults() =
            Faults { delay: (1, 1), has_no_broadcasts: !broadcasts, ..Faults::default() };
        let builder = builder().shared(Shared::new("rows", faulty).local_ttl(ms(0)));
        origin.behind_then(builder.on_background_error(move |_, it| log(it.to_string())), then)
    };
    let fleet = (0..processes).map(member).collect();
    (origin, fleet, errors)
}

/// Has each process read the key every 50 ms for 4 s, and calls `step` as often. Each read must see
/// the number of steps before it, unless it fails. Gives the longest read, and the most flights.
async fn read_steadily(
    fleet: &[Cache],
    mut step: impl AsyncFnMut(u32) -> u32,
) -> (Duration, usize) {
    let (slowest, mut reads, mut flights) = (Arc::new(Mutex::new(ms(0))), Vec::new(), 0);
    for round in 1..=80 {
        let least = step(round).await;
        pass(1).await;
        for cache in fleet {
            flights = flights.max(cache.loads_in_flight());
            let (cache, slowest, start) = (cache.clone(), Arc::clone(&slowest), Instant::now());
            reads.push(tokio::spawn(async move {
                match cache.get(&1).await {
                    Ok(row) => assert!(row >= least, "{row} after {least}"),
                    Err(error) => assert!(matches!(error, larder::Error::Load(_)), "{error}"),
                }
                let mut slowest = slowest.lock().unwrap();
                *slowest = start.elapsed().max(*slowest);
            }));
        }
        pass(47).await;
    }
    join_all(reads).await.into_iter().for_each(Result::unwrap);
    (*slowest.lock().unwrap(), flights)
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_written_more_often_than_it_loads_keeps_no_reader_waiting() {
    for (processes, is_tag) in [(2, false), (2, true), (25, false), (25, true)] {
        let (origin, fleet, errors) =
            fleet_of(processes, true, Cache::pull_through, |_, _, load| load.tag("t"));
        let (slowest, flights) = read_steadily(&fleet, async |round| {
            origin.set(1, round);
            let writer = &fleet[0];
            if is_tag {
                writer.invalidate_tag("t").await
            } else {
                writer.invalidate(&1).await.map(drop)
            }
            .unwrap();
            round
        })
        .await;
        println!("{processes} processes, tag {is_tag}: {slowest:?}, {flights} flights");
        assert!(
            slowest <= ms(1_000) && flights <= 6,
            "{processes} {is_tag}: {slowest:?} {flights}"
        );
        assert_eq!(errors.take().first(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn nor_does_it_where_writes_are_not_heard() {
    for (processes, is_tag) in [(2, false), (2, true), (25, false), (25, true)] {
        let (_, fleet, errors) =
            fleet_of(processes, false, Cache::pull_through, |_, _, load| load.tag("t"));
        let (slowest, _) = read_steadily(&fleet[1..], async |_| {
            let writer = &fleet[0];
            if is_tag {
                writer.invalidate_tag("t").await
            } else {
                writer.invalidate(&1).await.map(drop)
            }
            .unwrap();
            0
        })
        .await;
        println!("{processes} processes, tag {is_tag}, unheard: {slowest:?}");
        assert!(slowest <= ms(1_000), "{processes} {is_tag}: {slowest:?}");
        assert_eq!(errors.take().first(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn nor_does_a_value_that_is_not_kept() {
    let with_no_ttl = fleet_of(8, true, || Cache::pull_through().ttl(ms(0)), |_, _, _| {});
    let not_stored = fleet_of(8, true, Cache::pull_through, |_, _, load| load.do_not_store());
    let always_stale = || Cache::stale_while_revalidate().ttl(ms(0)).stale_for(ms(220));
    let always_stale = fleet_of(8, false, always_stale, |_, _, _| {});
    for (_, fleet, _) in [with_no_ttl, not_stored, always_stale] {
        let (slowest, _) = read_steadily(&fleet, async |_| 0).await;
        assert!(slowest <= ms(1_000), "{slowest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_writes_costs_a_load_each_and_does_not_send_the_fleet_to_the_origin() {
    let (origin, fleet, _) = fleet_of(20, true, Cache::pull_through, |_, _, _| {});
    read_steadily(&fleet, async |round| {
        if round % 40 < 3 {
            fleet[0].invalidate(&1).await.unwrap();
        }
        0
    })
    .await;
    assert!(origin.loads() <= 7, "{}", origin.loads());
}

#[tokio::test(start_paused = true)]
async fn processes_whose_loads_fail_take_turns() {
    let (origin, fleet, _) = fleet_of(4, true, Cache::pull_through, |_, _, _| {});
    origin.set_down(true);
    let (slowest, _) = read_steadily(&fleet, async |_| 0).await;
    println!("failing: {slowest:?}");
    assert!(slowest <= ms(1_500) && origin.loads() <= 26, "{slowest:?} {}", origin.loads());
}

#[tokio::test(start_paused = true)]
async fn a_process_that_is_alone_with_a_key_leaves_no_note_of_a_quick_failure() {
    let Pair { origin, a, to_a, .. } = USUAL.pair(0);
    origin.set_down(true);
    for _ in 0..3 {
        assert!(a.get(&1).await.is_err());
        pass(10_000).await;
        assert_eq!(to_a.take_calls(), ["get", "release"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flight_that_waits_for_a_lease_outlasts_each_kind_of_write_and_is_shared_afterwards() {
    for write in ["key", "tag", "clear"] {
        let (origin, fleet, _) = fleet_of(3, true, Cache::pull_through, |_, _, it| it.tag("t"));
        let _holder = spawn_get(&fleet[0], 1);
        pass(10).await;
        let (waiter, loading) = (fleet[1].clone(), origin.clone());
        let waiter = tokio::spawn(async move {
            let loader = |key, load: Load| async move {
                load.tag("t");
                loading.load(key).await
            };
            waiter.get_with_context(&1, loader).await
        });
        pass(10).await;
        origin.set(1, 7);
        match write {
            "key" => _ = fleet[1].invalidate(&1).await.unwrap(),
            "tag" => fleet[1].invalidate_tag("t").await.unwrap(),
            _ => fleet[1].clear().await.unwrap(),
        }
        let later = spawn_get(&fleet[1], 1);
        pass(1).await;
        assert_eq!(fleet[1].loads_in_flight(), 1, "{write}");
        assert_eq!([waiter.await.unwrap().unwrap(), later.await.unwrap().unwrap()], [7, 7]);
        assert_eq!((get(&fleet[2], 1).await, origin.loads()), (7, 2), "{write}");
    }
}

#[tokio::test(start_paused = true)]
async fn refreshes_that_follow_each_other_do_not_keep_their_key_owed() {
    let Pair { origin, a, to_a, .. } = USUAL.pair(0);
    origin.set_delay(100);
    to_a.faults().is_down = true;
    assert!(a.refresh(&1).await.is_err());
    to_a.faults().is_down = false;
    assert!(a.refresh(&1).await.is_ok());
    assert_eq!(a.store_state(), Some(larder::StoreState::InUse));
}

#[tokio::test(start_paused = true)]
async fn callers_of_get_if_stored_share_their_calls_however_slow_and_whoever_stalls() {
    let Pair { a, b, to_b, .. } = USUAL.pair(0);
    a.insert(1, 5).await.unwrap();
    to_b.faults().delay = (200, 200);
    let mut stalled = Box::pin(b.get_if_stored(&1));
    assert!(stalled.as_mut().now_or_never().is_none());
    pass(10).await;
    let began = Instant::now();
    let answers = join_all((0..100).map(|_| b.get_if_stored(&1))).await;
    assert!(answers.iter().all(|it| matches!(it, Ok(Some(5)))) && began.elapsed() < ms(810));
    assert_eq!(to_b.take_calls(), ["get"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_late_caller_does_not_take_an_unkept_value_whose_tag_was_invalidated_unheard() {
    let (origin, fleet, _) = fleet_of(2, false, Cache::pull_through, |_, _, load| {
        load.tag("t");
        load.do_not_store();
    });
    let _early = spawn_get(&fleet[0], 1);
    pass(50).await;
    origin.set(1, 7);
    fleet[1].invalidate_tag("t").await.unwrap();
    pass(50).await;
    assert_eq!(get(&fleet[0], 1).await, 7);
}
