//! The writes that a failover may have lost, though a server acknowledged them.

use std::mem;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_random::HashSet;
use tokio::time::Instant;

use crate::pending::Invalidation;

/// A write is kept for at least this long, and at most twice that...
const SPAN: Duration = Duration::from_secs(60);
/// ...unless this many other keys and tags have been written since.
const MOST: usize = 50_000;

pub(crate) struct Recent(Mutex<Spans>);

struct Spans {
    current: HashSet<Invalidation>,
    previous: HashSet<Invalidation>,
    /// How much of the current span has passed.
    used: Duration,
    counted_until: Instant,
}

impl Recent {
    pub(crate) fn new() -> Self {
        let (current, previous, used) = Default::default();
        Self(Mutex::new(Spans { current, previous, used, counted_until: Instant::now() }))
    }

    /// Lets the time since the last call pass. An outage does not count, however long, since the
    /// writes just before it are the ones at risk.
    pub(crate) fn age(&self, is_store_well: bool) {
        let (mut spans, now) = (self.spans(), Instant::now());
        let since = mem::replace(&mut spans.counted_until, now);
        if is_store_well {
            spans.used += now.saturating_duration_since(since);
        }
        for _ in 0..2 {
            if let Some(rest) = spans.used.checked_sub(SPAN) {
                spans.begin_next(rest);
            }
        }
        if spans.used >= SPAN {
            spans.used = Duration::ZERO;
        }
    }

    pub(crate) fn add(&self, invalidation: &Invalidation) {
        let mut spans = self.spans();
        if spans.current.len() >= MOST {
            spans.begin_next(Duration::ZERO);
        }
        if *invalidation == Invalidation::Clear {
            (spans.current, spans.previous) = Default::default();
        }
        if !spans.current.contains(invalidation) {
            spans.current.insert(invalidation.clone());
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        let spans = self.spans();
        spans.current.is_empty() && spans.previous.is_empty()
    }

    pub(crate) fn list(&self) -> Vec<Invalidation> {
        let spans = self.spans();
        spans.current.union(&spans.previous).cloned().collect()
    }

    fn spans(&self) -> MutexGuard<'_, Spans> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Spans {
    fn begin_next(&mut self, used: Duration) {
        (self.previous, self.used) = (mem::take(&mut self.current), used);
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    fn key(n: usize) -> Invalidation {
        Invalidation::Key(n.to_be_bytes().to_vec())
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_is_kept_for_one_to_two_minutes_outside_outages() {
        let recent = Recent::new();
        recent.add(&key(1));
        for (seconds, is_well, kept) in [(119, true, 1), (9_000, false, 1), (1, true, 0)] {
            advance(Duration::from_secs(seconds)).await;
            recent.age(is_well);
            assert_eq!(recent.list().len(), kept);
        }
    }

    #[test]
    fn the_latest_writes_are_kept_and_a_hot_key_pushes_out_none() {
        let recent = Recent::new();
        (0..2 * MOST + 1).for_each(|n| recent.add(&key(n)));
        (0..2 * MOST).for_each(|_| recent.add(&key(2 * MOST)));
        let kept = recent.list();
        assert!(kept.len() == MOST + 1 && kept.contains(&key(MOST)));
    }
}
