//! Model checks of the real lock, store and read path. Run them with `scripts/schedules`.
//!
//! With `--cfg larder_shuttle`, each crate's `sync` module swaps in shuttle's locks, atomics and
//! tasks, and shuttle chooses which thread runs at each of them. It models every atomic as
//! sequentially consistent, and no timer fires.
#![cfg(all(larder_shuttle, test))]

mod cache;
mod divided;
mod fifo;
mod lock;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, FailurePersistence, Runner};

/// Runs `scenario` under as many schedules as `LARDER_SCHEDULES` says: half of them uniformly
/// random, and half with a few forced switches, which finds the races that need a long stall.
fn explore(scenario: impl Fn() + Clone + Send + Sync + 'static) {
    let number = |name, default| match std::env::var(name) {
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("{name} is {text:?}, not a number")),
        Err(_) => default,
    };
    let (half, seed) =
        (number("LARDER_SCHEDULES", 1_000_usize).div_ceil(2), number("LARDER_SEED", 1) as u64);
    let mut config = Config::new();
    (config.stack_size, config.failure_persistence) = (1 << 20, FailurePersistence::Print);
    config.silence_warnings = true;
    let random = Runner::new(RandomScheduler::new_from_seed(seed, half), config.clone())
        .run(scenario.clone());
    let stalling = Runner::new(PctScheduler::new_from_seed(seed, 4, half), config).run(scenario);
    println!("schedules: {}", random + stalling);
}
