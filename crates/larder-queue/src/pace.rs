//! How long loads take, going by the last ones that finished.

use std::collections::VecDeque;
use std::time::Duration;

const REMEMBERED: usize = 32;

#[derive(Default)]
pub(crate) struct Pace {
    times: VecDeque<Duration>,
    total: Duration,
}

impl Pace {
    pub(crate) fn record(&mut self, time: Duration) {
        if self.times.len() == REMEMBERED {
            self.total -= self.times.pop_front().unwrap_or_default();
        }
        self.times.push_back(time);
        self.total += time;
    }

    /// Zero until a load has finished.
    pub(crate) fn usual(&self) -> Duration {
        self.total.checked_div(self.times.len() as u32).unwrap_or_default()
    }

    /// Whether a load is all but sure to take longer. A few slow loads are no evidence of that.
    pub(crate) fn rules_out(&self, time: Duration) -> bool {
        self.times.len() == REMEMBERED && self.times.iter().all(|&taken| taken > time)
    }
}
