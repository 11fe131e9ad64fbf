//! The system's monotonic clock, in nanoseconds.

pub(crate) use platform::{now, now_at_most};

#[cfg(target_os = "linux")]
mod platform {
    use rustix::time::{ClockId, clock_gettime};

    /// Ten times the longest kernel tick, by which the coarse clock trails the precise one.
    const COARSE_MARGIN: u64 = 100_000_000;

    #[inline]
    fn read(clock: ClockId) -> u64 {
        let time = clock_gettime(clock);
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }

    #[inline]
    pub(crate) fn now() -> u64 {
        read(ClockId::Monotonic)
    }

    #[inline]
    pub(crate) fn now_at_most() -> u64 {
        read(ClockId::MonotonicCoarse) + COARSE_MARGIN
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    pub(crate) use super::portable::{now, now as now_at_most};
}

#[cfg(any(test, not(target_os = "linux")))]
mod portable {
    use std::sync::LazyLock;
    use std::time::Instant;

    pub(crate) fn now() -> u64 {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_nanos() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cheap_reading_is_never_before_the_precise_one() {
        for _ in 0..100_000 {
            let precise = now();
            assert!(now_at_most() >= precise);
        }
    }

    #[test]
    fn the_portable_clock_moves_forward() {
        let first = portable::now();
        assert!((0..100_000_000).any(|_| portable::now() > first));
    }
}
