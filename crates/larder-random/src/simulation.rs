//! What a simulation decides: the keys of hashers, from which numbers follow, the date, and when
//! tasks run.

use std::cell::Cell;
use std::pin::Pin;
use std::time::Duration;

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

thread_local! {
    static NEXT: Cell<u64> = const { Cell::new(0) };
    static DATE: Cell<Option<fn() -> Duration>> = const { Cell::new(None) };
    static ADOPT: Cell<fn(Task) -> Task> = const { Cell::new(|task| task) };
}

/// Lets `seed` decide all that this thread draws, takes its time since the Unix epoch from `date`, and
/// passes each task that it spawns through `adopt`. Call it on a new thread, before anything else.
pub fn simulate(seed: u64, date: fn() -> Duration, adopt: fn(Task) -> Task) {
    DATE.set(Some(date));
    NEXT.set(seed << 32);
    ADOPT.set(adopt);
}

/// The time since the Unix epoch, if this thread is simulated.
pub fn simulated_date() -> Option<Duration> {
    DATE.get().map(|date| date())
}

/// What to spawn in place of `task`.
pub fn adopted(task: impl Future<Output = ()> + Send + 'static) -> Task {
    ADOPT.get()(Box::pin(task))
}

pub(crate) fn next() -> u64 {
    // Spreads neighbouring numbers over all the bits of a key.
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    NEXT.replace(NEXT.get().wrapping_add(1)).wrapping_mul(ODD)
}
