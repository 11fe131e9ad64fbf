use core::time::Duration;

/// How long to leave a failing origin alone: a pause that doubles with each failure in a row.
///
/// ```
/// use core::time::Duration;
/// use larder_freshness::Backoff;
///
/// let backoff = Backoff::default();
/// assert_eq!(backoff.pause(1, 0), Duration::from_secs(1));
/// assert_eq!(backoff.pause(4, 0), Duration::from_secs(8));
/// assert_eq!(backoff.pause(99, 0), Duration::from_secs(60));
/// assert!(backoff.pause(4, u8::MAX) > Duration::from_secs(6));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    /// Pauses for `first` after one failure, and never for more than `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// The pause after this many failures in a row. `jitter`, a random number, shortens it by up
    /// to a quarter, so that keys that failed together do not retry together.
    pub fn pause(&self, failures: u32, jitter: u8) -> Duration {
        let Some(doublings) = failures.checked_sub(1) else { return Duration::ZERO };
        // 94 doublings take one nanosecond past `Duration::MAX`.
        let doubled = (0..doublings.min(94)).fold(self.first, |pause, _| pause.saturating_mul(2));
        let pause = doubled.min(self.longest);
        if pause == Duration::MAX { pause } else { pause - pause / 1024 * u32::from(jitter) }
    }
}

/// One second at first, and a minute at most.
impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_secs(1), Duration::from_secs(60))
    }
}
