use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

/// How many tag invalidations a load can overlap and still store a tagged record.
const KEPT: usize = 32_768;

/// How many marks should pass between two looks: a quarter of those that the log keeps.
const PER_LOOK: u32 = 64;
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
/// For a log that may be growing fast, when nothing recent is known of its pace.
const WARY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A longer copy of the generation's log, pieced together from every look at it.
#[derive(Debug, Default)]
pub struct TagLog {
    copy: Mutex<Copy>,
    pace: Mutex<Option<Pace>>,
    is_wished_for: AtomicBool,
}

/// How fast the log grows.
#[derive(Debug)]
struct Pace {
    /// Its count, as of `since`.
    count: u64,
    since: Instant,
    pause: Duration,
}

#[derive(Debug, Default)]
struct Copy {
    generation: u64,
    /// How many marks came before the first.
    start: u64,
    marks: VecDeque<[u8; 4]>,
}

impl TagLog {
    /// Whether a generation has been read, so that reading it again keeps this copy whole.
    pub fn is_in_use(&self) -> bool {
        self.copy().generation != 0
    }

    /// How long a cache that holds a lease can wait before it has to look at the log.
    pub fn pause(&self) -> Duration {
        self.pace().as_ref().map_or(LONGEST_PAUSE, |pace| pace.pause)
    }

    /// Makes the next read fetch the log.
    pub fn wish(&self) {
        self.is_wished_for.store(true, Relaxed);
    }

    pub(crate) fn take_wish(&self) -> bool {
        self.is_wished_for.load(Relaxed) && self.is_wished_for.swap(false, Relaxed)
    }

    /// Notes that so many tags have been invalidated in the current generation.
    pub(crate) fn count(&self, count: u64) {
        let (now, mut pace) = (Instant::now(), self.pace());
        let (marks, time, last) = match &*pace {
            Some(last) => (count.saturating_sub(last.count), now - last.since, last.pause),
            None => (count, Duration::MAX, LONGEST_PAUSE),
        };
        let marks = u32::try_from(marks).unwrap_or(u32::MAX);
        if marks < PER_LOOK && time < last {
            return;
        }
        // A short lull must not undo what a burst has shown, and an average over long hides one.
        let is_unknown = time > LONGEST_PAUSE * 2 && marks >= PER_LOOK;
        let longest = if is_unknown { WARY_PAUSE } else { LONGEST_PAUSE.min(last * 4) };
        let pause = time.saturating_mul(PER_LOOK).checked_div(marks).unwrap_or(longest);
        *pace = Some(Pace { count, since: now, pause: pause.clamp(SHORTEST_PAUSE, longest) });
    }

    /// Takes in a generation's `marks`, before which `start` were trimmed.
    pub(crate) fn extend(&self, generation: u64, start: u64, marks: &[[u8; 4]]) {
        self.count(start + marks.len() as u64);
        let mut copy = self.copy();
        let end = copy.start + copy.marks.len() as u64;
        if copy.generation == generation && start + marks.len() as u64 <= end {
            return;
        }
        if copy.generation != generation || !(copy.start..=end).contains(&start) {
            *copy = Copy { generation, start, marks: VecDeque::new() };
        }
        // Where they overlap the server is right: it may have lost marks in a failover.
        let before = (start - copy.start) as usize;
        copy.marks.truncate(before);
        let excess = (before + marks.len()).saturating_sub(KEPT).min(before);
        copy.marks.drain(..excess);
        copy.start += excess as u64;
        copy.marks.extend(marks);
    }

    /// Whether any of `marks` is among those numbered `from..to`, if the copy has all of these.
    pub(crate) fn has_any(
        &self,
        generation: u64,
        (from, to): (u64, u64),
        marks: &[[u8; 4]],
    ) -> Option<bool> {
        let copy = self.copy();
        let index = |count: u64| usize::try_from(count.checked_sub(copy.start)?).ok();
        let (from, to) = (index(from)?, index(to)?);
        (copy.generation == generation && from <= to && to <= copy.marks.len())
            .then(|| copy.marks.range(from..to).any(|mark| marks.contains(mark)))
    }

    fn pace(&self) -> MutexGuard<'_, Option<Pace>> {
        self.pace.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn copy(&self) -> MutexGuard<'_, Copy> {
        self.copy.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn see(log: &TagLog, from: u32, to: u32) {
        log.extend(1, from.into(), &(from..to).map(u32::to_be_bytes).collect::<Vec<_>>());
    }

    fn has(log: &TagLog, range: (u64, u64), mark: u32) -> Option<bool> {
        log.has_any(1, range, &[mark.to_be_bytes()])
    }

    #[test]
    fn looks_that_overlap_are_joined_and_a_gap_starts_anew() {
        let log = TagLog::default();
        for (from, to) in [(0, 300), (200, 500), (100, 400), (500, 700)] {
            see(&log, from, to);
        }
        assert_eq!([has(&log, (5, 700), 5), has(&log, (6, 700), 5)], [Some(true), Some(false)]);
        assert_eq!([has(&log, (5, 701), 5), log.has_any(2, (5, 6), &[])], [None, None]);
        see(&log, 701, 900);
        assert_eq!([has(&log, (700, 900), 5), has(&log, (701, 900), 5)], [None, Some(false)]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_faster_the_log_grows_the_sooner_it_is_looked_at() {
        let (log, mut count) = (TagLog::default(), 0);
        log.count(count);
        for (millis, marks, pause) in [
            (200, 2, 200),
            (200, 320, 40),
            (10, 5_000, 2),
            (2, 0, 8),
            (8, 0, 32),
            (32, 0, 128),
            (128, 0, 200),
            (60_000, 100, 20),
        ] {
            tokio::time::advance(Duration::from_millis(millis)).await;
            count += marks;
            log.count(count);
            assert_eq!(log.pause(), Duration::from_millis(pause));
        }
    }

    #[test]
    fn only_the_latest_marks_are_kept() {
        let log = TagLog::default();
        (0..200).for_each(|n| see(&log, n * 200, n * 200 + 300));
        let (end, first) = (40_100, 40_100 - KEPT as u64);
        assert_eq!(has(&log, (first, end), first as u32), Some(true));
        assert_eq!(has(&log, (first - 1, end), 0), None);
    }
}
