//! The cache's promises, as a cached function's callers see them.

use std::future::pending;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::{Error, cached};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::time::sleep;

const SECOND: Duration = Duration::from_secs(1);

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn callers_share_one_run_that_outlives_the_first_and_what_it_lent() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[cached(skip(greeting))]
    async fn greet(greeting: &str, name: &str) -> String {
        RUNS.fetch_add(1, SeqCst);
        sleep(SECOND).await;
        format!("{greeting}, {name}")
    }

    assert_eq!(greet(&String::from("hello"), &String::from("Ada")).now_or_never(), None);
    assert_eq!(join_all((0..3).map(|_| greet("unused", "Ada"))).await, ["hello, Ada"; 3]);
    assert_eq!(RUNS.load(SeqCst), 1);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_wins_over_a_run_in_progress() {
    #[cached(skip(value))]
    async fn slow(key: u8, value: u8) -> u8 {
        sleep(SECOND).await;
        key + value
    }

    assert_eq!(slow(0, 1).now_or_never(), None);
    slow_cache().invalidate(&0).await.unwrap();
    assert_eq!(slow(0, 2).await, 2);
    slow_cache().wait_for_loads().await;
    assert_eq!(slow_cache().peek(&0), Some(2));
}

#[tokio::test]
async fn recursion_needs_no_boxing_and_does_not_grow_the_stack() {
    #[cached]
    async fn fibonacci(n: u32) -> u64 {
        if n < 2 { n.into() } else { fibonacci(n - 1).await + fibonacci(n - 2).await }
    }
    #[cached]
    async fn is_even(n: u32) -> bool {
        n == 0 || is_odd(n - 1).await
    }
    #[cached]
    async fn is_odd(n: u32) -> bool {
        n != 0 && is_even(n - 1).await
    }

    assert_eq!(tokio::spawn(fibonacci(90)).await.unwrap(), 2_880_067_194_370_816_120);
    assert!(is_even(10_000).await);
}

#[tokio::test]
async fn a_function_that_needs_its_own_key_gets_a_cycle_error() {
    #[cached]
    async fn selfish(n: u8) -> Result<u8, bool> {
        selfish(n).await.map_err(|error| matches!(error, Error::Cycle { .. }))
    }

    assert!(matches!(selfish(1).await, Err(Error::Load(was_a_cycle)) if *was_a_cycle));
}

#[tokio::test(start_paused = true)]
async fn a_function_that_cannot_return_an_error_panics_with_the_cause() {
    #[cached(load_timeout = "2s", skip(fault))]
    async fn plain(fault: &'static str) -> u8 {
        match fault {
            "panic" => panic!("out of tea"),
            "hang" => pending().await,
            _ => 1,
        }
    }

    for (fault, cause) in [("panic", "panicked: out of tea"), ("hang", "load_timeout (2s)")] {
        let panic = tokio::spawn(plain(fault)).await.unwrap_err().into_panic();
        let message = panic.downcast::<String>().unwrap();
        assert!(message.contains("loads::plain") && message.ends_with(cause), "{message}");
    }
    assert_eq!(plain("none").await, 1);
}

#[test]
fn values_outlive_the_runtime_that_loaded_them() {
    #[cached(ttl = "1h", skip(value))]
    async fn first(key: u8, value: u8) -> u8 {
        tokio::task::yield_now().await;
        key + value
    }

    assert_eq!(runtime().block_on(first(10, 1)), 11);
    assert_eq!(runtime().block_on(first(10, 2)), 11);
    assert_eq!(runtime().block_on(first(20, 3)), 23);
}

#[test]
fn a_caller_that_joined_a_run_on_a_runtime_that_ends_runs_the_body_itself() {
    #[cached(skip(answer))]
    async fn ask(answer: oneshot::Receiver<u8>) -> u8 {
        answer.await.unwrap()
    }

    let (ending, lasting) = (runtime(), runtime());
    let ((_silent, never), (sender, answer)) = (oneshot::channel(), oneshot::channel());
    sender.send(7).unwrap();
    let mut joiner = Box::pin(ask(answer));
    ending.block_on(async { assert_eq!(ask(never).now_or_never(), None) });
    lasting.block_on(async { assert_eq!(joiner.as_mut().now_or_never(), None) });
    drop(ending);
    assert_eq!(lasting.block_on(joiner), 7);
}
