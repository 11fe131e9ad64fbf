//! The tower layer, in front of services that reserve capacity in `poll_ready`.
#![cfg(feature = "tower")]

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use larder::tower::CacheLayer;
use larder::{Builder, Cache, Error, Verdict, WithoutLoader};
use tokio::sync::Semaphore;
use tokio::time::{Instant, advance, sleep};
use tower::limit::ConcurrencyLimit;
use tower::util::BoxCloneService;
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt, service_fn};

const CALL_TIME: Duration = Duration::from_secs(1);
const TTL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Request {
    Get(u32),
    Failing(u32),
    Panicking(u32),
    Keyless,
}
use Request::{Failing, Get, Keyless, Panicking};

fn key_of(request: &Request) -> Option<u32> {
    match *request {
        Get(key) | Failing(key) | Panicking(key) => Some(key),
        Keyless => None,
    }
}

/// Answers each call with its number, after `CALL_TIME`.
#[derive(Clone, Default)]
struct Origin {
    calls: Arc<AtomicU32>,
}

impl Service<Request> for Origin {
    type Response = u32;
    type Error = String;
    type Future = BoxFuture<'static, Result<u32, String>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), String>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let number = self.calls.fetch_add(1, SeqCst) + 1;
        Box::pin(sleep(CALL_TIME).map(move |()| match request {
            Failing(_) => Err(format!("call {number} failed")),
            Panicking(_) => panic!("call {number} panicked"),
            Get(_) | Keyless => Ok(number),
        }))
    }
}

/// The origin behind `ConcurrencyLimit`, which panics if an instance is called before it is ready.
struct Stack {
    service: BoxCloneService<Request, u32, Error<String>>,
    cache: Cache<u32, u32, String, WithoutLoader>,
    permits: Arc<Semaphore>,
    origin: Origin,
}

impl Stack {
    fn new(limit: usize, builder: Builder<u32, u32, String>) -> Self {
        Self::sharing(Arc::new(Semaphore::new(limit)), builder)
    }

    fn sharing(permits: Arc<Semaphore>, builder: Builder<u32, u32, String>) -> Self {
        let (cache, origin) = (builder.build_without_loader().unwrap(), Origin::default());
        let limited = ConcurrencyLimit::with_semaphore(origin.clone(), Arc::clone(&permits));
        let service = CacheLayer::new(cache.clone(), key_of).layer(limited).boxed_clone();
        Self { service, cache, permits, origin }
    }

    async fn send(&mut self, request: Request) -> BoxFuture<'static, Result<u32, Error<String>>> {
        self.service.ready().await.unwrap().call(request)
    }

    async fn ask(&mut self, request: Request) -> Result<u32, Error<String>> {
        self.send(request).await.await
    }

    fn calls(&self) -> u32 {
        self.origin.calls.load(SeqCst)
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_is_kept_under_its_key_until_it_expires_or_is_invalidated() {
    let mut stack = Stack::new(1, Cache::pull_through().ttl(TTL));
    for (key, call) in [(7, 1), (7, 1), (8, 2), (7, 1)] {
        assert_eq!(stack.ask(Get(key)).await.unwrap(), call);
    }
    stack.cache.invalidate(&7).await.unwrap();
    assert_eq!(stack.ask(Get(7)).await.unwrap(), 3);
    advance(TTL).await;
    assert_eq!(stack.ask(Get(7)).await.unwrap(), 4);
}

#[tokio::test(start_paused = true)]
async fn requests_without_a_key_each_reach_the_service_and_are_not_kept() {
    let mut stack = Stack::new(2, Cache::pull_through());
    let (first, second) = (stack.send(Keyless).await, stack.send(Keyless).await);
    assert_eq!((first.await.unwrap(), second.await.unwrap()), (1, 2));
    assert!(stack.cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn it_is_not_ready_while_the_inner_service_is_at_its_limit() {
    let mut stack = Stack::new(1, Cache::pull_through());
    let first = stack.send(Get(1)).await;
    assert!(stack.service.ready().now_or_never().is_none());
    first.await.unwrap();
    assert!(stack.service.ready().now_or_never().is_some());
}

#[tokio::test(start_paused = true)]
async fn hits_pass_a_service_at_its_limit_if_the_waiting_is_inside_the_load() {
    let limited = ConcurrencyLimit::new(Origin::default(), 1);
    let cache = Cache::pull_through().build_without_loader().unwrap();
    cache.insert_local(1, 10);
    let service = CacheLayer::new(cache, key_of)
        .layer(service_fn(move |request| limited.clone().oneshot(request)));
    assert!(service.clone().oneshot(Get(2)).now_or_never().is_none());
    assert_eq!(service.oneshot(Get(1)).now_or_never().unwrap().unwrap(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_hit_frees_its_permit_before_its_future_is_polled() {
    let mut stack = Stack::new(1, Cache::pull_through());
    stack.cache.insert_local(1, 10);
    let hit = stack.send(Get(1)).await;
    assert_eq!(stack.permits.available_permits(), 1);
    assert_eq!((hit.await.unwrap(), stack.calls()), (10, 0));
}

#[tokio::test(start_paused = true)]
async fn requests_that_join_a_load_hold_no_permit() {
    let mut stack = Stack::new(2, Cache::pull_through());
    let mut responses = Vec::new();
    for _ in 0..10 {
        responses.push(stack.send(Get(1)).await);
        assert_eq!(stack.permits.available_permits(), 1);
    }
    assert!(join_all(responses).await.into_iter().all(|response| response.unwrap() == 1));
    assert_eq!((stack.calls(), stack.permits.available_permits()), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn many_callers_get_through_a_limit_of_one_with_one_call_for_each_key() {
    let (stack, start) = (Stack::new(1, Cache::pull_through()), Instant::now());
    let callers = (0..30).map(|n| tokio::spawn(stack.service.clone().oneshot(Get(n % 3))));
    assert!(join_all(callers).await.into_iter().all(|response| response.unwrap().is_ok()));
    assert_eq!((stack.calls(), start.elapsed()), (3, 3 * CALL_TIME));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_request_leaves_its_load_running_within_the_limit() {
    let mut stack = Stack::new(1, Cache::pull_through());
    drop(stack.send(Get(1)).await);
    assert_eq!(stack.permits.available_permits(), 0);
    stack.cache.wait_for_loads().await;
    assert_eq!((stack.cache.peek(&1), stack.permits.available_permits()), (Some(1), 1));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_request_without_a_key_frees_its_permit() {
    let mut stack = Stack::new(1, Cache::pull_through());
    drop(stack.send(Keyless).await);
    assert_eq!(stack.permits.available_permits(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_background_refresh_runs_on_the_permit_of_the_request_that_began_it() {
    let mut stack = Stack::new(1, Cache::stale_while_revalidate().ttl(TTL));
    stack.cache.insert_local(1, 10);
    advance(TTL).await;
    assert_eq!(stack.send(Get(1)).await.now_or_never().unwrap().unwrap(), 10);

    // A caller that reserves ahead of its next request must not get in before the refresh.
    stack.service.ready().await.unwrap();
    assert_eq!(stack.cache.peek(&1), Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_queues_in_the_cache_keeps_its_permit() {
    let mut stack = Stack::new(1, Cache::pull_through().max_concurrent_loads(1));
    let response = stack.send(Get(1)).await;
    stack.service.ready().await.unwrap();
    assert_eq!(response.await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_sampler_can_use_the_limited_service_and_the_load_after_it_waits_to_be_ready() {
    let permits = Arc::new(Semaphore::new(1));
    let for_sampler = Arc::clone(&permits);
    let builder = Cache::pull_through().sample_every(1, move |_, _| {
        Arc::clone(&for_sampler).acquire_owned().map(|_| Ok(Verdict::Expire))
    });
    let mut stack = Stack::sharing(permits, builder);
    stack.cache.insert_local(1, 10);
    let response = tokio::time::timeout(TTL, stack.ask(Get(1))).await;
    assert_eq!(response.unwrap().unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_request_after_an_invalidation_does_not_join_the_call_before_it() {
    let mut stack = Stack::new(2, Cache::pull_through());
    let before = stack.send(Get(1)).await;
    stack.cache.invalidate(&1).await.unwrap();
    assert_eq!(stack.ask(Get(1)).await.unwrap(), 2);
    assert_eq!((before.await.unwrap(), stack.cache.peek(&1)), (1, Some(2)));
}

#[tokio::test(start_paused = true)]
async fn an_error_reaches_all_who_shared_the_call_and_is_not_kept() {
    let mut stack = Stack::new(2, Cache::pull_through());
    for response in [stack.send(Failing(1)).await, stack.send(Get(1)).await] {
        assert!(matches!(response.await, Err(Error::Load(error)) if *error == "call 1 failed"));
    }
    assert_eq!(stack.ask(Get(1)).await.unwrap(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_panics_or_times_out_frees_its_permit() {
    let mut stack = Stack::new(1, Cache::pull_through());
    assert!(matches!(stack.ask(Panicking(1)).await, Err(Error::Panicked { .. })));
    assert_eq!(stack.ask(Get(1)).await.unwrap(), 2);

    let mut stack = Stack::new(1, Cache::pull_through().load_timeout(CALL_TIME / 2));
    assert!(matches!(stack.ask(Get(1)).await, Err(Error::Timeout { .. })));
    assert_eq!(stack.ask(Keyless).await.unwrap(), 2);
}

#[tokio::test]
async fn a_failure_to_become_ready_is_passed_on() {
    #[derive(Clone)]
    struct Closed;

    impl Service<Request> for Closed {
        type Response = u32;
        type Error = &'static str;
        type Future = std::future::Pending<Result<u32, &'static str>>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), &'static str>> {
            Poll::Ready(Err("closed"))
        }

        fn call(&mut self, _: Request) -> Self::Future {
            unreachable!("it is never ready")
        }
    }

    let layer = CacheLayer::new(Cache::pull_through().build_without_loader().unwrap(), key_of);
    assert_eq!(layer.layer(Closed).oneshot(Get(1)).await.unwrap_err().to_string(), "closed");
}

#[tokio::test]
async fn it_sits_between_layers_that_box_their_errors() {
    let service = ServiceBuilder::new()
        .map_err(BoxError::from)
        .layer(CacheLayer::new(Cache::pull_through().build_without_loader().unwrap(), key_of))
        .service(service_fn(async |_| Err::<u32, BoxError>(std::fmt::Error.into())));
    let error = service.oneshot(Get(1)).await.unwrap_err();
    let error = error.downcast_ref::<Error<BoxError>>();
    assert!(matches!(error, Some(Error::Load(cause)) if cause.is::<std::fmt::Error>()));
}

#[test]
fn a_request_made_outside_a_runtime_loads_once_it_is_awaited_in_one() {
    let mut stack = Stack::new(1, Cache::pull_through());
    let response = stack.send(Get(1)).now_or_never().unwrap();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    assert_eq!(runtime.block_on(response).unwrap(), 1);
}
