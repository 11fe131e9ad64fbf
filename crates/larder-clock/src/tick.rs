use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Where a clock's zero lies, so that there are 73 years of past to subtract an age from.
const ORIGIN: u64 = 1 << 61;
/// The first tick that no clock reaches, and the longest span.
const HORIZON: u64 = 1 << 63;

/// A moment on a [`Timeline`](crate::Timeline), exact to the nanosecond.
///
/// Arithmetic never overflows. A span of over 292 years counts as 292 years, which no clock
/// outlasts, so `Duration::MAX` means never and can still be subtracted again.
///
/// ```
/// use std::time::Duration;
///
/// let now = larder_clock::Timeline::system().now();
/// let never = now.plus(Duration::MAX);
/// assert!(never.is_never());
/// assert_eq!(never.minus(Duration::MAX), now);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick(u64);

impl Tick {
    /// Before every reading of a clock.
    pub const PAST: Self = Self(0);
    /// After every other tick.
    pub const NEVER: Self = Self(u64::MAX);

    /// A reading of the system's clock, which is far from the horizon.
    #[inline]
    pub(crate) fn of_system(nanos: u64) -> Self {
        Self(ORIGIN + nanos)
    }

    /// A reading of an injected clock, which stops after 219 years.
    pub(crate) fn of_injected(elapsed: Duration) -> Self {
        Self((ORIGIN + span(elapsed)).min(HORIZON - 1))
    }

    /// The tick that is `duration` later.
    #[inline]
    #[must_use]
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(span(duration)))
    }

    /// The tick that is `duration` earlier.
    #[inline]
    #[must_use]
    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(span(duration)))
    }

    /// The time from `earlier` to this tick, or zero if `earlier` is later.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// Whether no clock will reach this tick.
    #[inline]
    pub fn is_never(self) -> bool {
        self.0 >= HORIZON
    }
}

#[inline]
fn span(duration: Duration) -> u64 {
    duration.as_nanos().min(u128::from(HORIZON)) as u64
}

/// A [`Tick`] that threads share. Loads acquire and stores release.
#[derive(Debug)]
pub struct AtomicTick(AtomicU64);

impl AtomicTick {
    /// A cell that holds `tick`.
    #[inline]
    pub const fn new(tick: Tick) -> Self {
        Self(AtomicU64::new(tick.0))
    }

    /// The tick.
    #[inline]
    pub fn load(&self) -> Tick {
        Tick(self.0.load(Ordering::Acquire))
    }

    /// Replaces the tick.
    #[inline]
    pub fn store(&self, tick: Tick) {
        self.0.store(tick.0, Ordering::Release);
    }

    /// Replaces the tick if `tick` is later.
    #[inline]
    pub fn postpone(&self, tick: Tick) {
        self.0.fetch_max(tick.0, Ordering::AcqRel);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_clock_reaches_never() {
        let never = Tick::of_injected(Duration::ZERO).plus(Duration::MAX);
        assert!(Tick::of_injected(Duration::MAX) < never);
        assert!(!Tick::of_injected(Duration::MAX).is_never());
    }

    #[test]
    fn an_age_can_be_subtracted_from_a_clock_that_just_started() {
        let (start, age) = (Tick::of_system(0), Duration::from_secs(90 * 86_400));
        assert_eq!(start.since(start.minus(age)), age);
    }
}
