//! The table of traffic in `docs/shared.md`: the same scenes on simulated servers and on real ones.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use larder::memcached::MemcachedStore;
use larder::redis::RedisStore;
use larder::{Cache, Shared};
use larder_test_servers::{Memcached, Proxy, Redis};
use tokio::runtime::Builder;
use tokio::time::{Instant, sleep, sleep_until};

use crate::simulation::{paused_runtime, seeded};
use crate::store::{Client, Layout, Network};

const ROUND_TRIP: Duration = Duration::from_millis(2);
const LOAD: Duration = Duration::from_millis(200);
/// How long each round of a scene lasts, and the TTL of the key that expires.
const ROUND: Duration = Duration::from_secs(2);
const ROUNDS: u32 = 10;
const READ_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Scene {
    Cold,
    Held,
    Expiring,
    Invalidated,
}

const SCENES: [(Scene, &str); 4] = [
    (Scene::Cold, "All ask for a cold key at once"),
    (Scene::Held, "A key that all use, each second"),
    (Scene::Expiring, "The same, for each TTL of 2 s"),
    (Scene::Invalidated, "The same, for each invalidation 2 s apart"),
];

pub(crate) fn print_table() {
    println!(
        "| Round trips in the whole fleet | Server | 10 processes, real | 10, simulated | 100 | 1,000 |"
    );
    println!("|---|---|--:|--:|--:|--:|");
    for (scene, name) in SCENES {
        for (server, is_redis) in [("Redis", true), ("memcached", false)] {
            let [ten, hundred, thousand] =
                [10, 100, 1_000].map(|it| simulated(scene, is_redis, it));
            let real = real(scene, is_redis, 10);
            println!("| {name} | {server} | {real:.0} | {ten:.0} | {hundred:.0} | {thousand:.0} |");
        }
    }
}

fn simulated(scene: Scene, has_broadcasts: bool, processes: u32) -> f64 {
    let trips = seeded(1, |_| {
        paused_runtime().block_on(async {
            let network = Network::new(Layout {
                has_broadcasts,
                servers: 1,
                round_trip: ROUND_TRIP,
                megabits: 10_000,
            });
            let share = || Shared::new("traffic", Client::new(&network));
            play(scene, processes, share, || network.round_trips()).await
        })
    });
    trips.expect("the scene has no fault")
}

/// Each cache has connections of its own, through a proxy that adds the distance and counts.
fn real(scene: Scene, is_redis: bool, processes: u32) -> f64 {
    let (redis, memcached) = (Redis::start(), Memcached::start());
    let server = if is_redis { redis.address() } else { memcached.address() };
    let proxy = Proxy::start_at_distance(&server, ROUND_TRIP);
    let share = || {
        let store = match is_redis {
            true => RedisStore::connect_lazy(format!("redis://{}", proxy.address()))
                .map(|it| Shared::new("traffic", it)),
            false => {
                MemcachedStore::connect_lazy([proxy.address()]).map(|it| Shared::new("traffic", it))
            }
        };
        store.expect("the address is valid")
    };
    let runtime =
        Builder::new_current_thread().enable_all().build().expect("it has its file descriptors");
    runtime.block_on(play(scene, processes, share, || proxy.round_trips() as u64))
}

/// The round trips of one round, or of one second if nothing happens in it.
async fn play(
    scene: Scene,
    processes: u32,
    share: impl Fn() -> Shared,
    trips: impl Fn() -> u64,
) -> f64 {
    let ttl = if scene == Scene::Expiring { ROUND } else { Duration::MAX };
    let build = |_| {
        let cache = Cache::pull_through().ttl(ttl).shared(share()).build(|key: u32| async move {
            sleep(LOAD).await;
            Ok::<_, Infallible>(key)
        });
        cache.expect("the settings are valid")
    };
    let caches = Vec::from_iter((0..processes).map(build));
    let ask_all = async |key| drop(join_all(caches.iter().map(|cache| cache.get(&key))).await);
    // A name's first use connects, subscribes and makes its generation.
    ask_all(0).await;
    let (before, start) = (trips(), Instant::now());
    if scene == Scene::Cold {
        for key in 1..=ROUNDS {
            ask_all(key).await;
        }
        return (trips() - before) as f64 / f64::from(ROUNDS);
    }
    // A value's age counts from the end of its load.
    let round = if scene == Scene::Expiring { ROUND + LOAD } else { ROUND };
    let end = start + round * ROUNDS + round / 2;
    let readers = (0..).zip(&caches).map(async |(number, cache)| {
        let mut next = start + READ_EVERY * number / processes;
        while next < end {
            sleep_until(next).await;
            cache.get(&0).await.expect("the load cannot fail");
            next += READ_EVERY;
        }
    });
    let writer = async {
        for number in (1..=ROUNDS).filter(|_| scene == Scene::Invalidated) {
            sleep_until(start + round * number).await;
            caches[0].invalidate(&0).await.expect("the store is healthy");
        }
    };
    futures_util::future::join(join_all(readers), writer).await;
    let rounds = if scene == Scene::Held { (end - start).as_secs_f64() } else { f64::from(ROUNDS) };
    (trips() - before) as f64 / rounds
}
