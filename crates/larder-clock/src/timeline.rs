use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use crate::clock::Clock;
use crate::system;
use crate::tick::Tick;

/// Reads the system's clock, or an injected one, as [`Tick`]s.
#[derive(Clone)]
pub struct Timeline {
    injected: Option<Arc<dyn Clock>>,
}

impl Timeline {
    /// The system's monotonic clock.
    pub const fn system() -> Self {
        Self { injected: None }
    }

    /// The time of `clock`.
    pub fn new(clock: impl Clock) -> Self {
        Self { injected: Some(Arc::new(clock)) }
    }

    /// The present, exactly.
    #[inline]
    pub fn now(&self) -> Tick {
        match &self.injected {
            None => Tick::of_system(system::now()),
            Some(clock) => Tick::of_injected(clock.elapsed()),
        }
    }

    /// Whether `deadline` has yet to come. Cheaper than [`now`](Self::now) when it is far off.
    #[inline(always)]
    pub fn is_before(&self, deadline: Tick) -> bool {
        (self.injected.is_none() && Tick::of_system(system::now_at_most()) < deadline)
            || self.is_just_before(deadline)
    }

    #[cold]
    fn is_just_before(&self, deadline: Tick) -> bool {
        deadline != Tick::PAST && self.now() < deadline
    }

    /// The date and time.
    pub fn wall(&self) -> SystemTime {
        self.injected.as_ref().map_or_else(SystemTime::now, |clock| clock.wall())
    }
}

impl fmt::Debug for Timeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Timeline").field("injected", &self.injected.is_some()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_deadline_that_has_just_passed_is_not_rounded_into_the_future() {
        let timeline = Timeline::system();
        for _ in 0..100_000 {
            assert!(!timeline.is_before(timeline.now()));
        }
        assert!(timeline.is_before(timeline.now().plus(Duration::from_secs(3_600))));
    }
}
