//! Promise 7: users' code runs outside every lock, may call the cache, and may panic.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use larder::{Error, InsertOptions, Verdict};

use crate::origin::*;

type Handle = Arc<OnceLock<larder::Cache<u32, Arc<Meddler>, String>>>;

/// Takes every gate, the store's write lock and the register's.
fn meddle(handle: &Handle) {
    if let Some(cache) = handle.get() {
        assert!(cache.len() + cache.loads_in_flight() + cache.values().len() < 99);
        (1_000..1_300).for_each(|key| _ = cache.invalidate_local(&key));
    }
}

struct Meddler(Handle, bool);

impl Drop for Meddler {
    fn drop(&mut self) {
        meddle(&self.0);
        assert!(!self.1, "a destructor panics");
    }
}

#[tokio::test(start_paused = true)]
async fn callbacks_and_destructors_may_call_the_cache_and_panic() {
    for panics in [false, true] {
        let (handle, (calls, log)) = (Handle::default(), Log::new());
        let hook = |name: &'static str| {
            let (handle, log) = (Arc::clone(&handle), log.clone());
            move || {
                meddle(&handle);
                log(name);
                assert!(!panics || name == "weigher", "a callback panics");
            }
        };
        let [weigh, refreshed, removed, failed] =
            ["weigher", "refresh", "removal", "error"].map(hook);
        let for_loader = Arc::clone(&handle);
        let cache = larder::Cache::stale_while_revalidate()
            .ttl(ms(100))
            .capacity(3)
            .max_weight(99, move |_, _| (weigh(), 1).1)
            .on_refresh(move |_, _| refreshed())
            .on_removal(move |_, _, _| removed())
            .on_background_error(move |_, _| failed())
            .build_with_context(move |key, load: larder::Load<_, _, _>| {
                load.tag("loaded");
                let value = || Arc::new(Meddler(Arc::clone(&for_loader), false));
                std::future::ready((key != 9).then(value).ok_or("down".to_owned()))
            });
        let cache = handle.get_or_init(|| cache.unwrap());
        let value = || Arc::new(Meddler(Arc::clone(&handle), panics));

        for key in [1, 1, 2, 3, 4, 9] {
            cache.insert_with(key, value(), InsertOptions::new().tag("inserted")).await.unwrap();
        }
        pass(100).await;
        drop(cache.get_many([5, 9]).await.unwrap());
        cache.wait_for_loads().await;
        cache.invalidate_tag("inserted").await.unwrap();
        cache.insert_local(1, value());
        cache.disable();
        cache.insert_local(1, value());
        cache.enable();
        cache.insert_local(2, value());
        pass(2_000).await;

        assert_eq!((cache.len(), cache.loads_in_flight()), (0, 0));
        let calls = calls.take();
        let count = |name| calls.iter().filter(|&&call| call == name).count();
        assert_eq!(["refresh", "removal", "error"].map(count), [1, 9, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_weigher_that_panics_fails_only_that_load() {
    let cache =
        Origin::taking(5).behind(Cache::pull_through().max_weight(9, |&key, _| (1 / key).into()));
    assert!(matches!(cache.get(&0).await, Err(Error::Panicked { .. })));
    assert_eq!((get(&cache, 1).await, cache.loads_in_flight()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_sampler_may_read_the_key_that_it_samples() {
    let handle = Arc::new(OnceLock::<Cache>::new());
    let for_sampler = Arc::clone(&handle);
    let sampler = move |key, value| {
        let cache = for_sampler.get().unwrap().clone();
        async move { Ok(if get(&cache, key).await == value { Verdict::Keep } else { Verdict::Expire }) }
    };
    let cache = handle
        .get_or_init(|| Origin::default().behind(Cache::pull_through().sample_every(1, sampler)));
    cache.insert_local(1, 7);
    assert_eq!(get(cache, 1).await, 7);
}

#[tokio::test(start_paused = true)]
async fn a_destructor_that_panics_on_the_way_to_a_load_or_from_one_wedges_no_key() {
    #[derive(Clone)]
    struct Bomb(bool);
    impl Drop for Bomb {
        fn drop(&mut self) {
            assert!(!self.0, "a destructor panics");
        }
    }
    let loader =
        |_| std::future::ready(Ok::<_, ()>([(1, Bomb(false)), (2, Bomb(true)), (3, Bomb(true))]));
    let cache = larder::Cache::pull_through()
        .ttl(ms(10))
        .stale_if_error(ms(999))
        .build_batched(loader)
        .unwrap();
    cache.insert_local(1, Bomb(true));
    pass(10).await;
    assert!(!cache.get(&1).await.unwrap().0);
    assert_eq!(cache.loads_in_flight(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_panic_between_the_beginning_of_a_flight_and_its_launch_wedges_no_key() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Unprintable;
    impl std::fmt::Debug for Unprintable {
        fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            panic!("a key's Debug panics")
        }
    }
    let cache =
        larder::Cache::pull_through().trace_keys().build(|_| async { Ok::<_, ()>(1) }).unwrap();
    let recording = crate::observing::record_spans(|_| ());
    assert!(AssertUnwindSafe(cache.get(&Unprintable)).catch_unwind().await.is_err());
    drop(recording);
    assert_eq!(cache.get(&Unprintable).now_or_never().unwrap().unwrap(), 1);
}

#[test]
fn a_callback_that_sets_the_bound_again_is_not_nested_for_each_step_of_a_shrink() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    static CACHE: std::sync::OnceLock<larder::ManualCache<u32, u32>> = std::sync::OnceLock::new();
    static DEPTH: AtomicUsize = AtomicUsize::new(0);
    static DEEPEST: AtomicUsize = AtomicUsize::new(0);
    let builder = larder::Cache::builder().capacity(20_000).on_removal(|_, _, _| {
        DEEPEST.fetch_max(DEPTH.fetch_add(1, SeqCst) + 1, SeqCst);
        CACHE.wait().set_capacity(10_000).unwrap();
        DEPTH.fetch_sub(1, SeqCst);
    });
    let cache = CACHE.get_or_init(|| builder.build_manual().unwrap());
    (0..20_000).for_each(|key| cache.insert_local(key, key));
    cache.set_capacity(10_000).unwrap();
    assert!(cache.len() == 10_000 && DEEPEST.load(SeqCst) <= 2, "{DEEPEST:?}");
}
