//! `SingleFlight`, in paused time.

use std::time::Duration;

use futures_util::future::join_all;
use larder_lock::SingleFlight;
use tokio::time::{Instant, sleep, timeout};

async fn after(millis: u64, value: u64) -> u64 {
    sleep(Duration::from_millis(millis)).await;
    value
}

#[tokio::test(start_paused = true)]
async fn later_callers_share_the_running_execution_and_the_next_starts_afresh() {
    let flights = SingleFlight::new();
    assert_eq!(join_all((0..50).map(|n| flights.run("a", after(10, n)))).await, [0; 50]);
    assert!(!flights.is_active("a"));
    assert_eq!(flights.run("a", after(10, 7)).await, 7);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_over_from_a_cancelled_leader() {
    let flights = SingleFlight::new();
    let leader = timeout(Duration::from_millis(5), flights.run("a", after(10, 0)));
    let waiters = join_all((1..4).map(|n| flights.run("a", after(10, n))));
    let (leader, waiters) = tokio::join!(biased; leader, waiters);
    assert!(leader.is_err());
    assert_eq!(waiters, [1; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_forgotten_execution_keeps_its_waiters_and_does_not_end_its_successor() {
    let flights = SingleFlight::new();
    let call = |at, millis, value| {
        let flights = &flights;
        async move { flights.run(after(at, 0).await, after(millis, value)).await }
    };
    let forget = async { flights.forget(&after(2, 0).await) };
    let all = tokio::join!(call(0, 10, 1), call(1, 10, 2), forget, call(3, 20, 3), call(15, 1, 4));
    assert_eq!(all, (1, 1, true, 3, 3));
}

#[tokio::test(start_paused = true)]
async fn waiting_for_the_active_ignores_later_executions() {
    let (flights, start) = (SingleFlight::new(), Instant::now());
    let wait = async {
        flights.forget("a");
        flights.wait_for_active().await;
        start.elapsed()
    };
    let all =
        tokio::join!(biased; flights.run("a", after(10, 1)), wait, flights.run("b", after(99, 2)));
    assert_eq!(all, (1, Duration::from_millis(10), 2));
}
