//! Busy fleets on a healthy store, each held to a figure.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use larder::{Builder, Cache, Error, Load, Shared};
use tokio::time::{Instant, sleep};

use crate::simulation::{paused_runtime, seeded};
use crate::store::{Client, Layout, Network};

const MEGABYTE: usize = 1_000_000;

type Rows = Cache<u32, Arc<str>, Infallible>;
type Settings = Builder<u32, Arc<str>, Infallible>;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Scene {
    network: Arc<Network>,
    loads: Arc<AtomicUsize>,
}

/// Plays it on each kind of server, 2 ms away.
fn play(megabits: usize, scene: impl AsyncFn(Scene) + Sync) {
    for has_broadcasts in [true, false] {
        let layout = Layout { has_broadcasts, servers: 1, round_trip: ms(2), megabits };
        let play =
            async || scene(Scene { network: Network::new(layout), loads: Arc::default() }).await;
        seeded(1, |_| paused_runtime().block_on(play())).unwrap_or_else(|| panic!("{layout:?}"));
    }
}

impl Scene {
    fn process(&self, settings: Settings, load_time: Duration, bytes: usize) -> Rows {
        let (loads, value) = (Arc::clone(&self.loads), Arc::<str>::from("x".repeat(bytes)));
        let loader = move |_, load: Load<_, _, _>| {
            let value = Arc::clone(&value);
            loads.fetch_add(1, Relaxed);
            load.tag("t");
            async move {
                sleep(load_time).await;
                Ok(value)
            }
        };
        let shared = Shared::new("rows", Client::new(&self.network));
        settings.shared(shared).build_with_context(loader).unwrap()
    }

    fn megabytes(&self) -> f64 {
        self.network.traffic().bytes as f64 / MEGABYTE as f64
    }
}

/// Has each process read the key at each step. Gives the slowest read.
async fn read_steadily(fleet: &[Rows], steps: u32, step: impl AsyncFn()) -> Duration {
    let mut reads = Vec::new();
    for _ in 0..steps {
        for cache in fleet {
            let (cache, began) = (cache.clone(), Instant::now());
            reads.push(tokio::spawn(async move { cache.get(&1).await.map(|_| began.elapsed()) }));
        }
        step().await;
    }
    join_all(reads).await.into_iter().map(|read| read.unwrap().unwrap()).max().unwrap()
}

#[test]
fn a_hundred_processes_read_a_key_that_is_written_four_times_in_each_load() {
    for write in ["key", "tag", "clear"] {
        play(1_000, async |scene| {
            let fleet = [(); 100].map(|()| scene.process(Cache::pull_through(), ms(200), 100));
            let slowest = read_steadily(&fleet, 100, async || {
                let pause = sleep(ms(50));
                match write {
                    "key" => _ = fleet[0].invalidate(&1).await.unwrap(),
                    "tag" => fleet[0].invalidate_tag("t").await.unwrap(),
                    _ => fleet[0].clear().await.unwrap(),
                }
                pause.await;
            })
            .await;
            println!("{write}: the slowest read took {slowest:?}");
            assert!(slowest <= ms(1_000));
        });
    }
}

#[test]
fn a_burst_of_stored_values_that_cannot_all_arrive_in_time_loads_none() {
    play(100, async |scene| {
        let burst = async |cache: &Rows| {
            join_all((0..200).map(async |key| cache.get(&key).await.map(drop))).await
        };
        let writer = scene.process(Cache::pull_through().capacity(2), ms(0), MEGABYTE);
        assert!(burst(&writer).await.iter().all(Result::is_ok));
        let hasty = Cache::pull_through().capacity(2).load_timeout(ms(4_000));
        let reads = burst(&scene.process(hasty, ms(0), MEGABYTE)).await;
        let timeouts = reads.iter().filter(|it| matches!(it, Err(Error::Timeout { .. }))).count();
        assert_eq!(reads.iter().filter(|it| it.is_ok()).count() + timeouts, 200);
        assert!((60..100).contains(&timeouts), "{timeouts}");
        assert_eq!(scene.loads.load(Relaxed), 200);
    });
}

#[test]
fn a_large_value_crosses_about_once_for_each_process_and_version() {
    // In the second, the old value reaches its limit while the new one is loading.
    for stale_for in [60_000, 300] {
        play(1_000, async |scene| {
            let settings =
                || Cache::stale_while_revalidate().ttl(ms(1_000)).stale_for(ms(stale_for));
            let fleet = [(); 20].map(|()| scene.process(settings(), ms(1_000), MEGABYTE));
            read_steadily(&fleet, 2_000, async || sleep(ms(5)).await).await;
            let each = scene.megabytes() / (20 * scene.loads.load(Relaxed)) as f64;
            println!("stale for {stale_for} ms: {each:.2} crossings");
            assert!((0.8..1.5).contains(&each));
        });
    }
}

#[test]
fn a_key_in_use_is_checked_meanwhile_when_a_burst_of_new_ones_fills_the_network() {
    play(100, async |scene| {
        let shared = Shared::new("rows", Client::new(&scene.network)).local_ttl(ms(100));
        let loader = async |_| Ok(Arc::from("x".repeat(MEGABYTE / 10)));
        let cache: Rows = Cache::pull_through().shared(shared).build(loader).unwrap();
        cache.get(&1).await.unwrap();
        let burst = join_all((2..500).map(async |key| cache.get(&key).await.unwrap()));
        let reads = read_steadily(std::slice::from_ref(&cache), 100, async || sleep(ms(30)).await);
        let (began, (_, slowest)) = (Instant::now(), tokio::join!(burst, reads));
        assert!(began.elapsed() > ms(3_500) && slowest < ms(250), "{slowest:?}");
    });
}

#[test]
fn a_key_that_is_invalidated_as_soon_as_it_is_stored_keeps_no_reader_waiting() {
    play(1_000, async |scene| {
        let [worker, reader] = [(); 2].map(|()| scene.process(Cache::pull_through(), ms(200), 100));
        tokio::spawn(async move {
            loop {
                worker.get(&1).await.unwrap();
                worker.invalidate(&1).await.unwrap();
            }
        });
        let slowest = read_steadily(&[reader], 300, async || sleep(ms(103)).await).await;
        println!("stored and invalidated: the slowest read took {slowest:?}");
        assert!(slowest <= ms(1_000));
    });
}

#[test]
fn loads_that_fail_at_once_form_no_line() {
    play(1_000, async |scene| {
        let reader = async |process: u64| {
            let loader = async |_: u32| -> Result<u32, String> {
                sleep(ms(5)).await;
                Err("not found".to_owned())
            };
            let shared = Shared::new("rows", Client::new(&scene.network));
            let (cache, mut times) =
                (Cache::pull_through().shared(shared).build(loader).unwrap(), vec![]);
            sleep(ms(process * 40)).await;
            for _ in 0..20 {
                let (began, pause) = (Instant::now(), sleep(ms(1_000)));
                assert!(cache.get(&1).await.is_err());
                times.push(began.elapsed());
                pause.await;
            }
            times
        };
        let mut times = join_all((0..25).map(reader)).await.concat();
        times.sort();
        assert!(times[times.len() * 9 / 10] < ms(25), "{:?}", times.last());
    });
}
