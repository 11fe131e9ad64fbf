//! One run: a service on a thread and a paused runtime of its own.

use std::sync::Arc;
use std::time::Duration;

use larder_checker::{Level, Run};
use tokio::runtime::{Builder, Runtime};

use crate::clock;
use crate::dice::Dice;
use crate::fleet::{Fleet, Process};
use crate::service::Service;

const SAMPLES: u32 = 40;
/// A run whose traffic has run away is stopped here. The rules on traffic then tell why.
const MOST_OPERATIONS: u64 = 3_000_000;
const MOST_BYTES: u64 = 4 << 30;
/// What an entry may take, with its tag and the room that tables keep.
const BYTES_OF_AN_ENTRY: usize = 1_000;
/// And a flight, with its task and its callers.
const BYTES_OF_A_FLIGHT: usize = 10_000;

/// Runs `code` on a new thread, where `seed` decides all that larder draws. `None` if it panics.
pub(crate) fn seeded<T: Send>(seed: u64, code: impl FnOnce(&mut Dice) -> T + Send) -> Option<T> {
    let run = move || {
        take_over_larder(seed, clock::date, Process::adopt);
        code(&mut Dice::new(seed))
    };
    std::thread::scope(|scope| scope.spawn(run).join()).ok()
}

#[cfg(larder_simulation)]
use larder_random::simulate as take_over_larder;

#[cfg(not(larder_simulation))]
fn take_over_larder<T>(_: u64, _: fn() -> Duration, _: fn(T) -> T) {
    panic!("only a build by scripts/simulate can be seeded");
}

pub(crate) fn paused_runtime() -> Runtime {
    let runtime = Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .expect("it needs no I/O");
    // Far from the real time, which a cache would take for a clock that is not paused.
    runtime.block_on(async { tokio::time::sleep(Duration::from_secs(3_600)).await });
    runtime
}

pub(crate) fn simulate(service: &Service, dice: &mut Dice) -> Run {
    let runtime = paused_runtime();
    let _entered = runtime.enter();
    let (fleet, step) = (Fleet::start(Arc::new(service.clone()), dice), service.length / SAMPLES);
    let count = || fleet.network.as_ref().map(|network| network.traffic());
    let (mut traffic, mut samples, mut heap) = (Vec::from_iter(count()), Vec::new(), 0);
    for sample in 1.. {
        let (mut holdings, mut contents) = Default::default();
        let growth = allocation_counter::measure(|| {
            runtime.block_on(clock::sleep_until(step * sample));
            holdings = fleet.inspect();
            contents = fleet.network.as_ref().map(|network| network.contents()).unwrap_or_default();
        });
        heap += growth.bytes_current;
        traffic.extend(count());
        let of_caches = (heap.max(0) as usize)
            .saturating_sub(contents.bytes + holdings.entries * BYTES_OF_AN_ENTRY);
        if sample <= SAMPLES {
            samples.push([
                holdings.flights,
                holdings.open_calls,
                contents.records,
                contents.largest_record,
                of_caches,
            ]);
        }
        let has_run_away = traffic
            .last()
            .is_some_and(|it| it.operations > MOST_OPERATIONS || it.bytes > MOST_BYTES);
        let has_ended = sample >= SAMPLES && holdings.open_calls + holdings.flights == 0;
        if has_ended || has_run_away || step * sample > service.length + service.longest_call() {
            break;
        }
    }
    let (histories, faults) = fleet.finish();
    Run { terms: service.terms(), faults, histories, levels: levels(service, &samples), traffic }
}

/// Each may gain a fixed amount, and half of what it was, since queues come and go at random.
fn levels(service: &Service, samples: &[[usize; 5]]) -> Vec<Level> {
    // A queue may be slow to fill, up to what arrives in the longest wait.
    let queued = service.most_queued();
    let slacks = [
        ("flights", 20 + 2 * service.processes + queued),
        ("calls that wait", 200 + queued),
        ("stored items with no value", 30 + 2 * service.data.tags + queued),
        ("bytes of the largest such item", 2_000),
        (
            "bytes of heap, entries aside",
            (1 << 20)
                + queued * BYTES_OF_A_FLIGHT
                + service.processes * (200_000 + 4 * service.data.bytes),
        ),
    ];
    let levels = slacks.into_iter().enumerate().map(|(at, (name, slack))| {
        let level = Level {
            name: name.to_owned(),
            samples: samples.iter().map(|it| it[at]).collect(),
            slack,
        };
        Level { slack: slack + level.quarters().map_or(0, |[_, warm, ..]| warm / 2), ..level }
    });
    levels.collect()
}
