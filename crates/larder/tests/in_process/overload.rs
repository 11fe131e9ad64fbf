//! Promise 8: which loads get the origin's time when it has too little.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::Builder;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::origin::*;

const TIMEOUT: u64 = 5_000;
const HOT: u32 = u32::MAX;

/// Each way has an origin that makes 80 calls a second at most.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Directly,
    ThroughAnother,
    /// Through a cache that has a limit too.
    ThroughALimited,
    /// Each loader reads a second key of its own cache, and only that one calls the origin.
    ThroughItself,
    InBatches,
}

const WAYS: [Way; 5] =
    [Way::Directly, Way::ThroughAnother, Way::ThroughALimited, Way::ThroughItself, Way::InBatches];

fn limited(timeout: u64) -> Builder<u32, u32, String> {
    Cache::pull_through().max_concurrent_loads(8).load_timeout(ms(timeout))
}

fn in_front_of(inner: Cache, builder: Builder<u32, u32, String>) -> Cache {
    builder.build(move |key| read_through(inner.clone(), key)).unwrap()
}

async fn read_through(cache: Cache, key: u32) -> Result<u32, String> {
    cache.get(&key).await.map_err(|error| error.to_string())
}

impl Way {
    fn keys_a_second(self) -> f64 {
        if self == Self::InBatches { 400.0 } else { 80.0 }
    }

    fn build(self, timeout: u64) -> Cache {
        let builder = || limited(timeout).ttl(ms(10_000));
        let inner = || Origin::taking(100).behind(builder());
        let outer = Cache::pull_through().ttl(ms(10_000)).load_timeout(ms(timeout));
        let of_itself = |key: u32, load: Load| async move {
            if key & 1 << 30 == 0 && key != HOT {
                return load.cache().get(&(key | 1 << 30)).await.map_err(|error| error.to_string());
            }
            pass(100).await;
            Ok(0)
        };
        let of_many = |keys: Vec<u32>| pass(100).map(|()| Ok(keys.into_iter().map(|key| (key, 0))));
        match self {
            Self::Directly => inner(),
            Self::ThroughAnother => in_front_of(inner(), outer),
            Self::ThroughALimited => in_front_of(inner(), outer.max_concurrent_loads(16)),
            Self::ThroughItself => builder().build_with_context(of_itself).unwrap(),
            Self::InBatches => {
                builder().batch_window(ms(5)).max_batch_size(5).build_batched(of_many).unwrap()
            }
        }
    }
}

/// When a read that was served began and ended, in milliseconds.
type Served = Option<(u64, u64)>;

fn read(cache: &Cache, key: u32, start: Instant) -> JoinHandle<Served> {
    let (cache, now) = (cache.clone(), move || start.elapsed().as_millis() as u64);
    tokio::spawn(async move {
        let asked = now();
        cache.get(&key).await.ok().map(|_| (asked, now()))
    })
}

async fn stream(cache: &Cache, a_second: f64, seconds: u32, key: fn(u32) -> u32) -> Vec<Served> {
    let (start, mut reads) = (Instant::now(), Vec::new());
    for n in 0..(a_second * f64::from(seconds)) as u32 {
        tokio::time::sleep_until(start + ms((f64::from(n) * 1e3 / a_second) as u64)).await;
        reads.push(read(cache, key(n), start));
    }
    join_all(reads).await.into_iter().map(Result::unwrap).collect()
}

async fn overload(way: Way, times: f64, seconds: u32) {
    let cache = way.build(TIMEOUT);
    let (cold, hot) = tokio::join!(
        stream(&cache, way.keys_a_second() * times, seconds, |n| n),
        stream(&cache, 100.0, seconds, |_| HOT),
    );
    let in_time = cold.iter().flatten().filter(|(_, ended)| *ended <= u64::from(seconds) * 1_000);
    let share = in_time.count() as f64 / (way.keys_a_second() * f64::from(seconds));
    let mut waits: Vec<_> = cold.iter().flatten().map(|(asked, ended)| ended - asked).collect();
    waits.sort_unstable();
    let median = waits[waits.len() / 2];
    let hot_share = hot.iter().flatten().count() as f64 / hot.len() as f64;
    let seen =
        format!("{way:?} at {times}: {share:.3} served in {median} ms, {hot_share:.3} of hot");
    println!("{seen}");
    assert!(share >= 0.9 && median < TIMEOUT / 8 && hot_share >= 0.99, "{seen}");
}

#[tokio::test(start_paused = true)]
async fn under_slight_overload_the_origins_time_goes_to_quick_answers_and_to_the_hot_key() {
    for way in WAYS {
        overload(way, 1.25, 60).await;
    }
}

#[tokio::test(start_paused = true)]
async fn under_heavy_overload_the_origins_time_goes_to_quick_answers_and_to_the_hot_key() {
    for way in WAYS {
        overload(way, 3.0, 18).await;
        overload(way, 10.0, 11).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_fits_in_half_the_timeout_is_served_on_top_of_a_nearly_full_load() {
    for (way, timeout) in WAYS.map(|way| (way, TIMEOUT)).into_iter().chain([(WAYS[0], 60_000)]) {
        let (cache, start) = (&way.build(timeout), Instant::now());
        let keys = (way.keys_a_second() * timeout as f64 / 2e3) as u32;
        let burst = async {
            pass(2_000).await;
            join_all((0..keys).map(|n| read(cache, 1 << 20 | n, start))).await
        };
        let steady = stream(cache, way.keys_a_second() * 0.9, timeout as u32 / 500, |n| n);
        let (burst, steady) = tokio::join!(burst, steady);
        let lost = burst.into_iter().map(Result::unwrap).chain(steady).filter(Option::is_none);
        assert_eq!(lost.count(), 0, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_cannot_finish_in_time_does_not_begin_and_leaves_no_error() {
    for spread in [0, 50] {
        let origin = Origin::taking(450);
        let cache = origin.behind(limited(TIMEOUT).error_ttl(ms(999_999)).record_stats());
        let one = |key| {
            pass(u64::from(key) * spread / 5_000).then({
                let cache = &cache;
                move |()| spawn_get(cache, key)
            })
        };
        let served = join_all((0..5_000).map(one)).await.into_iter().flatten().flatten().count();
        pass(1).await;
        assert_eq!((served, origin.loads()), (88, 88));
        assert_eq!(cache.stats().unwrap().queue_timeouts, 5_000 - 88);
        origin.set_delay(0);
        assert_eq!(cache.get_many(0..5_000).await.unwrap().len(), 5_000);
    }
}

#[tokio::test(start_paused = true)]
async fn one_slow_load_does_not_keep_a_quick_one_from_beginning() {
    let cache = Origin::taking(10).behind(limited(1_000).max_concurrent_loads(1));
    let slow = cache.get_with(&0, |_| pass(900).map(|()| Ok(0)));
    assert!(matches!(tokio::join!(biased; slow, cache.get(&1)), (Ok(0), Ok(0))));
}

#[tokio::test(start_paused = true)]
async fn when_not_all_can_be_served_the_most_wanted_go_first_and_refreshes_last() {
    let (loaded, log) = Log::new();
    let builder = limited(450).max_concurrent_loads(1).ttl(ms(0)).stale_for(ms(9_999));
    let cache = Origin::taking(100).behind(builder.on_refresh(move |&key, _| log(key)));
    (10..20).for_each(|key| cache.insert_local(key, 0));
    for key in [0].into_iter().chain(10..20).chain([1, 2, 3, 3, 3, 2]) {
        let _ = cache.get(&key).now_or_never();
    }
    cache.wait_for_loads().await;
    assert_eq!(loaded.take(), [0, 3, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn loaders_that_wait_for_another_cache_do_not_pile_up() {
    let (inner, begun) =
        (Origin::taking(100).behind(Cache::pull_through()), Arc::new(AtomicUsize::new(0)));
    let count = Arc::clone(&begun);
    let loader = move |key| {
        count.fetch_add(1, SeqCst);
        read_through(inner.clone(), key)
    };
    let cache = limited(TIMEOUT).build(loader).unwrap();
    let all = tokio::spawn(async move { cache.get_many(0..50).await });
    pass(50).await;
    assert_eq!((begun.load(SeqCst), all.await.unwrap().unwrap().len()), (8, 50));
}

/// The limit counts loaders, and cannot hold back one in the middle of a poll.
#[tokio::test(start_paused = true)]
async fn a_chain_of_loaders_that_give_up_on_each_other_ends_and_leaves_the_limit_whole() {
    let loader = |key: u32, load: Load| async move {
        if (1..=20).contains(&key) {
            let _ = tokio::time::timeout(ms(10), load.cache().get(&(key - 1))).await;
        }
        pass(100).await;
        Ok(key)
    };
    let cache = limited(TIMEOUT).max_concurrent_loads(2).build_with_context(loader).unwrap();
    assert_eq!(get(&cache, 20).await, 20);
    cache.wait_for_loads().await;
    let start = Instant::now();
    cache.get_many(30..36).await.unwrap();
    assert_eq!((cache.len(), start.elapsed()), (27, ms(300)));
}
