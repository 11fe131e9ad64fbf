//! The time of a run, which has a thread and a paused runtime to itself.

use std::cell::{Cell, LazyCell};
use std::time::Duration;

use larder_checker::Time;
use tokio::time::Instant;

/// The date at which a run begins.
pub(crate) const EPOCH: Duration = Duration::from_secs(1_800_000_000);

thread_local! {
    static START: LazyCell<Instant> = const { LazyCell::new(Instant::now) };
    static LATEST: Cell<Time> = const { Cell::new(Time::ZERO) };
}

/// Since the first reading, in the whole milliseconds by which tokio's timers move.
pub(crate) fn elapsed() -> Time {
    START.with(|start| start.elapsed())
}

/// Since the Unix epoch, by the clocks of all hosts and servers.
pub(crate) fn date() -> Duration {
    EPOCH + elapsed()
}

/// As [`elapsed`], and a nanosecond after the last reading at least, so that all events have an order.
pub(crate) fn now() -> Time {
    LATEST.set(elapsed().max(LATEST.get() + Duration::from_nanos(1)));
    LATEST.get()
}

pub(crate) async fn sleep_until(time: Time) {
    if time > elapsed() {
        tokio::time::sleep_until(START.with(|start| **start) + time).await;
    }
}
