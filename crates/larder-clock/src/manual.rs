use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use crate::clock::Clock;

/// A clock that moves only when told to. Clones share one time.
///
/// ```
/// use std::time::Duration;
/// use larder_clock::{Clock, ManualClock};
///
/// let clock = ManualClock::new();
/// clock.clone().advance(Duration::from_secs(5));
/// assert_eq!(clock.elapsed(), Duration::from_secs(5));
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock {
    start: SystemTime,
    nanos: Arc<AtomicU64>,
}

impl ManualClock {
    /// A clock that stands at midnight UTC on 1 January 1970.
    pub fn new() -> Self {
        Self::starting_at(SystemTime::UNIX_EPOCH)
    }

    /// A clock that stands at `start`.
    pub fn starting_at(start: SystemTime) -> Self {
        Self { start, nanos: Arc::default() }
    }

    /// Moves the clock forward. It stops 584 years after its start.
    pub fn advance(&self, by: Duration) {
        let by = u64::try_from(by.as_nanos()).unwrap_or(u64::MAX);
        let later = |nanos: u64| Some(nanos.saturating_add(by));
        let _ = self.nanos.fetch_update(Ordering::SeqCst, Ordering::SeqCst, later);
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Ordering::SeqCst))
    }

    fn wall(&self) -> SystemTime {
        self.start + self.elapsed()
    }
}
