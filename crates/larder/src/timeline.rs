//! Chooses the clock of a cache that was given none.

use std::time::{Duration, Instant, SystemTime};

use larder_clock::{Clock, Timeline};
use tokio::runtime::Handle;

/// Tokio's clock if it is paused, and otherwise the system's, which is cheaper to read.
pub(crate) fn detect() -> Timeline {
    let Ok(runtime) = Handle::try_current() else { return Timeline::system() };
    let (before, start, after) = (Instant::now(), tokio::time::Instant::now(), Instant::now());
    if (before..=after).contains(&start.into_std()) {
        Timeline::system()
    } else {
        Timeline::new(Paused { runtime, start, wall_start: SystemTime::now() })
    }
}

struct Paused {
    /// Entered for each reading, so that threads outside the runtime see its time too.
    runtime: Handle,
    start: tokio::time::Instant,
    wall_start: SystemTime,
}

impl Clock for Paused {
    fn elapsed(&self) -> Duration {
        let _entered = self.runtime.enter();
        self.start.elapsed()
    }

    fn wall(&self) -> SystemTime {
        self.wall_start.checked_add(self.elapsed()).unwrap_or(self.wall_start)
    }
}
